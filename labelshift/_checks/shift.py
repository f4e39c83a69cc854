"""Has the outcome's distribution moved? If not, no function of X has moved either."""

import numpy as np

from .._solvers.problem import Features, Problem, by_line, gram, moments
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
    # A learner's target rows average its folds, and vary less than source rows, which do not.
    both = (n1 * source + n0 * target) / (n1 + n0 - 2)
    alike = problem.model.parametric
    return chi_square(
        f"{problem.outcome.name} has the same distribution in both samples",
        target_mean - source_mean,
        (both if alike else source) / n1 + both / n0,
        n1 + n0 - 2 if alike else n1 - 1,
    )
