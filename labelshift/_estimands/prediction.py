"""Predictions of the outcome from the working model, corrected for the shift or not."""

import numpy as np

from .._fitted.features import Features, expectations
from .._fitted.source import FittedSource
from .._fitted.target import Predictor
from .._inputs.design import Rows
from .._progress import chunks
from .._solvers.problem import Problem
from .._solvers.solution import Solution
from .._types import Array


def corrected(solution: Solution, rows: Rows) -> Array:
    """Return E*{rho Y | x} / E*{rho | x}, or the same for each class: Bayes' rule."""
    source = solution.problem.source
    ratio = np.interp(source.cells.points, source.outcome.support, solution.ratio) + 1e-9
    features = Features(ratio[:, None] * _cell_outcomes(source), ratio)
    predictor = Predictor(source.model, source.cells, exact=True)
    parts = chunks(len(rows), len(source.cells), "Predicting")
    return np.concatenate([features(predictor.predict(rows[part])) for part in parts])


def imputed(problem: Problem) -> Array:
    """Return the target's mean prediction with no correction: regression imputation."""
    return problem.target.moments(expectations(_cell_outcomes(problem.source))).mean


def _cell_outcomes(source: FittedSource) -> Array:
    outcome, points = source.outcome, source.cells.points
    if outcome.levels:
        return np.eye(len(points))
    low, high = np.where(outcome.bounded, outcome.support[[0, -1]], [-np.inf, np.inf])
    if outcome.support[0] >= 0:
        low = max(low, 0)
    return np.clip(points, low, high)[:, None]
