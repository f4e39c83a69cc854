"""Has the outcome's distribution moved? If not, no function of X has moved either."""

from functools import partial

import numpy as np

from .._models.base import Predictions
from .._solvers.problem import Features, Problem, by_line, gram, moments
from .._types import Array
from .chisquare import ChiSquareTest, chi_square

DEGREE = 3  # location, spread and skew


def test_shift(problem: Problem) -> ChiSquareTest:
    """Compare the samples' predicted class probabilities, or moments, by Hotelling's test."""
    t, n1, n0 = problem.cells.scores, problem.n_source, problem.n_target
    basis = np.eye(len(t)) if problem.outcome.categorical else t[:, None] ** np.arange(DEGREE + 1)
    features = problem.informative(Features(basis, np.ones(len(t))))
    counts = by_line(problem.source, np.ones(n1))
    source_mean, source = moments(gram(features.of_table(problem.source.table), counts))
    target_mean, target = problem.target_moments(features)
    both = (n1 * source + n0 * target) / (n1 + n0 - 2)
    in_source, df = both, n1 + n0 - 2
    if not problem.model.parametric:
        # Target rows average a learner's folds, and so vary less than source rows. What differs
        # between folds counts twice, since two source rows each help to predict the other.
        apart = problem.target_total(partial(_between_folds, features))
        in_source, df = source + moments(apart)[1], n1 - 1
    return chi_square(
        f"{problem.outcome.name} has the same distribution in both samples",
        target_mean - source_mean,
        in_source / n1 + both / n0,
        df,
    )


def _between_folds(features: Features, predictions: Predictions, counts: Array) -> Array:
    values, index = features.of_table(predictions.table), predictions.index
    return gram((values[index[:, 0]] - values[index[:, -1]]) / np.sqrt(2), counts)
