"""Intervals that reach further on one side than the standard error says."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .inference import ShareInterval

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
        return replace(self.plain, variances=below)(z)[0], replace(self.plain, variances=above)(z)[
            1
        ]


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
