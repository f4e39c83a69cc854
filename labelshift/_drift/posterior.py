"""How much of the gap between the samples is label shift, and how much is drift?

Along each canonical direction the gap has three sources: a label shift of size s, drift of size
tau, and sampling. The covariates that the fit did not use show tau alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._checks.assumption import Assumption
from .._types import Array

# On natural targets the variance of drift is this many times that in the spare covariates:
ALONG_THE_SIGNAL = 2.5  # in the predictions
IN_THE_REST = 1.25  # and in what they leave unexplained of the outcome
NEGLIGIBLE = 1e-5


def _prior(
    zero: float, low: float, high: float, size: int, median: float, spread: float
) -> tuple[Array, Array]:
    """Return a grid, and the chances of a size that is zero or else log-normal."""
    grid = np.geomspace(low, high, size)
    density = np.exp(-((np.log(grid / median) / spread) ** 2) / 2)
    return np.r_[0, grid], np.r_[zero, (1 - zero) * density / density.sum()]


DRIFTS, DRIFT_CHANCES = _prior(zero=0.5, low=0.02, high=6, size=22, median=0.25, spread=0.9)
SHIFTS, SHIFT_CHANCES = _prior(zero=0.25, low=0.05, high=4, size=9, median=0.35, spread=0.7)
# A label shift with no drift comes from selection on the outcome, which may be of any strength.
PURE_SHIFT_CHANCES = _prior(zero=0.1, low=0.05, high=4, size=9, median=0.7, spread=1.0)[1]


@dataclass(frozen=True)
class Evidence:
    """What a target shows, in standard deviations of the source."""

    gaps: Array  # in the best predictor of each canonical direction
    noise: Array  # their variance from sampling
    r_squared: Array
    check: Assumption

    @property
    def drift_squared(self) -> float:
        """The plain estimate of tau^2: by how much the check's statistic exceeds its df."""
        test = self.check.of_means
        return max(test.statistic / test.df - 1, 0) * self.check.noise if test.df else 0.0


@dataclass(frozen=True)
class Posterior:
    """A line for each pair of sizes that is still plausible."""

    probabilities: Array
    drift: Array  # tau
    trust: Array  # lambda: the share of each direction's gap that is label shift

    @classmethod
    def of(cls, evidence: Evidence, fixed_drift: float | None = None) -> "Posterior":
        drifts, chances = (DRIFTS, DRIFT_CHANCES) if fixed_drift is None else ([fixed_drift], [1.0])
        drift, shift = (grid.ravel() for grid in np.meshgrid(drifts, SHIFTS, indexing="ij"))
        test, noise = evidence.check.of_means, evidence.check.noise

        # The check's statistic is a chi-square, inflated by the drift.
        inflation = 1 + drift**2 / noise
        of_check = -(test.df * np.log(inflation) + test.statistic / inflation) / 2

        # Each gap is normal, with a variance from each of its three sources.
        from_drift = ALONG_THE_SIGNAL * drift[:, None] ** 2
        variance = shift[:, None] ** 2 * evidence.r_squared + from_drift + evidence.noise
        of_each_gap = -(np.log(variance) + evidence.gaps**2 / variance) / 2
        of_gaps = of_each_gap.sum(axis=1) + np.log(np.tile(SHIFT_CHANCES, len(drifts)))
        if fixed_drift is None:
            # No drift is one scenario, in which each direction has a size of its own.
            pure = special.logsumexp(of_each_gap[drift == 0], 0, PURE_SHIFT_CHANCES[:, None])
            of_gaps[drift == 0], of_gaps[0] = -np.inf, pure.sum()
        probabilities = special.softmax(of_check + of_gaps + np.log(chances).repeat(len(SHIFTS)))
        kept = probabilities > NEGLIGIBLE

        # Only drift is discounted. Were sampling noise discounted too, the prior on the shift's
        # size would pass for evidence wherever the covariates say little.
        trust = 1 - from_drift / variance
        return cls(probabilities[kept] / probabilities[kept].sum(), drift[kept], trust[kept])

    def drift_quantiles(self, levels: list[float]) -> Array:
        return self.drift[np.searchsorted(np.cumsum(self.probabilities)[:-1], levels)]
