"""The differences between the rows of a table, like with like, and Holm's p-values for them."""

import math
import re
from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from statsmodels.stats.multitest import multipletests

from .._errors import LabelShiftError, shown
from .._estimands.inference import Inference
from .._estimands.stacking import Stack
from .._types import Array
from .combine import titled
from .names import Names, printed
from .parse import Restrictions
from .test import contrast

MAX_PAIRS = 5000  # those of 100 rows; their covariance takes 200 MB

NOTE = "Each interval and p-value is for its own pair. tidy() has Holm's p-values, for all at once."


def like_rows(inference: Inference) -> list[list[int]]:
    """Return the rows of each class, quantile or term of a table by groups, or else all the rows.

    There is more than one list just if each name ends in its class, quantile or term.
    """
    rows, size = list(range(len(inference.names))), 1
    if isinstance(inference, Stack) and len(inference.index_names) > 1:
        size = len({name[-1] for name in inference.names})
        size = size if all(len(part.rows) == size for part in inference.parts) else 1
    return [rows[first::size] for first in range(size)]


def groups_of(inference: Inference) -> list[Any]:
    """Return the group of each row in a list of `like_rows`: its name, less the end they share."""
    names = [inference.names[row] for row in like_rows(inference)[0]]
    if len(inference.index_names) < 2 or len({name[-1] for name in names}) > 1:
        return names
    return [name[:-1] if len(name) > 2 else name[0] for name in names]


def differences(inference: Inference, reference: Any) -> Inference:
    """Estimate each row less each earlier one, or less the reference."""
    alike, first = like_rows(inference), None
    size = len(alike[0])
    if size < 2:
        raise LabelShiftError(
            f"pairwise() needs two rows to compare, and {shown(printed(inference.names[0]))} has "
            "none like it. Ask for more, as with by() or quantile([0.25, 0.75])."
        )
    if reference is not None:
        alike, first = _from_reference(inference, alike, reference)
    total = len(alike) * (math.comb(size, 2) if first is None else size - 1)
    if total > MAX_PAIRS:
        raise LabelShiftError(
            f"There are {total:,} pairs, and the limit is {MAX_PAIRS:,}, since their covariance "
            f"grows with their square. {'Give reference=, or name' if first is None else 'Name'} "
            "the pairs that you need in contrast()."
        )
    if first is None:
        pairs = [pair for rows in alike for pair in combinations(rows, 2)]
    else:
        pairs = [(rows[first], row) for rows in alike for row in rows if row != rows[first]]

    weights, labels = np.zeros((total, len(inference.names))), list(map(_operand, inference.names))
    np.put_along_axis(weights, np.array(pairs), [-1, 1], axis=1)
    names = [f"{labels[row]} - {labels[less]}" for less, row in pairs]
    found = contrast(inference, Restrictions.linear(weights, names))
    return replace(found, title=titled("Differences in", inference), notes=(NOTE,))


def _from_reference(
    inference: Inference, alike: list[list[int]], reference: Any
) -> tuple[list[list[int]], int]:
    """Return the lists of rows that a group, or a single row, is in, and its place in them."""
    if not isinstance(reference, Hashable):
        raise LabelShiftError(f"reference must name one row or group, not {shown(reference)}.")
    groups, rows = Names(groups_of(inference)), Names(inference.names)
    if reference in groups or reference not in rows:
        return alike, groups.position(reference)
    group, kind = divmod(rows.position(reference), len(alike))
    return [alike[kind]], group


def _operand(name: Any) -> str:
    """Put a name in brackets if it would run into the minus sign."""
    text = printed(name)
    return f"({text})" if re.search(r"^[-+]| [-+] ", text) else text


def holm(pvalues: Array) -> Array:
    """Adjust the p-values that there are. A pair that has none does not count."""
    adjusted, tested = np.full(len(pvalues), np.nan), ~np.isnan(pvalues)
    if tested.any():
        adjusted[tested] = multipletests(pvalues[tested], method="holm")[1]
    return adjusted
