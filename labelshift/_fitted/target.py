"""A target as a fitted source sees it: predictions, and sums over them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from .._inputs.blocks import Blocks, InMemory
from .._inputs.design import Rows
from .._inputs.strata import Strata
from .._inputs.target import Target
from .._models.base import Cells, Predictions, WorkingModel
from .._sampling.design import Masses, Moments, SamplingDesign
from .._types import Array
from .shared import SharedClusters
from .source import FittedSource


@dataclass(frozen=True)
class Block:
    """Some rows of a sample, with what they weigh and what the working model makes of them."""

    rows: Rows
    masses: Masses
    predictions: Predictions

    def __getitem__(self, part: slice | Array) -> "Block":
        return Block(self.rows[part], self.masses[part], self.predictions[part])

    @property
    def lines(self) -> tuple[Predictions, Masses]:
        """The predictions alone, with rows that share one added up."""
        if not self.predictions.countable:
            return self.predictions, self.masses
        index, masses = self.masses.merged(self.predictions.index[:, 0])
        return replace(self.predictions, index=index[:, None]), masses


@dataclass(frozen=True)
class Predictor:
    """The part of a fitted source that predicts, which is all that a worker needs."""

    model: WorkingModel
    cells: Cells
    exact: bool
    strata: Strata | None
    shared: SharedClusters | None = None

    @classmethod
    def of(cls, source: FittedSource) -> "Predictor":
        return cls(source.model, source.cells, source.literal, source.sample.strata)

    def __call__(self, weighted: tuple[Rows, Masses]) -> Block:
        rows, masses = weighted
        if self.shared is None:
            return Block(rows, masses, self.predict(rows))
        predictions = self.shared.predict(self.model, self.cells, rows, masses)
        return Block(rows, masses, self._with_strata(predictions, rows))

    def predict(self, rows: Rows) -> Predictions:
        return self._with_strata(self.model.predict(self.cells, rows, self.exact), rows)

    def _with_strata(self, predictions: Predictions, rows: Rows) -> Predictions:
        return replace(predictions, strata=self.strata(rows.matrix)) if self.strata else predictions


@dataclass(frozen=True)
class PredictedTarget:
    sample: Target
    blocks: Blocks  # of Block
    lines: Blocks  # of (Predictions, Masses): all that a solver reads

    @classmethod
    def of(cls, sample: Target, source: FittedSource) -> "PredictedTarget":
        shared = SharedClusters.of(source, sample.sampling)
        blocks = sample.blocks.map(replace(Predictor.of(source), shared=shared))
        lines = blocks.map(_lines)
        if source.held_out.countable and source.model.parametric:  # one model, one small table
            lines = InMemory(joined(lines.total(_listed)))
        return cls(sample, blocks, lines)

    @property
    def sampling(self) -> SamplingDesign:
        return self.sample.sampling

    def moments(self, features: Callable[[Predictions], Array]) -> Moments:
        return self.sampling.moments(self.lines.total(partial(_sums, self.sampling, features)))


def joined(parts: list[tuple[Predictions, Masses]]) -> tuple[Predictions, Masses]:
    """Stack the lines of several blocks."""
    predictions, masses = parts[0]
    if len(parts) > 1:
        predictions = Predictions.stacked([each for each, _ in parts])
        masses = Masses.stacked([each for _, each in parts])
    if not predictions.countable:
        return predictions, masses
    index, masses = masses.merged(predictions.index[:, 0])
    return replace(predictions, index=index[:, None]), masses


def _lines(block: Block) -> tuple[Predictions, Masses]:
    return block.lines


def _listed(lines: Any) -> list[Any]:
    return [lines]


def _sums(sampling: SamplingDesign, features: Any, lines: tuple[Predictions, Masses]) -> Any:
    return sampling.sums(lines[1], features(lines[0]))
