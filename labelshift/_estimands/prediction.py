"""Predictions of the outcome from the working model, corrected for the shift or not."""

import numpy as np

from .._inputs.design import Rows
from .._progress import chunks
from .._solvers.problem import Features, Problem
from .._solvers.solution import Solution
from .._types import Array


def corrected(solution: Solution, rows: Rows) -> Array:
    """Return E*{rho Y | x} / E*{rho | x}, or the same for each class: Bayes' rule."""
    problem = solution.problem
    ratio = np.interp(problem.cells.points, problem.outcome.support, solution.ratio) + 1e-9
    features = Features(ratio[:, None] * _cell_outcomes(problem), ratio)
    parts = chunks(len(rows), len(problem.cells), "Predicting")
    return np.concatenate(
        [features(problem.model.predict(problem.cells, rows[part], exact=True)) for part in parts]
    )


def imputed(problem: Problem) -> Array:
    """Return the target's mean prediction with no correction: regression imputation."""
    return problem.target_moments(Features(_cell_outcomes(problem), np.ones(len(problem.cells))))[0]


def _cell_outcomes(problem: Problem) -> Array:
    outcome, points = problem.outcome, problem.cells.points
    if outcome.levels:
        return np.eye(len(points))
    low, high = np.where(outcome.bounded, outcome.support[[0, -1]], [-np.inf, np.inf])
    if outcome.support[0] >= 0:
        low = max(low, 0)
    return np.clip(points, low, high)[:, None]
