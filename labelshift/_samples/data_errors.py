"""Likely data errors: codes for "missing", and labels that are spelt in two ways.

A skewed column has far values too. What marks a code such as 99 or -999 is its digits, together
with the empty stretch between it and the rest.
"""

import difflib
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import Doubt, count, plain, shown
from .._formula.columns import Column, floats, numbers_and_labels
from .._types import Array

_NINES = [10**digits - 1 for digits in range(1, 10)]
_POSITIVE = [
    *(nines - less for nines in _NINES for less in (0, 1, 2)),  # 99, 98, 97
    *(nines // 9 * digit for nines in _NINES for digit in (7, 8)),  # 77, 88
    *(float(f"{nines}.{tail}") for nines in _NINES[1:4] for tail in (9, 99)),
]
CODES = np.unique([*_POSITIVE, *np.negative(_POSITIVE), -1])
PILE = 3  # this many rows on a column's last value are no accident of a long tail

RARE = 5  # a misspelt level is in no more rows than this,
COMMON = 30  # and the level that was meant is this many times as common


# Codes for a missing value


def codes_in_source(values: Array, name: Hashable, formula: str) -> list[Doubt]:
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


def count_far_values(column: pd.Series, kept: Array, limits: tuple[float, float]) -> Array:
    """Count a block's values far outside the source's range: of each code, then of no code."""
    low, high = limits
    values = floats(column) if column.dtype.kind in "iuf" else np.full(len(column), np.nan)
    far = values[kept & ((values < 2 * low - high) | (values > 2 * high - low))]
    if not len(far):
        return np.zeros(len(CODES) + 1, dtype=int)
    coded = np.isin(far, CODES)
    by_code = np.bincount(np.searchsorted(CODES, far[coded]), minlength=len(CODES))
    return np.r_[by_code, np.sum(~coded)]


def codes_in_target(
    counts: Array, name: Hashable, limits: tuple[float, float], formula: str, role: str
) -> list[Doubt]:
    """Warn if all the target's far values are codes, which no shift would bring about."""
    codes, rows = CODES[counts[:-1] > 0], counts[:-1].sum()
    if not rows or counts[-1] or (rows < PILE and np.abs(codes).max() < 97):
        return []
    others = f"the source's values lie from {limits[0]:g} to {limits[1]:g}"
    return _warning(name, role, codes, rows, others, formula)


def _apart(code: float, rows: int, rest: Array) -> bool:
    """Say whether a value stands apart from the column's other distinct values, nearest first."""
    distance, span = abs(code - rest[0]), np.ptp(rest)
    if code <= -97 and rest.min() >= 0:  # the only negative value
        return True
    if rows < PILE:
        return bool(abs(code) >= 97 and distance > 5 * span)
    wide = distance > span / 4 or (code < -1 and rest.min() >= 0)
    return bool(wide and distance > 3 * np.abs(np.diff(rest[:6])).max())


def _warning(
    name: Hashable, role: str, codes: Array, rows: int, others: str, formula: str
) -> list[Doubt]:
    listed = [f"{code:.12g}" for code in sorted(codes)]
    if all(re.search(rf"(?<![\w.]){re.escape(code)}(?!\d)", formula) for code in listed):
        return []
    return [
        Doubt(
            "code",
            f"Column {shown(name)} of the {role} holds {' and '.join(listed)} in {count(rows)}, "
            f"and {others}. That looks like a code for a missing value, and was used as a number.",
            f"If it is one, read the file with na_values=[{', '.join(listed)}], or replace it "
            "with NaN.",
        )
    ]


# Levels that look alike


def twin_doubts(labels: Iterable[object], place: str) -> list[Doubt]:
    """Warn, once, of distinct labels that differ only in case or spacing."""
    seen: dict[str, object] = {}
    for label in labels:
        twin = seen.setdefault(plain(label), label)
        if twin is not label:
            return [
                Doubt(
                    "twins",
                    f"{place} has both {shown(twin)} and {shown(label)}, which count as different "
                    "levels.",
                    "Recode them if they mean the same.",
                )
            ]
    return []


def level_doubts(column: Column, rows: Array) -> list[Doubt]:
    """Return the first doubt about a source column; `rows` counts each of its levels."""
    place = f"Column {shown(column.name)} of the source"
    if found := twin_doubts(column.levels, place):
        return found
    sizes = dict(zip(column.levels, rows, strict=True))
    for rare, common in _typos(sizes):
        return [
            Doubt(
                "twins",
                f"{place} has {shown(rare)} in {count(sizes[rare])} beside {shown(common)} in "
                f"{sizes[common]:,}, which looks like a typing error.",
                "They count as different levels; recode it if they mean the same.",
            )
        ]
    mixture = numbers_and_labels(column.levels, place)
    return [Doubt("numbers among labels", mixture)] if mixture and not column.declared else []


def misspelt_levels(sizes: Mapping[Any, int]) -> set[Any]:
    """Return the levels that look like a commoner one; `sizes` holds the rows of each."""
    commonest = {plain(level): level for level in sorted(sizes, key=sizes.__getitem__)}
    return (sizes.keys() - commonest.values()) | {rare for rare, _ in _typos(sizes)}


def meant_by(label: Any, known: Iterable[Any]) -> list[Any]:
    """Return the known levels of which a label may be a misspelling."""
    typed = plain(label)

    def alike(meant: str) -> bool:
        same_letters = len(meant) > 2 and meant.isalpha() and set(typed) == set(meant)
        return typed == meant or same_letters or _is_typo(typed, meant)

    return [level for level in known if isinstance(label, str) and alike(plain(level))]


def _typos(sizes: Mapping[Any, int]) -> Iterator[tuple[str, str]]:
    """Yield each rare label that looks like a typo, with the one that was meant."""
    labels = [level for level in sizes if isinstance(level, str)]
    for rare in (label for label in labels if sizes[label] <= RARE):
        for common in labels:
            if sizes[common] >= COMMON * sizes[rare] and _is_typo(plain(rare), plain(common)):
                yield rare, common


def _is_typo(rare: str, common: str) -> bool:
    """Say whether two labels differ only in punctuation, or by a typo in one long word."""
    first, second = (
        re.findall(r"[\d.]*\d|[^\W\d_]+|[+<>]|-(?!\w)", text) for text in (rare, common)
    )
    if "".join(first) == "".join(second):
        return bool(first)
    if len(first) != len(second):
        return False
    (typed, meant), *more = [pair for pair in zip(first, second, strict=True) if pair[0] != pair[1]]
    if more or len(meant) < 4 or not meant.isalpha():  # "site 11" and "grade B" are no typos
        return False
    edits = difflib.SequenceMatcher(None, typed, meant).get_opcodes()
    changed = sum(max(b - a, d - c) for kind, a, b, c, d in edits if kind != "equal")
    return changed == 1 or (changed == 2 and sorted(typed) == sorted(meant))
