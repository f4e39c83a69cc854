"""Warnings about the levels of a factor: twins, typing slips, and numbers among labels."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from .._errors import count, plain, shown
from .._types import Array
from .columns import Column, numbers_and_labels

RARE = 5  # a slip is in no more rows than this,
COMMON = 30  # and the level that was meant is this many times as common


def twins(labels: Iterable[object], place: str) -> list[str]:
    """Warn, once, of distinct labels that differ only in case or spacing."""
    seen: dict[str, object] = {}
    for label in labels:
        twin = seen.setdefault(plain(label), label)
        if twin is not label:
            return [
                f"{place} has both {shown(twin)} and {shown(label)}, which count as different "
                "levels. Recode them if they mean the same."
            ]
    return []


def doubts(column: Column, rows: Array) -> list[str]:
    """Return the first doubt about a source column; `rows` counts each of its levels."""
    place = f"Column {shown(column.name)} of the source"
    if found := twins(column.levels, place):
        return found
    sizes = dict(zip(column.levels, rows, strict=True))
    for rare, common in _slips(sizes):
        return [
            f"{place} has {shown(rare)} in {count(sizes[rare])} beside {shown(common)} in "
            f"{sizes[common]:,}, which looks like a typing slip. They count as different "
            "levels; recode it if they mean the same."
        ]
    mixture = numbers_and_labels(column.levels, place)
    return [mixture] if mixture and not column.declared else []


def misspelt(sizes: Mapping[Any, int]) -> set[Any]:
    """Return the levels that look like a commoner one; `sizes` holds the rows of each."""
    commonest = {plain(level): level for level in sorted(sizes, key=sizes.__getitem__)}
    return (sizes.keys() - commonest.values()) | {rare for rare, _ in _slips(sizes)}


def _slips(sizes: Mapping[Any, int]) -> Iterator[tuple[str, str]]:
    """Yield each rare label that looks like a typing slip, with the one that was meant."""
    labels = [level for level in sizes if isinstance(level, str)]
    for rare in (label for label in labels if sizes[label] <= RARE):
        for common in labels:
            if sizes[common] >= COMMON * sizes[rare] and _is_slip(plain(rare), plain(common)):
                yield rare, common


def _is_slip(rare: str, common: str) -> bool:
    """Say whether two labels differ only in punctuation, or by a slip in one long word."""
    first, second = (
        re.findall(r"[\d.]*\d|[^\W\d_]+|[+<>]|-(?!\w)", text) for text in (rare, common)
    )
    if "".join(first) == "".join(second):
        return bool(first)
    if len(first) != len(second):
        return False
    (typed, meant), *more = [pair for pair in zip(first, second, strict=True) if pair[0] != pair[1]]
    if more or len(meant) < 4 or not meant.isalpha():  # "site 11" and "grade B" are no slips
        return False
    edits = difflib.SequenceMatcher(None, typed, meant).get_opcodes()
    changed = sum(max(b - a, d - c) for kind, a, b, c, d in edits if kind != "equal")
    return changed == 1 or (changed == 2 and sorted(typed) == sorted(meant))
