"""Any scikit-learn estimator as the working model, cloned and cross-fitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError
from .._inputs.design import Rows
from .._inputs.outcome import Outcome
from .._inputs.portable import Portable
from .._progress import progress
from .._types import Array
from . import glm, multinomial
from .base import Cells, Predictions, WorkingModel

FOLDS = 5
BANDS = 10  # a classifier of a continuous outcome learns its deciles


@dataclass(frozen=True)
class _Folds:
    """The fitted clones. Each gives a few numbers per row, its output."""

    clones: Portable
    names: list[str]
    classes: int  # zero for a regressor

    def outputs(self, matrix: Array) -> list[Array]:
        return [self.output(clone, matrix) for clone in self.clones.get()]

    def output(self, clone: Any, matrix: Array) -> Array:
        frame = _frame(matrix, self.names)
        with _explained(clone, self.names):
            if not self.classes:
                output = np.reshape(clone.predict(frame), (len(frame), 1))
            elif hasattr(clone, "predict_proba"):  # a fold may lack a rare class
                output = clone.predict_proba(frame) @ np.eye(self.classes)[clone.classes_]
            elif hasattr(clone, "decision_function") and len(clone.classes_) == self.classes:
                output = np.reshape(clone.decision_function(frame), (len(frame), -1))
            else:
                output = np.eye(self.classes)[clone.predict(frame)]
            return np.asarray_chkfinite(output, dtype=float)


@dataclass(frozen=True)
class _ScoreIndex:
    """From a learner's output to the index of a Gaussian model of the normal scores."""

    folds: _Folds
    outcome_grid: Array
    score_grid: Array
    line: Any = None

    def columns(self, output: Array) -> Array:
        if self.folds.classes:
            return output
        return np.c_[output, np.interp(output, self.outcome_grid, self.score_grid)]

    def __call__(self, rows: Rows) -> Array:
        outputs = self.folds.outputs(rows.matrix)
        return np.column_stack([self.line.of(self.columns(output)) for output in outputs])


@dataclass(frozen=True)
class _Classifier:
    label: str
    folds: _Folds
    support: Array
    held_out: Array
    calibration: multinomial.Multinomial | None  # for outputs that are not probabilities
    parametric: bool = False

    def predict(self, cells: Cells, rows: Rows, exact: bool = False) -> Predictions:
        return self._in_cells(cells, self.folds.outputs(rows.matrix))

    def predict_source(self, cells: Cells, held_out: bool, exact: bool = False) -> Predictions:
        return self._in_cells(cells, [self.held_out])

    def _in_cells(self, cells: Cells, outputs: list[Array]) -> Predictions:
        if self.calibration:
            outputs = [self.calibration.probabilities(output) for output in outputs]
        return Predictions.per_row(*(multinomial.in_cells(p, self.support, cells) for p in outputs))


def fit(
    learner: Any, outcome: Outcome, matrix: Array, names: list[str], rng: np.random.Generator
) -> WorkingModel:
    from sklearn.base import is_classifier

    name = type(learner[-1] if hasattr(learner, "steps") else learner).__name__
    label = f"{name}, {FOLDS} folds"
    with _explained(learner, names):
        classifies = is_classifier(learner)
    if not classifies and len(outcome.levels) > 2 and not outcome.ordered:
        raise LabelShiftError(
            f"{name} is not a classifier, and {outcome.name} has {len(outcome.levels)} unordered "
            "classes. Pass a classifier as cond_model."
        )
    labels = _bands(outcome) if classifies else outcome.values
    folds, held_out = _cross_fit(learner, labels, matrix, names, classifies, rng)

    if outcome.categorical:
        calibrated = hasattr(folds.clones.get()[0], "predict_proba")
        calibration = None if calibrated else multinomial.fit(outcome, held_out, rng)
        return _Classifier(label, folds, outcome.support, held_out, calibration)
    # The held-out output becomes the covariate of the default model, which adds the spread.
    scores = outcome.even_scores(20)
    index = _ScoreIndex(folds, outcome.from_scores(scores), scores)
    model = glm.fit_scores(outcome, index.columns(held_out), rng)
    index = replace(index, line=model.index)
    return replace(model, label=label, parametric=False, index=index, held_out=model.fitted)


def _bands(outcome: Outcome) -> Array:
    if outcome.categorical or len(outcome.support) <= BANDS:
        return outcome.codes
    middle = (np.cumsum(outcome.counts) - outcome.counts / 2) / len(outcome.values)
    return np.unique((middle * BANDS).astype(int), return_inverse=True)[1][outcome.codes]


def _cross_fit(
    learner: Any,
    labels: Array,
    matrix: Array,
    names: list[str],
    classifies: bool,
    rng: np.random.Generator,
) -> tuple[_Folds, Array]:
    from sklearn.base import clone

    fold = np.empty(len(labels), dtype=int)  # dealt out in the outcome's order: stratified
    fold[np.lexsort((rng.random(len(labels)), labels))] = np.arange(len(labels)) % FOLDS
    clones = []
    for k in progress(range(FOLDS), FOLDS, "Cross-fitting"):
        with _explained(learner, names):
            copy = clone(learner)
            unseeded = [
                key
                for key, value in copy.get_params().items()
                if key.endswith("random_state") and value is None
            ]
            copy.set_params(**{key: int(rng.integers(2**31)) for key in unseeded})
            copy.fit(_frame(matrix[fold != k], names), labels[fold != k])
        clones.append(copy)
    folds = _Folds(Portable("cond_model", clones), names, labels.max() + 1 if classifies else 0)
    outputs = [folds.output(copy, matrix[fold == k]) for k, copy in enumerate(clones)]
    with _explained(learner, names):
        return folds, np.concatenate(outputs)[np.argsort(np.argsort(fold, kind="stable"))]


def _frame(matrix: Array, names: list[str]) -> pd.DataFrame:
    """Name the design columns, so that a pipeline can pick them, and drop the intercept."""
    return pd.DataFrame(matrix, columns=names).drop(columns="Intercept", errors="ignore")


@contextmanager
def _explained(learner: Any, names: list[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise LabelShiftError(
            f"The cond_model {type(learner).__name__} failed with {type(error).__name__}: {error} "
            f"(It is given the formula's design columns: {', '.join(names[1:9])}.)"
        ) from error
