"""The prior on g = log rho: a mixture of Gaussian processes over the outcome's normal scores.

Each component has a free linear trend, a quadratic one that is slight or strong, and a Matern 5/2
part of some size. The data weight them by marginal likelihood. Averaging over them, and not picking
one, carries the uncertainty about smoothness into the intervals.

In the shapes below, there are c components, p coefficients of g, and k moment conditions.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._types import Array
from .basis import Basis

LINEAR = 9.0  # variances of the coefficients of t and t^2
QUADRATIC = (0.01, 0.5)
WIGGLES = (0.0, 0.15, 0.5, 1.5, 4.5)  # standard deviations of the Matern part
LENGTH = 1.2  # and its length scale
# The prior odds of each. No wiggle at all is only there to measure the others against.
ODDS = np.outer([0, 8, 4, 2, 1], [2, 1])
STEP = 1.0  # the standard deviation of a step at a given outcome
STEPS = (0.5, 1.5)  # the least and the largest standard deviation allowed for unseen steps
GIVEN = 3.0  # the standard deviation of h(z)
INTERACTIONS = (0.0, 0.2, 0.5, 1.2, 3.0)  # and those tried for the g_j(y)


@dataclass(frozen=True)
class Prior:
    """A mixture of normal distributions with one mean."""

    mean: Array  # (p,)
    covariances: Array  # S: (c, p, p)
    odds: Array  # (c,)

    def with_trend(self, trend: Array) -> "Prior":
        """Add a free trend, given at the cells."""
        trend = np.pad(trend, (0, len(self.mean) - len(trend)))
        return replace(self, covariances=self.covariances + LINEAR * np.outer(trend, trend))


@dataclass(frozen=True)
class Posterior:
    """What  observed = slopes @ (g - prior mean) + standard normal noise  says about g."""

    prior: Prior
    slopes: Array  # M: (k, p)
    observed: Array  # o: (k,)
    precisions: Array  # (M S M' + I)^-1: (c, k, k)
    evidence: Array  # each component's log marginal likelihood
    probabilities: Array  # and its posterior probability
    gains: Array  # S M' (M S M' + I)^-1: (c, p, k)

    @classmethod
    def of(cls, prior: Prior, slopes: Array, observed: Array) -> "Posterior":
        with_observed = prior.covariances @ slopes.T
        marginal = slopes @ with_observed + np.eye(len(observed))
        precisions = np.linalg.inv(marginal)
        evidence = -(precisions @ observed @ observed + np.linalg.slogdet(marginal)[1]) / 2
        probabilities = special.softmax(evidence + special.xlogy(1, prior.odds))
        gains = with_observed @ precisions
        return cls(prior, slopes, observed, precisions, evidence, probabilities, gains)

    @cached_property
    def gain(self) -> Array:
        """G: the components' average map from the imbalance to g."""
        return _average(self.probabilities, self.gains)

    @property
    def mean(self) -> Array:
        return np.asarray(self.prior.mean + self.gain @ self.observed)

    @cached_property
    def covariance(self) -> Array:
        """The average of the components' S - G M S, plus the covariance between their means."""
        covariances = self.prior.covariances
        explained = self.average_product(self.gains, covariances @ self.slopes.T)
        apart = (self.gains - self.gain) @ self.observed
        between = (apart.T * self.probabilities) @ apart
        return np.asarray(_average(self.probabilities, covariances) - explained + between)

    @property
    def squared_bias(self) -> Array:
        """The part of the covariance that sampling does not explain, and regularisation does."""
        return np.asarray(self.covariance - self.gain @ self.gain.T)

    @property
    def lack_of_fit(self) -> float:
        """The p-value of the imbalance that is left at the posterior mean."""
        left = self.observed - self.slopes @ (self.gain @ self.observed)
        df = len(left) - np.sum(self.slopes * self.gain.T)
        return float(special.chdtrc(max(df, 1), left @ left))

    def average_product(self, first: Array, second: Array) -> Array:
        """Average the components' first @ second', where both are (c, p, k)."""
        weighted = first * self.probabilities[:, None, None]
        return np.asarray(np.hstack(list(weighted)) @ np.hstack(list(second)).T)


def _average(probabilities: Array, matrices: Array) -> Array:
    flat = probabilities @ matrices.reshape(len(matrices), matrices[0].size)
    return np.asarray(flat.reshape(matrices.shape[1:]))


@dataclass(frozen=True)
class SmoothnessPrior:
    """The parts of the prior for a numeric outcome that depend on the source alone."""

    trend: Array  # (p, p): the linear trend, and spikes, which may move on their own
    shapes: Array  # (c, p, p): the quadratic trend and the Matern part
    by_given: Array  # (c, p): the variances of h(z) and of the g_j(y)
    odds: Array  # with a line for each size of wiggle
    rough: Array  # (p, p): the covariance of a process with no smoothness at all

    @classmethod
    def of(cls, t: Array, spikes: Array, basis: Basis) -> "SmoothnessPrior":
        distance = np.abs(t[:, None] - t)
        scaled = np.sqrt(5) * distance / LENGTH
        matern = (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
        more = basis.size - len(t)  # coefficients, for conditioning variables
        interactions = INTERACTIONS if more else INTERACTIONS[:1]
        shapes, by_given = [], []
        for wiggle in WIGGLES:
            for quadratic in QUADRATIC:
                shape = np.pad(quadratic * np.outer(t**2, t**2) + wiggle**2 * matern, (0, more))
                for size in interactions:
                    shapes.append(shape)
                    lengths = len(t), basis.given, more - basis.given
                    by_given.append(np.repeat([0, GIVEN**2, size**2], lengths))
        return cls(
            trend=np.pad(LINEAR * np.outer(t, t) + np.diag(spikes), (0, more)),
            shapes=np.array(shapes),
            by_given=np.array(by_given),
            odds=ODDS.repeat(len(interactions), axis=1),
            rough=np.pad(np.exp(-distance / 2), (0, more)),
        )

    def about(self, guess: Array, scale: float) -> Prior:
        """Centre the prior on the log of a guess, which the data may undo or double."""
        covariances = self.shapes + (self.trend + np.outer(guess, guess))
        diagonal = np.arange(len(guess))
        covariances[:, diagonal, diagonal] += self.by_given
        return Prior(guess, scale**2 * covariances, self.odds.ravel())

    def bias_from_steps(self, posterior: Posterior) -> Array:
        """Return the squared bias that steps in rho would leave, as a covariance of g.

        Once rho is known to be no simple trend, it may as well have steps that the data cannot
        show. They would only blur the estimate, so they enter the bias alone.
        """
        by_size = special.softmax(posterior.evidence).reshape(self.odds.shape).sum(axis=1) + 1e-300
        not_a_trend = 1 - by_size[0] / by_size.max()
        variance = not_a_trend * (by_size @ np.clip(WIGGLES, *STEPS) ** 2)
        missed = np.eye(len(self.rough)) - posterior.gain @ posterior.slopes
        return np.asarray(variance * missed @ self.rough @ missed.T)

    def bias_from_shapes(self, posterior: Posterior) -> Array:
        """Return the same for curvature and wiggles: the average of (I - G M) shape (I - G M)'."""
        gains, with_observed = posterior.gains, self.shapes @ posterior.slopes.T
        half = with_observed - gains @ (posterior.slopes @ with_observed) / 2
        seen = posterior.average_product(gains, half)
        return np.asarray(_average(posterior.probabilities, self.shapes) - seen - seen.T)

    def trend_fit(self, posterior: Posterior) -> "TrendFit":
        """Return what the components with no wiggle make of the data."""
        odds, observed = self.odds[1], posterior.observed
        probabilities = special.softmax(posterior.evidence[: len(odds)] + np.log(odds))
        precision = _average(probabilities, posterior.precisions[: len(odds)])
        misfit = posterior.probabilities @ (posterior.precisions @ observed @ observed)
        return TrendFit(observed, precision, float(misfit))


@dataclass(frozen=True)
class TrendFit:
    """How well a simple trend in log rho explains the imbalance, to judge steps against."""

    imbalance: Array  # with no shift, or with the user's guess
    precision: Array  # of that imbalance, if rho is such a trend
    misfit: float  # the chi-square that a smooth rho leaves, whether it is a trend or not

    def steps_beside(self, effects: Array) -> Array:
        """Estimate steps beside the trend, one at a time, from their effects on the imbalance."""
        information = np.einsum("ij,ij->j", effects, self.precision @ effects)
        return np.asarray(self.imbalance @ self.precision @ effects / (information + STEP**-2))

    def steps_alone(self, effects: Array) -> Array:
        """Estimate steps with no trend; zero unless the data favour one over a smooth rho."""
        score, information = self.imbalance @ effects, np.sum(effects**2, axis=0) + STEP**-2
        misfit = self.imbalance @ self.imbalance - score**2 / information
        return np.where(misfit < self.misfit, score / information, 0.0)
