"""The test of the label-shift estimate against the pilot, which sees what `check` cannot."""

import numpy as np

from .._checks.chisquare import ChiSquareTest, chi_square
from .._estimands.mean import main_functions
from .._solvers.solution import Solution
from .powered import Powered


def test_against_pilot(solution: Solution, pilot: Powered) -> ChiSquareTest:
    """Both use the target's covariates, so adding their variances errs on the safe side."""
    outcome = solution.problem.outcome
    assumed, observed = (each.means(main_functions(outcome)) for each in (solution, pilot))
    noise = observed.covariance
    if outcome.categorical:  # a class that the pilot happens to lack is not known to be absent
        shares = np.clip((assumed.values + observed.values) / 2, 0, 1)
        size = np.median(np.asarray(observed.binomial_size))
        noise = (np.diag(shares) - np.outer(shares, shares)) / size
    hypothesis = "the label-shift estimate and the pilot's have the same value"
    difference, covariance = assumed.values - observed.values, assumed.covariance + noise
    kept = slice(1, None) if outcome.categorical else slice(None)  # the shares sum to one
    df = np.inf if outcome.categorical else observed.df
    return chi_square(hypothesis, difference[kept], covariance[kept, kept], df)
