"""An estimand's numbers, and every kind of interval that they can have."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._core.means import Means, Mixture, VarianceFunction
from .._errors import Doubt
from .._sampling.sums import standard_errors
from .._types import Array

# An estimand's numbers, before they get a table: values, covariance and intervals.


Z95 = 1.959963984540054

# Given a critical value, such as 1.96, returns the lower and the upper limits.
Interval = Callable[[float], tuple[Array, Array]]


@dataclass(frozen=True)
class Inference:
    title: str
    names: list[Any]
    values: Array
    covariance: Array
    source_values: Array | None = None  # the same estimand in the source, for contrast
    interval: Interval | None = None  # None: value +- z se
    levels: tuple[Any, ...] = ()  # if set, values are positions among these categories
    tested: bool = False  # whether a test against zero means anything
    doubts: tuple[Doubt, ...] = ()
    notes: tuple[object, ...] = ()  # text, or what makes its text when it is shown
    df: float = np.inf  # the design's degrees of freedom
    index_names: tuple[str, ...] = ()  # what the names, or the parts of tuple names, stand for
    terms: tuple[tuple[str, tuple[int, ...]], ...] = ()  # a formula's terms, and their estimates

    @property
    def errors(self) -> Array:
        return standard_errors(self.covariance)

    @property
    def is_wald(self) -> bool:
        """Whether each interval is the value plus or minus some standard errors."""
        return self.interval is None or getattr(self.interval, "is_wald", False)

    def limits(self, z: float) -> tuple[Array, Array]:
        """Return the intervals of the level whose normal quantile is z."""
        return self.limits_at(self.critical(z))

    def critical(self, z: float) -> float:
        """Return the quantile of t that matches the normal quantile z."""
        return z if np.isinf(self.df) else float(-special.stdtrit(self.df, special.ndtr(-z)))

    def limits_at(self, critical: float) -> tuple[Array, Array]:
        """Return the intervals for a critical value that already allows for `df`."""
        if self.interval:
            return self.interval(critical)
        return self.values - critical * self.errors, self.values + critical * self.errors


@dataclass(frozen=True)
class ShareInterval:
    """The score interval: the shares p with  (estimate - p)^2 <= z^2 var(p).

    var(p) is the variance that the estimate would have if p were true. For one binary test of
    known accuracy, this is Wilson's interval for the positive rate, put through Rogan and Gladen's
    formula.
    """

    shares: Array
    variances: Array  # at the estimates
    function: VarianceFunction
    leeway: Array | float = 0.0  # a move that the interval must leave room for, on its side

    def __call__(self, z: float) -> tuple[Array, Array]:
        p, size, slope = self.shares, self.function.size, self.function.slope
        # With d = p - estimate,  var(p) = at_estimate + linear d + quadratic d^2.
        least = p * (1 - p) / size + np.maximum(p * slope, (p - 1) * slope)  # keeps var(p) >= 0
        at_estimate = np.maximum(self.variances, least)
        by_side = [at_estimate + side(self.leeway, 0) ** 2 for side in (np.minimum, np.maximum)]
        linear, quadratic = (1 - 2 * p) / size + slope, -1 / size

        def roots(linear: Array, quadratic: Array | float) -> tuple[Array, Array]:
            a, b = np.maximum(1 - z**2 * quadratic, 1e-9), z**2 * linear / 2
            low, high = (np.sqrt(b**2 + a * z**2 * variance) for variance in by_side)
            return (b - low) / a, (b + high) / a

        # The source's term, which gives Fieller's interval, is allowed to widen it only.
        below, above = roots(linear, quadratic)
        source = self.function.source_slope, self.function.source_curvature
        with_source = roots(linear + source[0], quadratic + source[1])
        below, above = np.minimum(below, with_source[0]), np.maximum(above, with_source[1])

        # The continuity correction at most doubles an interval, so that an exact share stays exact.
        correction = np.minimum(self.function.continuity, (above - below) / 2)
        below, above = below - correction, above + correction
        return np.clip(p + below, 0, p), np.clip(p + above, p, 1)


# Intervals that reach further on one side than the standard error says.


# Given a critical value, returns the variance to add below the estimates, and above them.
Stretch = Callable[[float], tuple[Array, Array]]


@dataclass(frozen=True)
class Stretched:
    """Intervals for shares, with a variance of its own on each side."""

    plain: ShareInterval
    stretches: tuple[Stretch, ...]

    @property
    def shares(self) -> Array:
        return self.plain.shares

    def __call__(self, z: float) -> tuple[Array, Array]:
        below = above = self.plain.variances
        for stretch in self.stretches:
            lower, upper = stretch(z)
            below, above = below + lower, above + upper
        lower = replace(self.plain, variances=below)(z)[0]
        return lower, replace(self.plain, variances=above)(z)[1]


def for_shares(
    function: VarianceFunction, means: Means, shares: Array, *stretches: Stretch
) -> Stretched:
    """Return the intervals of some means of indicators, about their values kept in [0, 1]."""
    variances = np.diag(means.covariance)
    if means.mixture is not None:
        stretches = (*stretches, ToMixture(means.mixture, variances))
    return Stretched(ShareInterval(shares, variances, function, means.leeway), stretches)


def for_numbers(means: Means) -> Interval | None:
    """Return the intervals of any means; None for the estimate plus or minus z standard errors."""
    return None if means.mixture is None else MixtureInterval(means.values, means.mixture)


@dataclass(frozen=True)
class MixtureInterval:
    values: Array
    mixture: Mixture

    def __call__(self, z: float) -> tuple[Array, Array]:
        below, above = self.mixture.reach(z)
        return self.values - below, self.values + above


@dataclass(frozen=True)
class Rescaled:
    """The interval of the higher of two values' share, which is the last, as that of the mean."""

    shares: Interval
    low: float
    high: float

    def __call__(self, z: float) -> tuple[Array, Array]:
        lower, upper = (self.low + (self.high - self.low) * limit[-1:] for limit in self.shares(z))
        return lower, upper


@dataclass(frozen=True)
class ToMixture:
    """Stretches, or shrinks, to the tails of a mixture."""

    mixture: Mixture
    variances: Array

    def __call__(self, z: float) -> tuple[Array, Array]:
        below, above = ((reach / max(z, 0.1)) ** 2 for reach in self.mixture.reach(z))
        return below - self.variances, above - self.variances


@dataclass(frozen=True)
class Interpolated:
    """A stretch that is known at some points, for all the points between them."""

    known: Stretch
    spread: Callable[[Array], Array]

    def __call__(self, z: float) -> tuple[Array, Array]:
        below, above = self.known(z)
        return self.spread(below), self.spread(above)


@dataclass(frozen=True)
class Leeway:
    """Stretches towards where the truth would be, if the estimates had this bias."""

    bias: Array

    def __call__(self, z: float) -> tuple[Array, Array]:
        return np.minimum(self.bias, 0) ** 2, np.maximum(self.bias, 0) ** 2
