"""A target split into groups, each a target of its own, in passes that do not grow with them."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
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
    keys: pd.Index
    rows: Array  # in each group, whether they are used or not
    ungrouped: int  # rows in which one of the columns is missing

    @classmethod
    def of(cls, target: PredictedTarget, columns: list[Hashable]) -> "Grouping":
        parts, everyone = target.sample.raw.total(partial(_sizes, columns, target.sample.plan))
        levels = list(range(len(columns)))
        sizes = pd.concat(parts).groupby(level=levels if levels[1:] else 0, observed=True).sum()
        sizes = sizes[sizes > 0]
        return cls(
            columns, sizes.index, sizes.to_numpy().astype(int), round(everyone - sizes.sum())
        )

    @property
    def tuples(self) -> list[tuple[Any, ...]]:
        return [key if self.columns[1:] else (key,) for key in self.keys.tolist()]

    def codes(self, frame: pd.DataFrame) -> Array:
        """Return each row's group, or -1."""
        columns = frame[self.columns]
        found = pd.MultiIndex.from_frame(columns) if self.columns[1:] else columns.iloc[:, 0]
        return np.asarray(self.keys.get_indexer(found))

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
        rows = np.flatnonzero(self.codes(block.rows.frame) == group)
        return block[rows] if len(rows) else None

    def _each(self, functions: dict[int, Callable[[Block], Any]], block: Block) -> dict[int, Any]:
        return {g: functions[g](part) for g, part in self.parts(block) if g in functions}


def _sizes(
    columns: list[Hashable], plan: Plan, frame: pd.DataFrame
) -> tuple[list[pd.Series], float]:
    rows, weights = plan.sizes(frame, "target")
    counted = pd.Series(rows * (weights > 0))
    try:
        by = [frame[name].reset_index(drop=True) for name in columns]
        return [counted.groupby(by, observed=True).sum()], float(counted.sum())
    except TypeError as error:
        raise LabelShiftError(
            f"The target cannot be grouped by {shown(columns)}: each cell must be one label."
        ) from error
