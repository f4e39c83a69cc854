"""The paper's own check, for a target that has labels: is X independent of R given Y?"""

import numpy as np

from .._inputs.outcome import Outcome
from .._models.cells import splines
from .._sampling.sums import whitening
from .._types import Array
from .chisquare import ChiSquareTest, chi_square


def test_with_labels(
    outcome: Outcome, ranks: Array, in_target: Array
) -> tuple[ChiSquareTest, list[ChiSquareTest]]:
    """Test the covariates together and one by one; all arguments cover both samples.

    Regress each covariate's rank, and the sample indicator, on the outcome. Under label
    shift the two residuals are uncorrelated, and so are the second and the first's square.
    """
    size = len(outcome.support) if outcome.discrete else max(6, round(len(ranks) ** 0.3))
    basis = splines(outcome.scores, size)[outcome.codes]
    basis = basis @ whitening(basis.T @ basis)

    def residual(values: Array) -> Array:
        return np.asarray(values - basis @ (basis.T @ values))

    sample, location = residual(in_target.astype(float)), residual(ranks)
    two_valued = np.array([len(np.unique(column)) <= 2 for column in ranks.T])
    parts = np.c_[location, residual(location**2) * ~two_valued]
    parts[:, parts.std(axis=0) < 1e-9] = 0
    # The spread of these residuals is borrowed from both samples, which suits a small pilot.
    chance = np.clip(in_target - sample, 0, 1)
    weights = (sample**2 + chance * (1 - chance)) / 2
    totals, covariance = sample @ parts, (parts.T * weights) @ parts
    covariance *= len(ranks) / (len(ranks) - basis.shape[1]) * (sample.std() > 1e-9)

    def test(columns: Array) -> ChiSquareTest:
        hypothesis = "X given Y is the same in both samples"
        return chi_square(hypothesis, totals[columns], covariance[np.ix_(columns, columns)])

    size = ranks.shape[1]
    return test(np.arange(2 * size)), [test(np.array([j, size + j])) for j in range(size)]
