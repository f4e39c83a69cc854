"""Numbers such as 99 and -999 that stand for "missing" in a file.

A skewed column has far values too. What marks a code is its digits, together with the empty
stretch between it and the rest.
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._errors import count, shown
from .._types import Array
from .columns import floats

_NINES = [10**digits - 1 for digits in range(1, 10)]
_POSITIVE = [
    *(nines - less for nines in _NINES for less in (0, 1, 2)),  # 99, 98, 97
    *(nines // 9 * digit for nines in _NINES for digit in (7, 8)),  # 77, 88
    *(float(f"{nines}.{tail}") for nines in _NINES[1:4] for tail in (9, 99)),
]
CODES = np.unique([*_POSITIVE, *np.negative(_POSITIVE), -1])
PILE = 3  # this many rows on a column's last value are no accident of a long tail


def in_source(values: Array, name: Hashable, formula: str) -> list[str]:
    """Warn of codes at either end of a column, unless the formula deals with them."""
    if not np.isin([np.fmin.reduce(values), np.fmax.reduce(values)], CODES).any():
        return []
    distinct, rows = np.unique(values[~np.isnan(values)], return_counts=True)
    for ends, sizes in (distinct, rows), (distinct[::-1], rows[::-1]):
        for number in range(1, min(4, len(ends) - 1)):  # 97, 98 and 99 may come together
            codes, rest = ends[:number], ends[number:]
            if np.isin(codes, CODES).all() and _apart(codes[-1], sizes[:number].sum(), rest):
                others = f"its other values lie from {rest.min():g} to {rest.max():g}"
                return _warning(name, "source", codes, sizes[:number].sum(), others, formula)
    return []


def tally(column: pd.Series, kept: Array, limits: tuple[float, float]) -> Array:
    """Count a block's values far outside the source's range: of each code, then of no code."""
    low, high = limits
    values = floats(column) if column.dtype.kind in "iuf" else np.full(len(column), np.nan)
    far = values[kept & ((values < 2 * low - high) | (values > 2 * high - low))]
    if not len(far):
        return np.zeros(len(CODES) + 1, dtype=int)
    coded = np.isin(far, CODES)
    by_code = np.bincount(np.searchsorted(CODES, far[coded]), minlength=len(CODES))
    return np.r_[by_code, np.sum(~coded)]


def in_target(
    counts: Array, name: Hashable, limits: tuple[float, float], formula: str
) -> list[str]:
    """Warn if all the target's far values are codes, which no shift would bring about."""
    codes, rows = CODES[counts[:-1] > 0], counts[:-1].sum()
    if not rows or counts[-1] or (rows < PILE and np.abs(codes).max() < 97):
        return []
    others = f"the source's values lie from {limits[0]:g} to {limits[1]:g}"
    return _warning(name, "target", codes, rows, others, formula)


def _apart(code: float, rows: int, rest: Array) -> bool:
    """Say whether a value stands apart from the column's other distinct values, nearest first."""
    gap, span = abs(code - rest[0]), np.ptp(rest)
    if code <= -97 and rest.min() >= 0:  # the only negative value
        return True
    if rows < PILE:
        return bool(abs(code) >= 97 and gap > 5 * span)
    wide = gap > span / 4 or (code < -1 and rest.min() >= 0)
    return bool(wide and gap > 3 * np.abs(np.diff(rest[:6])).max())


def _warning(
    name: Hashable, role: str, codes: Array, rows: int, others: str, formula: str
) -> list[str]:
    listed = [f"{code:.12g}" for code in sorted(codes)]
    if all(re.search(rf"(?<![\w.]){re.escape(code)}(?!\d)", formula) for code in listed):
        return []
    return [
        f"Column {shown(name)} of the {role} holds {' and '.join(listed)} in {count(rows)}, and "
        f"{others}. That looks like a code for a missing value, and was used as a number. If it "
        f"is one, read the file with na_values=[{', '.join(listed)}], or replace it with NaN."
    ]
