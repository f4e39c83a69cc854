"""The prior on log rho: a mixture of Gaussian processes over the outcome's normal scores.

Each has a free linear trend, a quadratic one that is slight or strong, and a Matern 5/2
part of some size. The data weight them by marginal likelihood. Averaging over them, and
not picking one, carries the doubt about smoothness into the intervals.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._types import Array

LINEAR = 9.0  # variances of the coefficients of t and t^2
QUADRATIC = (0.003, 0.5)
WIGGLES = (0.15, 0.5, 1.5, 4.5)  # standard deviations of the Matern part
LENGTH = 1.2  # and its length scale
ODDS = 0.5  # of each size, in either list, against the one before


@dataclass(frozen=True)
class Posterior:
    mean: Array
    gain: Array  # G: from the imbalance to log rho
    bias: Array  # the posterior covariance, less the part that sampling explains
    rough: bool  # the data favour the larger half of the sizes
    misfit: float  # the p-value of the imbalance that is left


@dataclass(frozen=True)
class Prior:
    mean: Array
    covariances: Array  # S, for each component
    log_weights: Array

    @classmethod
    def of(cls, t: Array, guess: Array, looseness: float) -> "Prior":
        distance = np.sqrt(5) * np.abs(t[:, None] - t) / LENGTH
        matern = (1 + distance + distance**2 / 3) * np.exp(-distance)
        # The last term lets the data undo a wrong guess, or double it.
        trend = LINEAR * np.outer(t, t) + np.outer(guess, guess)
        covariances = [
            trend + quadratic * np.outer(t**2, t**2) + size**2 * matern
            for size in WIGGLES
            for quadratic in QUADRATIC
        ]
        log_weights = (
            np.log(ODDS) * np.add.outer(range(len(WIGGLES)), range(len(QUADRATIC))).ravel()
        )
        return cls(guess, looseness**2 * np.array(covariances), log_weights)

    def update(self, slopes: Array, observed: Array) -> Posterior:
        """Condition on observed = slopes @ (g - mean) + standard normal noise."""
        reach = self.covariances @ slopes.T
        marginal = slopes @ reach + np.eye(len(slopes))
        inverse = np.linalg.inv(marginal)
        evidence = -(observed @ inverse @ observed + np.linalg.slogdet(marginal)[1]) / 2
        weights = special.softmax(evidence + self.log_weights)

        gains = reach @ inverse
        gain = np.tensordot(weights, gains, 1)
        within = np.tensordot(weights, self.covariances - gains @ reach.transpose(0, 2, 1), 1)
        apart = (gains - gain) @ observed
        smooth, rough = special.softmax(evidence).reshape(2, -1).sum(axis=1)
        left, left_df = observed - slopes @ gain @ observed, len(slopes) - np.trace(slopes @ gain)
        return Posterior(
            mean=self.mean + gain @ observed,
            gain=gain,
            bias=within + (apart.T * weights) @ apart - gain @ gain.T,
            rough=bool(rough > smooth + 1e-9),
            misfit=special.chdtrc(max(left_df, 1), left @ left),
        )
