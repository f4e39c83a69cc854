"""The covariates as the checks see them: ranks for numbers, indicators for levels."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.design import Design, Rows
from .._types import Array

KNOTS = 32
MAX_LEVELS = 50  # of one factor; the rarer ones are not checked


@dataclass(frozen=True)
class Covariate:
    """One numeric column, or one level of a factor."""

    label: str
    column: Hashable
    level: int | None
    knots: Array
    ranks: Array  # the source's mid-ranks at the knots, from 0 to 1

    def values(self, rows: Rows) -> Array:
        values = rows.columns[self.column]
        return np.asarray(values if self.level is None else values == self.level, dtype=float)


def covariates(design: Design, source: Rows) -> list[Covariate]:
    found = []
    for column in design.columns.values():
        if column.kind == "date":
            continue
        levels: list[Any] = [None]
        if column.levels:
            sizes = np.bincount(source.columns[column.name])
            levels = sorted(np.argsort(-sizes, kind="stable")[:MAX_LEVELS])
        for level in levels:
            label = f"{column.name}" + ("" if level is None else f"[{column.levels[level]}]")
            blank = Covariate(label, column.name, level, np.empty(0), np.empty(0))
            found.append(Covariate(label, column.name, level, *_mid_ranks(blank.values(source))))
    return found


def ranks(of: list[Covariate], rows: Rows) -> Array:
    """Rank against the source alone, so that each block of the target can be done apart."""
    table = np.empty((len(of), len(rows)))
    for line, covariate in zip(table, of, strict=True):
        line[:] = np.interp(covariate.values(rows), covariate.knots, covariate.ranks)
    return table.T


def _mid_ranks(values: Array) -> tuple[Array, Array]:
    ordered = np.sort(values)
    knots = np.unique(ordered[np.linspace(0, len(values) - 1, KNOTS).round().astype(int)])
    below, up_to = (np.searchsorted(ordered, knots, side=side) for side in ("left", "right"))
    return knots, (below + up_to) / (2 * len(values))
