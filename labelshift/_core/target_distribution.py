"""The target's distribution as an estimator found it, which weights, rho and predictions all read.

It starts from weights on the source that need no labels of the target. They are then moved, as
little as they can be, until they give the estimator's own mean or shares. So they follow a pilot.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize, special

from .._errors import Doubt, rounded, shown
from .._samples.blocks import Blocks
from .._samples.sample import matches
from .._samples.tally import SMALL_SAMPLE
from .._sampling.influence import RowValues
from .._types import Array
from .features import Features, cell_weights
from .means import Means, main_functions
from .source import FittedSource
from .target import Block

if TYPE_CHECKING:
    from .estimator import Estimator, Weighting

MAX_SLOPE = 50.0  # of an exponential tilt, over the whole range of the outcome
LEAST_RATIO = 1e-6  # so that a row which the start rules out can still be given weight


@dataclass(frozen=True)
class TargetDistribution:
    estimator: "Estimator"
    start: "Weighting"  # what the estimator makes of the target before it sees any labels

    @property
    def source(self) -> FittedSource:
        return self.start.problem.source

    @property
    def patterns(self) -> Blocks:
        """The predictions of the target's rows that it describes, with their amounts."""
        target, level = self.start.problem.target, self.estimator.level
        return target.blocks.map(partial(_of_level, level)) if level else target.patterns

    @cached_property
    def estimate(self) -> Means:
        """The estimator's mean of the outcome, or its shares of the classes."""
        return self.estimator.means(main_functions(self.estimator.problem.outcome))

    @cached_property
    def shares(self) -> Array:
        """(classes,): the estimated shares of those that the source has, summing to one."""
        shares, new = np.maximum(self.estimate.values, 0), self.source.new_classes
        if len(shares) > len(self.source.outcome.support):
            assert new
            shares = shares[new.places] + 1e-300
        return np.asarray(shares / shares.sum())

    @cached_property
    def row_ratio(self) -> Array:
        """(n1,): the density ratio at the source's rows, with a mean of one."""
        if self.source.outcome.categorical:
            return self.raked(self.shares)
        weights = self._tilted(self.source.weights * self._start, self.source.outcome.codes)
        return np.asarray(weights / self.source.weights)

    @cached_property
    def ratio(self) -> Array:
        """(support,): the density ratio of the outcome alone."""
        outcome = self.source.outcome
        if outcome.categorical:
            return np.asarray(self.shares / outcome.shares)
        weights = outcome.shares * (self.start.ratio + LEAST_RATIO * bool(self.estimator.pilots))
        return np.asarray(self._tilted(weights, np.arange(len(weights))) / outcome.shares)

    def raked(self, shares: Array) -> Array:
        """Return the ratio at the rows: (n1,), scaled in each class to give it this share."""
        codes = self.source.outcome.codes
        ratio = self._start + LEAST_RATIO * self.start.covers
        totals = np.bincount(codes, self.source.weights * ratio)
        ratio = ratio * (shares / np.where(totals > 0, totals, np.inf))[codes]
        return np.asarray(ratio / (self.source.weights @ ratio))

    @cached_property
    def given_conditioning(self) -> Features:
        """The corrected probabilities, whose denominator and tilt give rho(y, z)."""
        tilt = np.asarray(self.start.corrected_probabilities().tilt)
        ratio = self.source.ratio_at_centre(self.source.weights * self.row_ratio, tilt)
        return replace(cell_weights(ratio, ratio), tilt=tilt)

    @property
    def _start(self) -> Array:
        return np.asarray(self.start.row_ratio + LEAST_RATIO * bool(self.estimator.pilots))

    def _tilted(self, weights: Array, codes: Array) -> Array:
        """Tilt the weights of some outcomes to the estimated mean, and to a pilot's spread."""
        outcome = self.source.outcome
        y, mean = outcome.support[codes], self.estimate.values.item()
        if self.estimator.pilots:
            centre, variance = self._spread
            weights = _towards(weights, y, mean)
            weights = _towards(weights, (outcome.scores[codes] - centre) ** 2, variance)
        return _towards(weights, y, mean)

    @cached_property
    def _spread(self) -> tuple[float, float]:
        """The estimated mean and variance of the outcome's normal scores."""
        to_scores = self.source.outcome.to_scores
        powers = self.estimator.means(lambda y: RowValues(to_scores(y)[:, None] ** [1, 2]))
        mean, square = powers.values
        return mean, square - mean**2

    def doubts(self) -> list[Doubt]:
        """Say if the source's rows can hardly be made to stand for this distribution."""
        source, outcome = self.source, self.source.outcome
        way_out = "Label more rows of the target, and add them to the source."
        if source.lacked_classes:
            cause = (
                f"The source lacks the class {shown(source.lacked_classes[0])}, so its weights "
                "describe only the classes that it has."
            )
            return [Doubt("weights", cause, way_out)]
        if not outcome.categorical:
            reached = (source.weights * self.row_ratio) @ outcome.values
            wanted, error = self.estimate.values.item(), np.sqrt(self.estimate.covariance.item())
            if abs(reached - wanted) > error / 2 + 1e-9 * np.ptp(outcome.support):
                cause = (
                    f"No weights on the source give the estimated mean, {rounded(wanted, error)}. "
                    f"These give {rounded(reached, error)}."
                )
                return [Doubt("weights", cause, way_out)]

        def effective_size(ratio: Array) -> float:
            squares = source.amounts.squared_weight @ ratio**2
            return float(source.sampling.total_weight**2 / squares)

        size = effective_size(self.row_ratio)
        if size < min(SMALL_SAMPLE, effective_size(self.start.row_ratio) / 2):
            cause = (
                "The estimate lies where the source has few rows, so its weights have an effective "
                f"sample size of only {size:.0f}."
            )
            return [Doubt("weights", cause, way_out)]
        return []


def _of_level(level: dict[Hashable, Any], block: Block) -> Any:
    rows = np.flatnonzero(matches(level, block.rows.frame))
    return block[rows].patterns if len(rows) else None


def _towards(weights: Array, values: Array, mean: float) -> Array:
    """Tilt the weights to give this mean, or to come as near as they can. They then sum to one."""
    tilted, _ = _nearest_tilt(weights, values, mean)
    return np.asarray(tilted / tilted.sum())


def exponential_tilt(weights: Array, y: Array, mean: float) -> Array:
    """Return  weights exp(slope y):  (n1,), with the slope that gives y this mean, if any does."""
    tilted, reached = _nearest_tilt(weights, y, mean)
    return tilted if reached else weights


def _nearest_tilt(weights: Array, values: Array, mean: float) -> tuple[Array, bool]:
    """Return the exponential tilt that comes nearest to this mean, and whether it reaches it."""
    centred = (values - mean) / max(np.ptp(values), 1e-300)

    def tilted(slope: float) -> Array:
        return np.asarray(weights * special.softmax(slope * centred))

    def gap(slope: float) -> float:
        return float(tilted(slope) @ centred)

    if gap(-MAX_SLOPE) >= 0:
        return tilted(-MAX_SLOPE), False
    if gap(MAX_SLOPE) <= 0:
        return tilted(MAX_SLOPE), False
    return tilted(optimize.brentq(gap, -MAX_SLOPE, MAX_SLOPE)), True
