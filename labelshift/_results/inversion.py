"""Test statistics that are read off the intervals, so that the two cannot disagree.

The statistic for a value is the critical value at which the interval first holds it. For
estimate +- z se that is Wald's statistic, and for Wilson's interval it is the score statistic.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._estimands.inference import Inference
from .._types import Array

FARTHEST = 4096.0  # a value that is still outside at this critical value is impossible
MAX_EVALUATIONS = 500
USUAL_LEVELS = np.array([0.8, 0.9, 0.95, 0.99, 0.999])


def statistics(inference: Inference, nulls: Array) -> Array:
    """Return the signed z, or t, of each estimate against its null value."""
    if inference.interval is None:
        errors = inference.errors
        return (inference.values - nulls) / np.where(errors > 0, errors, np.nan)
    rounding = 1e-13 * (np.abs(nulls) + np.nan_to_num(np.abs(inference.values), posinf=0))

    def gap(critical: float) -> Array:
        lower, upper = inference.limits_at(critical)
        return np.maximum(lower - nulls, nulls - upper) - rounding

    usual = special.stdtrit(min(inference.df, 1e300), (1 + USUAL_LEVELS) / 2)
    with np.errstate(all="ignore"):
        roots = _first_zeros(gap, np.unique([0, *usual, *np.geomspace(2**-6, FARTHEST, 19)]))
        return np.where(nulls > inference.limits_at(0.0)[1], -1, 1) * roots


def p_values(statistics: Array, df: float) -> Array:
    below = -np.abs(statistics)
    return np.asarray(2 * (special.ndtr(below) if np.isinf(df) else special.stdtr(df, below)))


def _first_zeros(gap: Callable[[float], Array], knots: Array) -> Array:
    """Return where each entry of a falling function reaches zero, by bisection.

    One evaluation serves all entries. A few therefore get exact, while thousands share a
    grid, and are exact as to which side of each knot they lie on.
    """
    gaps = {}
    for knot in knots:
        gaps[knot] = gap(knot)
        if not np.any(gaps[knot] > 0):
            break
    while True:
        grid = np.array([*sorted(gaps), np.inf])
        table = np.array([*(gaps[point] for point in grid[:-1]), np.zeros(len(gaps[0]))])
        first = (~(table > 0)).argmax(axis=0)
        last, before = np.maximum(first - 1, 0), np.maximum(first - 2, 0)
        low, high = grid[last], grid[first]
        middles = np.unique((low + high)[high - low > 1e-11 * (1 + high)] / 2)
        middles = middles[: MAX_EVALUATIONS - len(gaps)]
        if not len(middles):
            break
        gaps |= {middle: gap(middle) for middle in middles}
    # Finish with a secant from below, since past the zero a limit may be clipped.
    entries = np.arange(len(first))
    slope = (table[before, entries] - table[last, entries]) / (low - grid[before])
    secant = np.fmin(low + np.abs(table[last, entries] / slope), high)
    return np.where(np.isinf(high), high, secant)
