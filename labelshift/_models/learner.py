"""Any scikit-learn estimator as the working model, cloned and cross-fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, shown
from .._inputs.design import Design, Rows
from .._inputs.outcome import Outcome
from .._inputs.portable import Portable
from .._progress import progress
from .._types import Array
from . import calibration, clones, glm, multinomial
from .base import Cells, Predictions, WorkingModel
from .clones import Spelling
from .patterns import saturated

FOLDS = 5
BANDS = 10  # a classifier of a continuous outcome learns its deciles


@dataclass(frozen=True)
class RawColumns:
    """Hand a learner the columns that the formula names, as they are in the frame.

    Otherwise a learner gets the formula's design matrix. A pipeline whose
    ``ColumnTransformer`` names a column that the design matrix lacks, such as a factor or
    free text, gets the raw columns without this.

    Parameters
    ----------
    learner : scikit-learn estimator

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


def named_columns(model: Any) -> set[str]:
    """Return the names that a pipeline's first step picks, if that is a ColumnTransformer."""
    while hasattr(model, "steps") or hasattr(model, "estimator"):
        model = model.steps[0][1] if hasattr(model, "steps") else model.estimator
    picked = [columns for _, _, columns in getattr(model, "transformers", [])]
    return {name for name in clones.parts(picked) if isinstance(name, str)}


@dataclass(frozen=True)
class _Folds:
    """The fitted clones. Each gives a few numbers per row, its output."""

    clones: Portable
    spelling: Spelling

    def outputs(self, rows: Rows) -> list[Array]:
        frame = self.spelling.frame(rows)
        return [clones.output(clone, self.spelling, frame) for clone in self.clones.get()]


@dataclass(frozen=True)
class _ScoreIndex:
    """From a learner's output to the index of a Gaussian model of the normal scores."""

    folds: _Folds
    outcome_grid: Array
    score_grid: Array
    line: Any = None

    def columns(self, output: Array) -> Array:
        if self.folds.spelling.classes is not None:
            return output
        return np.c_[output, np.interp(output, self.outcome_grid, self.score_grid)]

    def __call__(self, rows: Rows) -> Array:
        outputs = self.folds.outputs(rows)
        return np.column_stack([self.line.of(self.columns(output)) for output in outputs])


@dataclass(frozen=True)
class _Classifier:
    label: str
    folds: _Folds
    support: Array
    held_out: Array
    calibration: calibration.Calibration | multinomial.Multinomial
    parametric: bool = False

    def predict(self, cells: Cells, rows: Rows, exact: bool = False) -> Predictions:
        return self._in_cells(cells, self.folds.outputs(rows))

    def predict_source(self, cells: Cells, held_out: bool, exact: bool = False) -> Predictions:
        return self._in_cells(cells, [self.held_out])

    def _in_cells(self, cells: Cells, outputs: list[Array]) -> Predictions:
        tables = map(self.calibration.probabilities, outputs)
        return Predictions.per_row(*(multinomial.in_cells(p, self.support, cells) for p in tables))


def fit(
    model: Any, outcome: Outcome, design: Design, rows: Rows, rng: np.random.Generator
) -> WorkingModel:
    from sklearn.base import is_classifier

    learner = model.learner if isinstance(model, RawColumns) else model
    lacking = named_columns(learner) - set(design.names)
    raw = isinstance(model, RawColumns) or bool(lacking & set(design.covariates))
    columns: list[Any] = design.covariates if raw else design.names
    name = type(learner.steps[-1][1] if hasattr(learner, "steps") else learner).__name__
    with clones.explained(learner, pd.DataFrame(columns=columns)):
        classifies = is_classifier(learner)
    if not classifies and len(outcome.levels) > 2 and not outcome.ordered:
        raise LabelShiftError(
            f"{name} is not a classifier, and {outcome.name} has {len(outcome.levels)} unordered "
            "classes. Pass a classifier as cond_model."
        )
    y, classes = _classes(outcome) if classifies else (outcome.values, None)
    whole = clones.is_frozen(learner) or saturated(outcome, rows.matrix)
    fold = np.zeros(len(y), dtype=int) if whole else _deal(y, rng)
    folds, held_out = _cross_fit(
        learner, clones.spellings(columns, raw, classes), rows, y, fold, rng
    )
    label = name + " on raw columns" * raw + ("" if whole else f", {FOLDS} folds")

    if outcome.categorical:
        if hasattr(folds.clones.get()[0], "predict_proba"):
            scale: Any = calibration.fit(held_out, outcome.codes)
        else:
            scale = multinomial.fit(outcome, held_out, rng)
        return _Classifier(label, folds, outcome.support, held_out, scale)
    # The held-out output becomes the covariate of the default model, which adds the spread.
    scores = outcome.even_scores(20)
    index = _ScoreIndex(folds, outcome.from_scores(scores), scores)
    spread = glm.fit_scores(outcome, index.columns(held_out), rng)
    index = replace(index, line=spread.index)
    return replace(spread, label=label, parametric=False, index=index, held_out=spread.fitted)


def _classes(outcome: Outcome) -> tuple[Array, Array]:
    """Return each row's class for a classifier, and what the user calls the classes."""
    if outcome.levels:
        return outcome.codes, pd.Index(outcome.levels).to_numpy()
    if len(outcome.support) <= BANDS:
        whole = np.all(outcome.support == outcome.support.round())
        return outcome.codes, outcome.support.astype(int) if whole else outcome.support
    middle = (np.cumsum(outcome.counts) - outcome.counts / 2) / outcome.counts.sum()
    bands = np.unique((middle * BANDS).astype(int), return_inverse=True)[1]
    return bands[outcome.codes], np.arange(bands.max() + 1)


def _deal(y: Array, rng: np.random.Generator) -> Array:
    """Deal the rows into folds in the outcome's order, so that the folds are alike."""
    fold = np.empty(len(y), dtype=int)
    fold[np.lexsort((rng.random(len(y)), y))] = np.arange(len(y)) % FOLDS
    return fold


def _cross_fit(
    learner: Any,
    spellings: list[Spelling],
    rows: Rows,
    y: Array,
    fold: Array,
    rng: np.random.Generator,
) -> tuple[_Folds, Array]:
    """Train a clone without each fold, in the first spelling that the learner accepts."""
    seeds, refusals = rng.integers(2**31, size=fold.max() + 1), []
    for spelling in spellings:
        frame, copies, outputs = spelling.frame(rows), [], []
        try:
            for k, seed in progress(enumerate(seeds), len(seeds), "Cross-fitting"):
                train = (fold != k) | (len(seeds) == 1)
                copies.append(clones.trained(learner, spelling, frame[train], y[train], seed))
                outputs.append(clones.output(copies[-1], spelling, frame[fold == k]))
        except LabelShiftError as refusal:
            refusals.append(refusal)
            continue
        with clones.explained(learner, frame):
            held_out = np.concatenate(outputs)[np.argsort(np.argsort(fold, kind="stable"))]
        return _Folds(Portable("cond_model", copies), spelling), held_out
    raise refusals[0]
