"""Intervals that reach further on one side than the standard error says."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._sampling.mixture import Mixture
from .._solvers.means import Estimator, Means
from .._types import Array
from .inference import Interval, ShareInterval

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


def for_shares(estimator: Estimator, means: Means, shares: Array, *stretches: Stretch) -> Stretched:
    """Return the intervals of some means of indicators, about their values kept in [0, 1]."""
    size = estimator.binomial_size if means.binomial_size is None else means.binomial_size
    variances = np.diag(means.covariance)
    if means.mixture is not None:
        stretches = (*stretches, ToMixture(means.mixture, variances))
    return Stretched(ShareInterval(shares, variances, size), stretches)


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


@dataclass(frozen=True)
class Fieller:
    """Stretches to the d at which d^2 = z^2 (variance + 2 linear d + quadratic d^2)."""

    variances: Array
    linear: Array
    quadratic: Array

    def __call__(self, z: float) -> tuple[Array, Array]:
        def added(side: int) -> Array:
            a, b = np.maximum(1 - z**2 * self.quadratic, 1e-9), side * z * self.linear
            reach = (b + np.sqrt(b**2 + a * self.variances)) / a
            return np.asarray(np.maximum(reach**2 - self.variances, 0))

        return added(-1), added(1)
