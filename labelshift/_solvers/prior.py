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
WIGGLES = (0.0, 0.15, 0.5, 1.5, 4.5)  # standard deviations of the Matern part
LENGTH = 1.2  # and its length scale
# The prior odds of each. No wiggle at all is only there to measure the others against.
ODDS = np.outer([0, 8, 4, 2, 1], [2, 1])
STEP = 1.0  # the standard deviation of a step at a given outcome
STEPS = (0.5, 1.5)  # the least and the largest standard deviation allowed for unseen steps


@dataclass(frozen=True)
class TrendFit:
    """How well a simple trend in log rho explains the imbalance, to judge steps against."""

    imbalance: Array  # with no shift, or with the user's guess
    precision: Array  # of that imbalance, if rho is such a trend
    evidence: float  # the trend's log marginal likelihood

    def steps_beside(self, effects: Array) -> Array:
        """Estimate steps beside the trend, one at a time, from their effects on the imbalance."""
        information = np.einsum("ij,ij->j", effects, self.precision @ effects)
        return np.asarray(self.imbalance @ self.precision @ effects / (information + STEP**-2))

    def steps_alone(self, effects: Array) -> Array:
        """Estimate steps with no trend; zero for those that fit worse than the trend does."""
        score, information = self.imbalance @ effects, np.sum(effects**2, axis=0) + STEP**-2
        misfit = self.imbalance @ self.imbalance - score**2 / information
        evidence = -(misfit + np.log(information * STEP**2)) / 2
        return np.where(evidence > self.evidence, score / information, 0.0)


@dataclass(frozen=True)
class Posterior:
    mean: Array
    gain: Array  # G: from the imbalance to log rho
    bias: Array  # the posterior covariance, less the part that sampling explains
    rough: bool  # the data favour the two largest wiggles over the two before
    misfit: float  # the p-value of the imbalance that is left
    trend: TrendFit


@dataclass(frozen=True)
class Prior:
    mean: Array
    covariances: Array  # S, for each component
    jagged: Array  # the covariance of a process with no smoothness at all

    @classmethod
    def of(cls, t: Array, guess: Array, spikes: Array, looseness: float) -> "Prior":
        gap = np.abs(t[:, None] - t)
        distance = np.sqrt(5) * gap / LENGTH
        matern = (1 + distance + distance**2 / 3) * np.exp(-distance)
        # The data may undo the guess or double it, and a spike may move on its own.
        trend = LINEAR * np.outer(t, t) + np.outer(guess, guess) + np.diag(spikes)
        covariances = [
            trend + quadratic * np.outer(t**2, t**2) + size**2 * matern
            for size in WIGGLES
            for quadratic in QUADRATIC
        ]
        return cls(guess, looseness**2 * np.array(covariances), looseness**2 * np.exp(-gap / 2))

    def update(self, slopes: Array, observed: Array) -> Posterior:
        """Condition on observed = slopes @ (g - mean) + standard normal noise."""
        reach = self.covariances @ slopes.T
        marginal = slopes @ reach + np.eye(len(slopes))
        inverse = np.linalg.inv(marginal)
        evidence = -(observed @ inverse @ observed + np.linalg.slogdet(marginal)[1]) / 2
        likelihood = special.softmax(evidence).reshape(ODDS.shape) + 1e-300
        weights = (likelihood * ODDS).ravel() / np.sum(likelihood * ODDS)

        gains = reach @ inverse
        gain = np.tensordot(weights, gains, 1)
        apart = (gains - gain) @ observed
        covariance = np.tensordot(weights, self.covariances - gains @ reach.transpose(0, 2, 1), 1)
        covariance += (apart.T * weights) @ apart

        # Once rho is known to be no simple trend, it may as well have steps that the data
        # cannot show. They would only blur the estimate, so they enter the bias alone.
        by_size = likelihood.sum(axis=1)
        doubt = 1 - by_size[0] / by_size.max()
        unseen = np.eye(len(gain)) - gain @ slopes
        steps = doubt * by_size @ np.clip(WIGGLES, *STEPS) ** 2
        covariance += steps * unseen @ self.jagged @ unseen.T

        left, left_df = observed - slopes @ gain @ observed, len(slopes) - np.trace(slopes @ gain)
        simple = evidence[: len(QUADRATIC)] + np.log(ODDS[1] / ODDS[1].sum())
        precision = np.tensordot(special.softmax(simple), inverse[: len(QUADRATIC)], 1)
        return Posterior(
            trend=TrendFit(observed, precision, float(special.logsumexp(simple))),
            mean=self.mean + gain @ observed,
            gain=gain,
            bias=covariance - gain @ gain.T,
            rough=bool(by_size[3:].sum() > by_size[1:3].sum() + 1e-9),
            misfit=special.chdtrc(max(left_df, 1), left @ left),
        )
