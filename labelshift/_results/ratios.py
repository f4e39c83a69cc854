"""Ratios of estimates, with Fieller's intervals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._estimands.inference import Inference, Interval, standard_errors
from .._types import Array
from .combinations import cautious_covariance, combine
from .inversion import FARTHEST

NOTE = "A ratio's interval is Fieller's, and its standard error is the delta method's."


def divide(
    inference: Inference, numerators: Array, denominators: Array, names: list[Any]
) -> Inference:
    """Return numerators @ (estimates, 1) over denominators @ (estimates, 1)."""
    size = len(names)
    lines = np.vstack([numerators, denominators])
    parts = combine(inference, lines, names * 2)
    cautious = cautious_covariance(inference, lines[:, :-1])
    top, bottom = parts.values.reshape(2, size)
    source = parts.source_values
    with np.errstate(all="ignore"):  # a denominator may be zero
        values = top / bottom
        gradient = sparse.diags_array(
            [1 / bottom, -values / bottom], offsets=[0, size], shape=(size, 2 * size)
        )
        covariance = gradient @ (gradient @ parts.covariance).T
        spread = standard_errors(cautious).reshape(2, size).prod(axis=0)
        correlation = np.where(spread > 0, np.diag(cautious, size) / spread, 0)
        not_negative = parts.limits_at(FARTHEST)[0] >= -1e-12 * parts.errors
        positive = not_negative[:size] & not_negative[size:]
        source = None if source is None else source[:size] / source[size:]
    return replace(
        parts,
        names=names,
        values=values,
        covariance=covariance,
        source_values=source,
        interval=_Fieller(parts.limits_at, values, correlation.clip(-1, 1), positive),
        notes=(NOTE,),
    )


@dataclass(frozen=True)
class _Fieller:
    """The ratios r at which numerator - r denominator is within z standard errors of zero.

    Each part enters by the centre and the half-width of its own interval. Those are the
    estimate and z se for a plain interval, and for the odds of a share the result is exactly
    the odds of its limits.
    """

    parts: Interval  # of the numerators, and then the denominators
    values: Array
    correlation: Array
    positive: Array  # whether neither part can be negative, as with shares

    def __call__(self, z: float) -> tuple[Array, Array]:
        low, high = (np.reshape(ends, (2, -1)) for ends in self.parts(z))
        with np.errstate(all="ignore"):
            (top, bottom), (top_half, bottom_half) = (high + low) / 2, (high - low) / 2
            # r is kept if a r^2 - 2 b r + c <= 0.
            a, c = low[1] * high[1], low[0] * high[0]
            b = top * bottom - self.correlation * top_half * bottom_half
            root = np.sqrt(np.maximum(b**2 - a * c, 0))
            # If the denominator may be zero, the set is the whole line or two rays. Of
            # the rays, a positive ratio needs only one.
            ray = np.where(c > 0, c / (b + root), 0)
            lower = np.where(a > 0, (b - root) / a, -np.inf)
            upper = np.where(a > 0, (b + root) / a, np.inf)
            lower = np.where(self.positive, np.nan_to_num(ray, posinf=np.inf), lower)
            # A fixed denominator only scales the numerator's interval, open-ended or not.
            scaled = np.sort([low[0] / bottom, high[0] / bottom], axis=0)
            lower, upper = np.where((bottom_half == 0) & (a > 0), scaled, [lower, upper])
        lower, upper = np.where(np.isnan([lower, upper]), [[-np.inf], [np.inf]], [lower, upper])
        return np.fmin(lower, self.values), np.fmax(upper, self.values)
