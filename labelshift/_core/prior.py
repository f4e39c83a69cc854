"""The prior on log rho: a mixture of Gaussian processes over the outcome's normal scores.

Each has a free linear trend, a quadratic one that is slight or strong, and a Matern 5/2
part of some size. The data weight them by marginal likelihood. Averaging over them, and
not picking one, carries the doubt about smoothness into the intervals.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from .._types import Array
from .source import Basis

LINEAR = 9.0  # variances of the coefficients of t and t^2
QUADRATIC = (0.003, 0.5)
WIGGLES = (0.0, 0.15, 0.5, 1.5, 4.5)  # standard deviations of the Matern part
LENGTH = 1.2  # and its length scale
# The prior odds of each. No wiggle at all is only there to measure the others against.
ODDS = np.outer([0, 8, 4, 2, 1], [2, 1])
STEP = 1.0  # the standard deviation of a step at a given outcome
STEPS = (0.5, 1.5)  # the least and the largest standard deviation allowed for unseen steps
GIVEN = 3.0  # the standard deviation of h(z)
INTERACTIONS = (0.0, 0.2, 0.5, 1.2, 3.0)  # and those tried for the g_j(y)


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


@dataclass(frozen=True)
class Posterior:
    mean: Array
    gain: Array  # G: from the imbalance to log rho
    bias: Array  # the posterior covariance, less the part that sampling explains
    misfit: float  # the p-value of the imbalance that is left
    evidence: Array  # each component's log marginal likelihood
    precisions: Array  # and that of the imbalance under it
    weights: Array  # each component's posterior chance
    gains: Array  # and its G
    trend: TrendFit | None = None
    shared_bias: Array | None = None  # the part of `bias` that other targets have too


def averaged(
    mean: Array, covariances: Array, odds: Array, slopes: Array, observed: Array
) -> Posterior:
    """Condition a mixture of normals on  observed = slopes @ (g - mean) + standard normal noise."""
    reach = covariances @ slopes.T
    marginal = slopes @ reach + np.eye(len(slopes))
    precisions = np.linalg.inv(marginal)
    evidence = -(observed @ precisions @ observed + np.linalg.slogdet(marginal)[1]) / 2
    weights = special.softmax(
        np.where(odds > 0, evidence + np.log(np.maximum(odds, 1e-300)), -np.inf)
    )

    gains = reach @ precisions
    gain = np.tensordot(weights, gains, 1)
    apart = (gains - gain) @ observed
    explained = np.tensordot(gains * weights[:, None, None], reach, ((0, 2), (0, 2)))
    covariance = np.tensordot(weights, covariances, 1) - explained + (apart.T * weights) @ apart

    left, left_df = observed - slopes @ (gain @ observed), len(slopes) - np.sum(slopes * gain.T)
    misfit = special.chdtrc(max(left_df, 1), left @ left)
    bias = covariance - gain @ gain.T
    return Posterior(
        mean + gain @ observed, gain, bias, misfit, evidence, precisions, weights, gains
    )


@dataclass(frozen=True)
class Prior:
    mean: Array
    covariances: Array  # S, for each component
    odds: Array  # of the components, with a line for each size of wiggle
    jagged: Array  # the covariance of a process with no smoothness at all
    shapes: Array  # the part of each S that is curvature and wiggle in the outcome

    @classmethod
    def of(cls, t: Array, guess: Array, spikes: Array, looseness: float, basis: Basis) -> "Prior":
        gap = np.abs(t[:, None] - t)
        distance = np.sqrt(5) * gap / LENGTH
        matern = (1 + distance + distance**2 / 3) * np.exp(-distance)
        # The data may undo the guess or double it, and a spike may move on its own.
        trend = LINEAR * np.outer(t, t) + np.outer(guess, guess) + np.diag(spikes)
        shapes = np.array(
            [
                quadratic * np.outer(t**2, t**2) + size**2 * matern
                for size in WIGGLES
                for quadratic in QUADRATIC
            ]
        )
        covariances = list(trend + shapes)
        odds, jagged, more = ODDS, np.exp(-gap / 2), basis.size - len(t)
        if more:
            sizes = [basis.given, more - basis.given]
            by_given_terms = [
                np.diag(np.repeat([GIVEN**2, size**2], sizes)) for size in INTERACTIONS
            ]
            covariances = [
                linalg.block_diag(own, each) for own in covariances for each in by_given_terms
            ]
            odds = ODDS.repeat(len(INTERACTIONS), axis=1)
            guess = np.pad(guess, (0, more))
            jagged = np.pad(jagged, (0, more))
            shapes = np.pad(shapes, ((0, 0), (0, more), (0, more))).repeat(len(INTERACTIONS), 0)
        scale = looseness**2
        return cls(guess, scale * np.array(covariances), odds, scale * jagged, scale * shapes)

    def with_trend(self, shape: Array) -> "Prior":
        """Add a free trend, given at the cells."""
        shape = np.pad(shape, (0, len(self.mean) - len(shape)))
        return replace(self, covariances=self.covariances + LINEAR * np.outer(shape, shape))

    def update(self, slopes: Array, observed: Array) -> Posterior:
        """Condition on  observed = slopes @ (g - mean) + standard normal noise."""
        return averaged(self.mean, self.covariances, self.odds.ravel(), slopes, observed)

    def with_steps(self, posterior: Posterior, slopes: Array, observed: Array) -> Posterior:
        """Allow for steps in rho.

        Once rho is known to be no simple trend, it may as well have steps that the data
        cannot show. They would only blur the estimate, so they enter the bias alone.
        """
        by_size = special.softmax(posterior.evidence).reshape(self.odds.shape).sum(axis=1) + 1e-300
        doubt = 1 - by_size[0] / by_size.max()
        unseen = np.eye(len(posterior.gain)) - posterior.gain @ slopes
        steps = doubt * by_size @ np.clip(WIGGLES, *STEPS) ** 2

        odds = self.odds[1] / self.odds[1].sum()
        simple = posterior.evidence[: len(odds)] + np.log(odds)
        precision = np.tensordot(special.softmax(simple), posterior.precisions[: len(odds)], 1)
        smooth = posterior.weights @ (observed @ posterior.precisions @ observed)
        from_steps = steps * unseen @ self.jagged @ unseen.T
        # Each target has a trend of its own. What the source cannot show of rho's shape is
        # taken to be alike in all, so that it cancels between targets that look alike.
        from_shapes = np.zeros_like(unseen)
        for weight, gain, shape in zip(
            posterior.weights, posterior.gains, self.shapes, strict=True
        ):
            left = np.eye(len(gain)) - gain @ slopes
            from_shapes += weight * left @ shape @ left.T
        return replace(
            posterior,
            bias=posterior.bias + from_steps,
            shared_bias=from_shapes + from_steps,
            trend=TrendFit(observed, precision, float(smooth)),
        )
