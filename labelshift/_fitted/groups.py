"""A target split into groups, each a target of its own, in passes that do not grow with them."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, shown
from .._inputs.blocks import InMemory
from .._inputs.sample import Plan
from .._inputs.tally import Tally
from .._sampling.design import SamplingDesign
from .._types import Array
from .target import Block, PredictedTarget, joined


@dataclass(frozen=True)
class Grouping:
    """The groups that some columns make of a target's rows, in sorted order."""

    columns: list[Hashable]
    keys: pd.Index  # with the names that the result shows
    rows: Array  # in each group, whether they are used or not
    ungrouped: int  # rows in which one of the columns is missing

    @classmethod
    def of(cls, target: PredictedTarget, names: dict[Hashable, Hashable]) -> "Grouping":
        """`names` has the columns to group by, each with the name to show for it."""
        columns = list(names)
        parts, sizes, everyone = target.sample.raw.total(
            partial(_sizes, columns, target.sample.plan)
        )
        codes, keys = distinct(pd.concat([part for part in parts if len(part)] or parts))
        rows = np.bincount(codes, np.concatenate(sizes), len(keys)).astype(int)
        levels = [
            pd.Index(keys[column][rows > 0], name=names[column], tupleize_cols=False)
            for column in columns
        ]
        index = pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0]
        return cls(columns, index, rows[rows > 0], round(everyone - rows.sum()))

    @cached_property
    def tuples(self) -> list[tuple[Any, ...]]:
        return [key if self.columns[1:] else (key,) for key in self.keys.tolist()]

    def codes(self, frame: pd.DataFrame) -> Array:
        """Return each row's group, or -1."""
        codes, keys = distinct(frame[self.columns])
        known = {key: group for group, key in enumerate(self.tuples)}
        groups = [known.get(key, -1) for key in keys.itertuples(index=False, name=None)]
        return np.asarray(np.array([*groups, -1])[codes])

    def has(self, group: int, frame: pd.DataFrame) -> Array:
        """Mark the rows of one group."""
        return np.asarray(self.codes(frame) == group)

    def parts(self, block: Block) -> Iterator[tuple[int, Block]]:
        """Yield each group that the block has, with its rows."""
        codes = self.codes(block.rows.frame)
        order = np.argsort(codes, kind="stable")
        ordered, edges = block[order], np.searchsorted(codes[order], np.arange(len(self.keys) + 1))
        for group in np.flatnonzero(np.diff(edges)):
            yield int(group), ordered[edges[group] : edges[group + 1]]

    def targets(self, whole: PredictedTarget) -> dict[int, PredictedTarget]:
        """Return the groups that have rows to use. Of a Dask target, only predictions are kept."""
        found = {}
        if isinstance(whole.blocks, InMemory):
            for group, block in self.parts(whole.blocks.block):
                target = self._target(whole, group, block.lines)
                sample = replace(target.sample, blocks=InMemory((block.rows, block.masses)))
                found[group] = replace(target, sample=sample, blocks=InMemory(block))
            return found
        pieces: dict[int, list[Any]] = {}
        for group, lines in whole.blocks.total(self._lines):
            pieces.setdefault(group, []).append(lines)
        for group in sorted(pieces):
            target = self._target(whole, group, joined(pieces[group]))
            found[group] = replace(target, blocks=whole.blocks.map(partial(self._only, group)))
        return found

    def totals(
        self, whole: PredictedTarget, groups: dict[int, PredictedTarget], functions: dict[int, Any]
    ) -> dict[int, Any]:
        """Add up a function of its own over each group's rows, in one pass."""
        if isinstance(whole.blocks, InMemory):
            return {group: groups[group].blocks.total(each) for group, each in functions.items()}
        return dict(whole.blocks.total(partial(self._each, functions)))

    def _target(self, whole: PredictedTarget, group: int, lines: Any) -> PredictedTarget:
        sampling = SamplingDesign.of(whole.sampling.units, lines[1])
        unused = int(self.rows[group]) - sampling.rows
        tally: Tally = replace(whole.sample.tally, kept=sampling.rows, dropped=unused, weightless=0)
        sample = replace(whole.sample, sampling=sampling, tally=tally, warnings=[])
        return PredictedTarget(sample, whole.blocks, InMemory(lines))

    def _lines(self, block: Block) -> list[tuple[int, Any]]:
        return [(group, part.lines) for group, part in self.parts(block)]

    def _only(self, group: int, block: Block) -> Block | None:
        rows = np.flatnonzero(self.has(group, block.rows.frame))
        return block[rows] if len(rows) else None

    def _each(self, functions: dict[int, Callable[[Block], Any]], block: Block) -> dict[int, Any]:
        return {g: functions[g](part) for g, part in self.parts(block) if g in functions}


def distinct(labels: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """Return each row's position among the distinct rows, or -1 if it has a gap, and those rows.

    They are sorted. pandas' indexes would take a tuple for levels, and an interval for its points.
    """
    codes = np.zeros(len(labels), dtype=np.int64)
    for _, column in labels.items():
        try:
            own, values = pd.factorize(column, sort=True)
        except TypeError:  # labels that have no order
            own, values = pd.factorize(column)
        known = (codes >= 0) & (own >= 0)
        codes[known] = pd.factorize((codes * len(values) + own)[known], sort=True)[0]
        codes[~known] = -1
    examples = np.zeros(codes.max(initial=-1) + 1, dtype=int)
    examples[codes[codes >= 0]] = np.flatnonzero(codes >= 0)
    return codes, labels.iloc[examples]


def _sizes(
    columns: list[Hashable], plan: Plan, frame: pd.DataFrame
) -> tuple[list[pd.DataFrame], list[Array], float]:
    rows, weights = plan.sizes(frame, "target")
    counted = rows * (weights > 0)
    try:
        codes, keys = distinct(frame[columns])
    except TypeError as error:
        raise LabelShiftError(
            f"The target cannot be grouped by {shown(columns)}: each cell must be one label."
        ) from error
    return [keys], [np.bincount(codes + 1, counted, len(keys) + 1)[1:]], float(counted.sum())
