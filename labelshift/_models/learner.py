"""Any scikit-learn estimator as the working model: cloned, cross-fitted and recalibrated.

Start at `fit_learner`.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._errors import LabelShiftError, require_same, shown
from .._formula.encoding import Encoding, Rows
from .._formula.functions import Portable
from .._formula.outcome import Outcome
from .._progress import progress
from .._samples.source import Source
from .._types import Array
from . import clones
from .base import Cells, Predictions, WorkingModel
from .clones import Route, Spelling, routes, without_weights
from .glm import IndexModel, fit_scores
from .multinomial import Multinomial, fit_multinomial, in_cells
from .training import Training

LEAST_PROBABILITY = 1e-4  # trees and neighbours give probabilities of exactly zero
MAX_SHARPNESS = 10.0

FOLDS = 5
WATCHED_ROWS = 200  # whose output is kept, to tell whether a learner's code has changed
BANDS = 10  # a classifier of a continuous outcome learns its deciles


@dataclass(frozen=True)
class RawColumns:
    """Hand a learner the columns that the formula names, as they are in the frame.

    Otherwise a learner gets the formula's model matrix. A pipeline whose
    ``ColumnTransformer`` names a column that the model matrix lacks, such as a factor or
    free text, gets the raw columns without this.

    Parameters
    ----------
    learner : BaseEstimator
        Anything with scikit-learn's interface, unfitted.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from labelshift import RawColumns, datasets, labelshift
    >>> model = RawColumns(LinearRegression())
    >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000), cond_model=model)
    >>> fit.params.round(1).to_dict()
    {'mean': 1.1}
    """

    learner: Any

    def __post_init__(self) -> None:
        if not is_learner(self.learner):
            raise LabelShiftError(
                f"RawColumns takes a scikit-learn estimator, not {shown(self.learner)}."
            )


def is_learner(model: Any) -> bool:
    return hasattr(model, "get_params") and hasattr(model, "fit") and not isinstance(model, type)


def raw_columns(model: Any, columns: Any) -> set[Any]:
    """Return those of a frame's columns that the model takes as they are."""
    if isinstance(model, RawColumns):
        return set(columns)
    return named_columns(model) & set(columns) if is_learner(model) else set()


def named_columns(model: Any) -> set[str]:
    """Return the names that a pipeline's first step picks, if that is a ColumnTransformer."""
    while hasattr(model, "steps") or hasattr(model, "estimator"):
        model = model.steps[0][1] if hasattr(model, "steps") else model.estimator
    picked = [columns for _, _, columns in getattr(model, "transformers", [])]
    return {name for name in clones.parts(picked) if isinstance(name, str)}


# Cross-fitting


def fit_learner(
    model: Any, training: Training, encoding: Encoding, rows: Rows, saturated: bool
) -> WorkingModel:
    from sklearn.base import is_classifier

    outcome = training.outcome
    learner = model.learner if isinstance(model, RawColumns) else model
    lacking = named_columns(learner) - set(encoding.names)
    raw = isinstance(model, RawColumns) or bool(lacking & set(encoding.covariates))
    columns: list[Any] = encoding.covariates if raw else encoding.names
    name = type(learner.steps[-1][1] if hasattr(learner, "steps") else learner).__name__
    with clones.blaming_the_learner(learner, pd.DataFrame(columns=columns)):
        classifies = is_classifier(learner)
    if not classifies and len(outcome.levels) > 2 and not outcome.ordered:
        raise LabelShiftError(
            f"{name} is not a classifier, and {outcome.name} has {len(outcome.levels)} unordered "
            "classes. Pass a classifier as cond_model."
        )
    y, classes = _classes(outcome) if classifies else (outcome.values, None)
    whole = clones.is_frozen(learner) or saturated
    held = np.ones((len(y), 1)) if whole else training.deal(y, FOLDS)
    spellings = clones.spellings(columns, raw, classes, rows)
    folds, held_out = _cross_fit(learner, spellings, rows, y, held, training)
    label = name + " on raw columns" * raw + ("" if whole else f", {held.shape[1]} folds")
    label += folds.spelling.absent.value
    if np.ptp(training.weights) and not (folds.weighted or whole):
        label += ", trained without weights"

    if outcome.categorical:
        if hasattr(folds.clones.get()[0], "predict_proba"):
            scale: Any = calibrate(held_out, outcome.codes, training.weights)
        else:
            scale = fit_multinomial(replace(training, matrix=held_out, conditioning=()))
        return Classifier(label, folds, outcome.support, held_out, scale)
    # The held-out output becomes the covariate of the default model, which adds the spread.
    scores = outcome.even_scores(20)
    index = _ScoreIndex(folds, outcome.from_scores(scores), scores, training.conditioning)
    spread = fit_scores(training.on(index.columns(held_out)))
    index = replace(index, line=spread.index)
    fitted = spread.fitted  # of held-out output, and so held out already
    return Regressor(
        label, False, index, spread.distribution, True, fitted, fitted, spread.grid, folds
    )


def _classes(outcome: Outcome) -> tuple[Array, Array]:
    """Return each row's class for a classifier, and what the user calls the classes."""
    if outcome.levels:
        return outcome.codes, pd.Index(outcome.levels).to_numpy()
    if len(outcome.support) <= BANDS:
        whole = np.all(outcome.support == outcome.support.round())
        return outcome.codes, outcome.support.astype(int) if whole else outcome.support
    middle = np.cumsum(outcome.shares) - outcome.shares / 2
    bands = np.unique((middle * BANDS).astype(int), return_inverse=True)[1]
    return bands[outcome.codes], np.arange(bands.max() + 1)


def _cross_fit(
    learner: Any, spellings: list[Spelling], rows: Rows, y: Array, held: Array, training: Training
) -> "tuple[_Folds, Array]":
    """Train a clone without each fold, in the first way that the learner accepts.

    `held` is the share of each line in each fold. With one fold, nothing is left out.
    """
    seeds, refusals = training.rng.integers(2**31, size=[held.shape[1]]).tolist(), []
    weights = training.weights[:, None] * (1 - held if len(seeds) > 1 else held)
    for route, spelling in product(_routes(learner, training), spellings):
        frame, copies, held_out = spelling.frame(rows), [], None
        try:
            for k, seed in progress(enumerate(seeds), len(seeds), "Cross-fitting"):
                train, test = weights[:, k] > 0, held[:, k] > 0
                with clones.blaming_the_learner(learner, frame):
                    copies.append(clones.seeded(learner, seed))
                    labels = y[train] if spelling.classes is None else spelling.classes[y[train]]
                    if route:
                        route.fit(copies[-1], frame[train], labels, weights[train, k])
                    else:
                        copies[-1].fit(frame[train], labels)
                output = clones.output(copies[-1], spelling, frame[test])
                with clones.blaming_the_learner(learner, frame):
                    held_out = np.zeros((len(y), output.shape[1])) if held_out is None else held_out
                    held_out[test] += held[test, k, None] * output
        except LabelShiftError as refusal:
            if spelling.absent is not clones.Absent.AS_NAN:  # a learner is free to refuse NaN
                refusals.append(refusal)
        else:
            watched = _watched(copies[0], spelling, frame[held[:, 0] > 0])
            folds = _Folds(Portable("cond_model", copies), spelling, route is not None, watched)
            return folds, np.asarray(held_out)
    raise refusals[0]


def _watched(
    clone: Any, spelling: Spelling, frame: pd.DataFrame
) -> tuple[pd.DataFrame, Array] | None:
    """Return some rows and a clone's output for them, or None if it predicts at random."""
    some = frame.iloc[:: max(len(frame) // WATCHED_ROWS, 1)].copy()
    first, second = (clones.output(clone, spelling, some.copy()) for _ in range(2))
    return (some, first) if np.allclose(first, second, rtol=1e-9, atol=1e-12) else None


def require_same_learner(model: WorkingModel) -> None:
    if isinstance(folds := getattr(model, "folds", None), _Folds):
        folds.require_unchanged()


def _routes(learner: Any, training: Training) -> list[Route | None]:
    """List the ways to hand over the weights. None leaves them out, which counts do not allow."""
    counted = training.amounts.rows.max() > 1
    if clones.is_frozen(learner) or not (counted or np.ptp(training.weights)):
        return [None]
    if not counted:
        return [*routes(learner), None]
    for lacking in without_weights(learner):
        inside = "" if lacking is learner else f"'s {type(lacking).__name__}"
        raise LabelShiftError(
            f"The cond_model {type(learner).__name__}{inside} takes no sample_weight, so it cannot "
            "learn from a table of counts. Choose another, or repeat each line as often as it "
            "counts."
        )
    return [*routes(learner)]


# The fitted model


@dataclass(frozen=True)
class _Folds:
    """The fitted clones. Each gives a few numbers per row, its output."""

    clones: Portable
    spelling: Spelling
    weighted: bool
    watched: tuple[pd.DataFrame, Array] | None

    def require_unchanged(self) -> None:
        """Refuse to go on if the learner's own code, or a function in it, gives other values."""
        if self.watched:
            frame, then = self.watched
            now = clones.output(self.clones.get()[0], self.spelling, frame.copy())
            require_same("The learner given as cond_model", now, then)

    def outputs(self, rows: Rows) -> list[Array]:
        self.require_unchanged()
        frame = self.spelling.frame(rows)
        return [clones.output(clone, self.spelling, frame) for clone in self.clones.get()]

    def fitted_model(self, source: Source) -> list[Any]:
        return list(deepcopy(self.clones.get()))


@dataclass(frozen=True)
class _ScoreIndex:
    """From a learner's output to the index of a Gaussian model of the normal scores."""

    folds: _Folds
    outcome_grid: Array
    score_grid: Array
    conditioning: tuple[int, ...]
    line: Any = None

    def columns(self, output: Array) -> Array:
        if self.folds.spelling.classes is not None:
            return output
        return np.c_[output, np.interp(output, self.outcome_grid, self.score_grid)]

    def __call__(self, rows: Rows) -> Array:
        outputs, given = self.folds.outputs(rows), rows.matrix[:, self.conditioning]
        return np.column_stack([self.line.of(np.c_[self.columns(o), given]) for o in outputs])


@dataclass(frozen=True)
class Regressor(IndexModel):
    """Cross-fitted predictions of a number, and a Gaussian spread about them."""

    folds: _Folds

    def fitted_model(self, source: Source) -> Any:
        return self.folds.fitted_model(source)


@dataclass(frozen=True)
class Classifier:
    """Cross-fitted class probabilities, recalibrated."""

    label: str
    folds: Any  # its `outputs(rows)` gives each fold's
    support: Array
    held_out: Array
    calibration: "Calibration | Multinomial"
    parametric: bool = False

    def predict(self, cells: Cells, rows: Rows, exact: bool = False) -> Predictions:
        return self._in_cells(cells, self.folds.outputs(rows))

    def predict_source(self, cells: Cells, held_out: bool, exact: bool = False) -> Predictions:
        return self._in_cells(cells, [self.held_out])

    def fitted_model(self, source: Source) -> Any:
        return self.folds.fitted_model(source)

    def _in_cells(self, cells: Cells, outputs: list[Array]) -> Predictions:
        tables = map(self.calibration.probabilities, outputs)
        return Predictions.per_row(*(in_cells(p, self.support, cells) for p in tables))


# Recalibrating a classifier's probabilities, on held-out rows


@dataclass(frozen=True)
class Calibration:
    """One factor for the log probabilities, and an intercept for each class.

    The intercepts undo class weights and resampling. The factor cannot be negative, so
    predictions that run against the outcome by chance count as no signal.
    """

    sharpness: float
    intercepts: Array

    def probabilities(self, output: Array) -> Array:
        scores = self.sharpness * np.log(output + LEAST_PROBABILITY) + self.intercepts
        return np.asarray(special.softmax(scores, axis=1))


def calibrate(output: Array, codes: Array, weights: Array) -> Calibration:
    logs = np.log(output + LEAST_PROBABILITY)
    observed = np.eye(output.shape[1])[codes] * weights[:, None]

    def loss(parameters: Array) -> tuple[float, Array]:
        fitted = special.log_softmax(parameters[0] * logs + parameters[1:], axis=1)
        residuals = np.exp(fitted) * weights[:, None] - observed
        return -np.sum(observed * fitted), np.r_[np.sum(residuals * logs), residuals.sum(axis=0)]

    start = np.r_[1.0, np.zeros(output.shape[1])]
    bounds = [(0.0, MAX_SHARPNESS)] + [(-np.inf, np.inf)] * output.shape[1]
    options = {"ftol": 1e-13, "gtol": 1e-7}
    best = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x
    return Calibration(best[0], best[1:])
