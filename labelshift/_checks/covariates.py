"""The covariates as the checks see them: ranks for numbers, indicators for levels."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from .._inputs.columns import Column
from .._inputs.design import Rows
from .._sampling.sums import quantiles
from .._types import Array

BINS = 1024
GAP = -1  # the level of a missing value
MAX_LEVELS = 50  # of one factor; the rarer ones are not checked


@dataclass(frozen=True)
class Covariate:
    """A numeric column, a factor's level or a column's gaps, and how the source has it."""

    label: str
    column: Hashable
    level: int | None
    limits: tuple[float, float] = (0.0, 0.0)
    median: float = 0.0
    scale: float = 1.0
    mid_ranks: Array = field(default_factory=lambda: np.empty(0))  # of each bin, from 0 to 1

    def values(self, rows: Rows) -> Array:
        """Return a number for each row; a gap counts as the median, and has its own covariate."""
        values = self._with_gaps(rows)
        gaps = np.isnan(values)
        return np.where(gaps, self.median, values) if gaps.any() else values

    def _with_gaps(self, rows: Rows) -> Array:
        values = rows.columns[self.column]
        if self.level is not None:
            values = _gaps(values) if self.level == GAP else values == self.level
        return np.asarray(values, dtype=float)

    def bins(self, values: Array) -> Array:
        """Bin finely near the median and coarsely in the tails: far quicker than searching."""
        distance = values - self.median
        distance /= np.abs(distance) + self.scale
        return (distance * (BINS / 2) + (BINS + 1) / 2).astype(np.intp)

    def learn(self, source: Rows, weights: Array) -> "Covariate":
        values = self._with_gaps(source)
        seen = ~np.isnan(values)
        values, own = (values, weights) if seen.all() else (values[seen], weights[seen])
        lower, median, upper = quantiles(values, own, np.array([0.25, 0.5, 0.75]))
        # An irrational scale keeps evenly spaced values off the bins' edges.
        scale = (
            (upper - lower or np.average(np.abs(values - median), weights=own) or 1.0) * np.pi / 3
        )
        limits = (0.0, 1.0) if self.level == GAP else (values.min(), values.max())
        known = replace(self, limits=limits, median=median, scale=scale)
        shares = np.bincount(known.bins(known.values(source)), weights, BINS + 1) / weights.sum()
        return replace(known, mid_ranks=np.cumsum(shares) - shares / 2)


def covariates(
    columns: Iterable[Column], source: Rows, weights: Array, patchy: Collection[Hashable] = ()
) -> list[Covariate]:
    """A column's gaps are a covariate if the source has any, or if it is `patchy` in the target."""
    found = []
    for column in columns:
        if column.kind == "date":
            continue
        gaps = _gaps(source.columns[column.name])
        if column.levels:
            sizes = np.bincount(source.columns[column.name][~gaps], weights[~gaps])
            for level in sorted(np.argsort(-sizes, kind="stable")[:MAX_LEVELS]):
                found.append(
                    Covariate(f"{column.name}[{column.levels[level]}]", column.name, level)
                )
        elif not gaps.all():
            label = f"length of {column.name}" if column.kind == "text" else str(column.name)
            found.append(Covariate(label, column.name, None))
        if gaps.any() or column.name in patchy:
            found.append(Covariate(f"{column.name} is missing", column.name, GAP))
    return [covariate.learn(source, weights) for covariate in found]


def with_gaps(rows: Rows, names: Iterable[Hashable]) -> frozenset[Hashable]:
    """Return those of some columns that have a gap."""
    return frozenset(name for name in names if _gaps(rows.columns[name]).any())


def _gaps(values: Array) -> Array:
    return np.asarray(values == GAP if values.dtype.kind == "i" else np.isnan(values))


def ranks(of: list[Covariate], rows: Rows) -> Array:
    """Rank against the source alone, so that each block of the target can be done apart."""
    table = np.empty((len(of), len(rows)))
    for line, covariate in zip(table, of, strict=True):
        line[:] = covariate.mid_ranks.take(covariate.bins(covariate.values(rows)))
    return table.T
