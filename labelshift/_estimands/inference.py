"""An estimand's numbers, before they get a table: values, covariance and intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._types import Array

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
    warnings: tuple[str, ...] = ()
    notes: tuple[object, ...] = ()  # text, or what makes its text when it is shown
    df: float = np.inf  # the design's degrees of freedom
    index_names: tuple[str, ...] = ()  # what the names, or the parts of tuple names, stand for
    terms: tuple[tuple[str, tuple[int, ...]], ...] = ()  # a formula's terms, and their estimates

    @property
    def errors(self) -> Array:
        return standard_errors(self.covariance)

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


def standard_errors(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diag(covariance), 0))


@dataclass(frozen=True)
class ShareInterval:
    """Intervals for proportions that stay valid near zero and one.

    A proportion p is kept if (estimate - p)^2 <= z^2 var(p), where var(p) is the estimated
    variance with its binomial part moved from the estimate to p. That is Wilson's interval
    when the binomial part is everything, and Wald's when it is small.
    """

    shares: Array
    variances: Array
    size: Any  # the binomial part's number of rows

    def __call__(self, z: float) -> tuple[Array, Array]:
        p, a = self.shares, z**2 / self.size
        rest = np.maximum(self.variances - p * (1 - p) / self.size, 0)
        centre = (p + a / 2) / (1 + a)
        half = np.sqrt(a * p * (1 - p) + a**2 / 4 + (1 + a) * z**2 * rest) / (1 + a)
        return np.clip(centre - half, 0, p), np.clip(centre + half, p, 1)
