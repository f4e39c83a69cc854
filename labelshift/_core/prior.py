"""The prior on log rho: a mixture of Gaussian processes over the outcome's normal scores.

Each has a free linear trend, a quadratic one that is slight or strong, and a Matern 5/2
part of some size. The data weight them by marginal likelihood. Averaging over them, and
not picking one, carries the doubt about smoothness into the intervals.

All that depends on a target has a first axis for the targets of a batch.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from .._sampling.sums import applied, flipped, gram
from .._types import Array
from .basis import Basis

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
    misfit: Array  # the chi-square that a smooth rho leaves, whether it is a trend or not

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
    misfit: Array  # the p-value of the imbalance that is left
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
    each_slopes, each_observed = slopes[:, None], observed[:, None]  # an axis for the components
    reach = covariances @ flipped(each_slopes)
    marginal = each_slopes @ reach + np.eye(observed.shape[1])
    precisions = np.linalg.inv(marginal)
    evidence = -(_distances(precisions, observed) + np.linalg.slogdet(marginal)[1]) / 2
    weights = special.softmax(evidence + special.xlogy(1, odds), axis=1)

    gains = reach @ precisions
    gain = _mean(weights, gains)
    apart = applied(gains - gain[:, None], each_observed)
    explained = _mean_product(weights, gains, reach)
    covariance = _mean(weights, covariances) - explained + gram(apart, weights)[:, 1:, 1:]

    change = applied(gain, observed)
    left = observed - applied(slopes, change)
    left_df = np.count_nonzero(observed, axis=1) - np.sum(slopes * flipped(gain), axis=(1, 2))
    misfit = special.chdtrc(np.maximum(left_df, 1), np.sum(left**2, axis=1))
    bias = covariance - gain @ flipped(gain)
    return Posterior(mean + change, gain, bias, misfit, evidence, precisions, weights, gains)


def _distances(precisions: Array, observed: Array) -> Array:
    """Return each component's chi-square."""
    return np.asarray(np.einsum("ti,tcij,tj->tc", observed, precisions, observed))


def _mean(weights: Array, matrices: Array) -> Array:
    """Average the components' matrices."""
    *stack, rows, columns = matrices.shape
    flat = weights[:, None] @ matrices.reshape(*stack, rows * columns)
    return np.asarray(flat.reshape(len(weights), rows, columns))


def _mean_product(weights: Array, first: Array, second: Array) -> Array:
    """Average the components' first @ second', without forming each."""
    first = first * weights[..., None, None]
    left, right = (np.concatenate(list(each.swapaxes(0, 1)), axis=2) for each in (first, second))
    return np.asarray(left @ flipped(right))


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

    def with_trend(self, shapes: Array) -> "Prior":
        """Add a free trend for each target, given at the cells."""
        shapes = np.pad(shapes, ((0, 0), (0, len(self.mean) - shapes.shape[1])))
        trends = LINEAR * shapes[:, None, :, None] * shapes[:, None, None, :]
        return replace(self, covariances=self.covariances + trends)

    def update(self, slopes: Array, observed: Array) -> Posterior:
        """Condition on  observed = slopes @ (g - mean) + standard normal noise."""
        return averaged(self.mean, self.covariances, self.odds.ravel(), slopes, observed)

    def with_steps(self, posterior: Posterior, slopes: Array, observed: Array) -> Posterior:
        """Allow for steps in rho.

        Once rho is known to be no simple trend, it may as well have steps that the data
        cannot show. They would only blur the estimate, so they enter the bias alone.
        """
        each = special.softmax(posterior.evidence, axis=1).reshape(-1, *self.odds.shape)
        by_size = each.sum(axis=2) + 1e-300
        doubt = 1 - by_size[:, 0] / by_size.max(axis=1)
        unseen = np.eye(len(self.mean)) - posterior.gain @ slopes
        steps = doubt * (by_size @ np.clip(WIGGLES, *STEPS) ** 2)
        from_steps = steps[:, None, None] * (unseen @ self.jagged @ flipped(unseen))

        # Each target has a trend of its own. What the source cannot show of rho's shape is
        # taken to be alike in all, so that it cancels between targets that look alike.
        weights, gains = posterior.weights, posterior.gains
        reach = self.shapes @ flipped(slopes[:, None])
        seen = _mean_product(weights, gains, reach - gains @ (slopes[:, None] @ reach) / 2)
        from_shapes = _mean(weights, self.shapes) - seen - flipped(seen)

        odds = self.odds[1] / self.odds[1].sum()
        simple = special.softmax(posterior.evidence[:, : len(odds)] + np.log(odds), axis=1)
        precision = _mean(simple, posterior.precisions[:, : len(odds)])
        smooth = np.sum(weights * _distances(posterior.precisions, observed), axis=1)
        return replace(
            posterior,
            bias=posterior.bias + from_steps,
            shared_bias=from_shapes + from_steps,
            trend=TrendFit(observed, precision, smooth),
        )
