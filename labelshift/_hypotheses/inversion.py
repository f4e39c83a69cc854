"""Test statistics that are read off the intervals, so that the two cannot disagree.

The statistic for a value is the critical value at which the interval first holds it. For
estimate +- z se that is Wald's statistic, and for Wilson's interval it is the score statistic.

An interval may never hold a value, as a share's never holds zero once there is an event. The
statistic is then Wald's, but no less than one that rejects at every level in use.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._estimands.inference import Inference
from .._estimands.stacking import Stack
from .._types import Array

FARTHEST = 4096.0  # a value that is still outside at this critical value is impossible
DECISIVE = 8.0  # the least statistic for such a value; its p-value is 1e-15
LEAST_TAIL = 5e-5  # with few degrees of freedom, the statistic leaves at most this tail
MAX_EVALUATIONS = 500
FEW = 50  # estimates, each of which can have ten evaluations of its own
USUAL_LEVELS = np.array([0.8, 0.9, 0.95, 0.99, 0.999])


NOTE = (
    "These intervals need not be the estimate plus or minus some standard errors, so the "
    "statistic is the critical value at which the interval reaches the hypothesised value. If none "
    f"does, it is the estimate over its standard error, but at least {DECISIVE:g}."
)


def statistics(inference: Inference, nulls: Array) -> Array:
    """Return the signed z, or t, of each estimate against its null value."""
    if isinstance(inference, Stack):
        found = np.full(len(nulls), np.nan)
        for part in inference.parts:
            found[part.rows] = statistics(part.inference(), nulls[part.rows])
        return found
    errors, exact = inference.errors, 1e-14 * np.abs(inference.values)  # less is rounding error
    wald = (inference.values - nulls) / np.where(errors > exact, errors, np.nan)
    if inference.interval is None:
        return wald
    rounding = 1e-13 * (np.abs(nulls) + np.nan_to_num(np.abs(inference.values), posinf=0))

    def excess(critical: float) -> Array:
        lower, upper = inference.limits_at(critical)
        return np.maximum(lower - nulls, nulls - upper) - rounding

    usual = special.stdtrit(min(inference.df, 1e300), (1 + USUAL_LEVELS) / 2)
    others = np.geomspace(2**-6, FARTHEST, 7 if len(nulls) <= FEW else 19)
    with np.errstate(all="ignore"):
        roots = _first_zeros(excess, np.unique([0, *usual, *others]))
        signs = np.where(nulls > inference.limits_at(0.0)[1], -1, 1)
    decisive = max(DECISIVE, -special.stdtrit(min(inference.df, 1e300), LEAST_TAIL))
    roots = np.where(np.isinf(roots), np.fmax(np.abs(wald), decisive), roots)
    return np.where(np.isnan(inference.values), np.nan, signs * roots)


def p_values(statistics: Array, inference: Inference) -> Array:
    """Return the two-sided p-value of each estimate's statistic, on its own degrees of freedom."""
    below, df = -np.abs(statistics), np.full(len(statistics), float(inference.df))
    for part in inference.parts if isinstance(inference, Stack) else ():
        df[part.rows] = part.df
    return 2 * np.where(np.isinf(df), special.ndtr(below), special.stdtr(df, below))


def _first_zeros(excess: Callable[[float], Array], knots: Array) -> Array:
    """Return where each entry of a falling function reaches zero.

    Past its zero a limit may be clipped, so secants approach it from below, and bisection takes
    over where they overshoot. One evaluation serves all entries. A few therefore get exact, while
    thousands share a grid, and are exact as to which side of each knot they lie on.
    """
    excesses = {}
    for knot in knots:
        excesses[knot] = excess(knot)
        if not np.any(excesses[knot] > 0):
            break
    entries = np.arange(len(excesses[0]))
    few = len(entries) <= FEW
    while True:
        grid = np.array([*sorted(excesses), np.inf])
        table = np.array([*(excesses[point] for point in grid[:-1]), np.zeros(len(entries))])
        first = (~(table > 0)).argmax(axis=0)
        last, before = np.maximum(first - 1, 0), np.maximum(first - 2, 0)
        low, high = grid[last], grid[first]
        slope = (table[before, entries] - table[last, entries]) / (low - grid[before])
        step = np.abs(table[last, entries] / slope)
        just_short = low + 0.99 * step
        trials = np.where(few & (just_short < high), just_short, (low + high) / 2)
        unsettled = (high - low > 1e-11 * (1 + high)) & ~(step < 1e-9 * low)
        trials = np.unique(trials[unsettled])[: MAX_EVALUATIONS - len(excesses)]
        if not (new := [trial for trial in trials if trial not in excesses]):
            return np.where(np.isinf(high), high, np.fmin(low + step, high))
        excesses |= {trial: excess(trial) for trial in new}
