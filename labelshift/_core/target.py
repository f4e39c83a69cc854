"""A target as a fitted source sees it, and the `Problem` that the two make together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._formula.encoding import Rows
from .._formula.given import Given
from .._formula.outcome import Outcome
from .._models.base import Cells, Predictions, WorkingModel
from .._models.kernel import NadarayaWatson
from .._models.learner import FOLDS
from .._models.training import cluster_folds
from .._samples.blocks import Blocks, InMemory, Partitions
from .._samples.target import Target
from .._sampling.design import Amounts, Moments, SamplingDesign, joint_df
from .._types import Array, fields_of
from .source import FittedSource

# Target rows from clusters that the working model was trained on.
#
# A learner can know a cluster again, and so predicts its rows better than the source's held-out
# rows suggest. Such rows are therefore predicted as their cluster was in the source: without it.


@dataclass(frozen=True)
class SharedClusters:
    """Each array has an entry for each of the target's clusters: -1 if the source lacks it."""

    unit: Array  # its code in the source
    fold: Array

    @classmethod
    def of(cls, source: FittedSource, target: SamplingDesign) -> "SharedClusters | None":
        here, there = source.sampling.shared_with(target)
        if not (len(here) and source.knows_its_rows):
            return None
        amounts, folds = source.amounts, np.full(len(source.sampling.labels), -1)
        folds[source.sampling.positions(amounts)] = cluster_folds(source.outcome, amounts, FOLDS)
        unit, fold = np.full((2, len(target.units.labels)), -1)
        unit[target.totals.unit[there]] = source.sampling.totals.unit[here]
        fold[target.totals.unit[there]] = folds[here]
        return cls(unit, fold)

    def predict(
        self, model: WorkingModel, cells: Cells, rows: Rows, amounts: Amounts
    ) -> Predictions:
        if isinstance(model, NadarayaWatson):
            return model.predict_without(cells, rows, self.unit[amounts.unit])
        predictions, fold = model.predict(cells, rows), self.fold[amounts.unit, None]
        if predictions.index.shape[1] == 1:  # a frozen learner, which has no folds
            return predictions
        own = np.take_along_axis(predictions.index, fold, axis=1)
        return replace(predictions, index=np.where(fold >= 0, own, predictions.index))


# A target as a fitted source sees it: predictions, and sums over them.


@dataclass(frozen=True)
class Block:
    """Some rows of a sample, with what they weigh and what the working model makes of them."""

    rows: Rows
    amounts: Amounts
    predictions: Predictions

    def __getitem__(self, part: slice | Array) -> "Block":
        return Block(self.rows[part], self.amounts[part], self.predictions[part])

    @property
    def lines(self) -> tuple[Predictions, Amounts]:
        """The predictions alone, with rows that share one added up."""
        if not self.predictions.countable:
            return self.predictions, self.amounts
        index, amounts = self.amounts.merged(self.predictions.index[:, 0])
        return replace(self.predictions, index=index[:, None]), amounts


@dataclass(frozen=True)
class Predictor:
    """The part of a fitted source that predicts, which is all that a worker needs."""

    model: WorkingModel
    cells: Cells
    exact: bool
    given: Given | None
    shared: SharedClusters | None = None

    @classmethod
    def of(cls, source: FittedSource) -> "Predictor":
        return cls(source.model, source.cells, source.literal, source.given)

    def __call__(self, weighted: tuple[Rows, Amounts]) -> Block:
        rows, amounts = weighted
        if self.shared is None:
            return Block(rows, amounts, self.predict(rows))
        predictions = self.shared.predict(self.model, self.cells, rows, amounts)
        return Block(rows, amounts, self._with_given(predictions, rows))

    def predict(self, rows: Rows) -> Predictions:
        return self._with_given(self.model.predict(self.cells, rows, self.exact), rows)

    def _with_given(self, predictions: Predictions, rows: Rows) -> Predictions:
        return replace(predictions, given=self.given(rows.matrix)) if self.given else predictions


@dataclass(frozen=True)
class PredictedTarget(Target):
    """The target, with the working model's predictions of its rows."""

    blocks: Blocks  # of Block
    lines: Blocks  # of (Predictions, Amounts): all that a solver reads

    @classmethod
    def of(cls, target: Target, source: FittedSource) -> "PredictedTarget":
        if isinstance(target.encoded, Partitions):  # which are encoded and predicted at each use
            guarded = replace(target.encoded, guard=source.require_unchanged)
            target = replace(target, encoded=guarded)
        shared = SharedClusters.of(source, target.sampling)
        blocks = target.encoded.map(replace(Predictor.of(source), shared=shared))
        lines = blocks.map(_lines)
        if source.held_out.countable and source.model.parametric:  # one model, one small table
            lines = InMemory(joined(lines.total(_listed)))
        return cls(**fields_of(target, Target), blocks=blocks, lines=lines)

    def moments(self, features: Callable[[Predictions], Array]) -> Moments:
        return self.sampling.moments(self.lines.total(partial(_sums, self.sampling, features)))


def joined(parts: list[tuple[Predictions, Amounts]]) -> tuple[Predictions, Amounts]:
    """Stack the lines of several blocks."""
    predictions, amounts = parts[0]
    if len(parts) > 1:
        predictions = Predictions.stacked([each for each, _ in parts])
        amounts = Amounts.stacked([each for _, each in parts])
    if not predictions.countable:
        return predictions, amounts
    index, amounts = amounts.merged(predictions.index[:, 0])
    return replace(predictions, index=index[:, None]), amounts


def _lines(block: Block) -> tuple[Predictions, Amounts]:
    return block.lines


def _listed(lines: Any) -> list[Any]:
    return [lines]


def _sums(sampling: SamplingDesign, features: Any, lines: tuple[Predictions, Amounts]) -> Any:
    return sampling.sums(lines[1], features(lines[0]))


# What a solver is given: a fitted source, joined to one target.


@dataclass(frozen=True)
class Problem:
    source: FittedSource
    target: PredictedTarget

    @property
    def outcome(self) -> Outcome:
        return self.source.outcome

    @property
    def cells(self) -> Cells:
        return self.source.cells

    @property
    def sizes(self) -> tuple[float, float]:
        """The effective n1 and n0."""
        return self.source.sampling.effective_size, self.target.sampling.effective_size

    def denominator(self, ratio: Array) -> Array:
        """Return rho^2 + c rho, where c = n1 / n0."""
        n1, n0 = self.sizes
        return np.asarray(ratio**2 + n1 / n0 * ratio)

    def between_samples(self, source_scores: Array, target_scores: Array) -> Array:
        """Return the covariance that comes from clusters which both samples have."""
        return self.source.sampling.covariance_with(
            self.target.sampling, source_scores, target_scores
        )

    def df(self, from_source: Array, from_target: Array) -> float:
        """Return the degrees of freedom of variances with these two parts."""
        first, second = self.source.sampling, self.target.sampling
        df = joint_df((from_source, first.df), (from_target, second.df))
        return min(df, first.df_with(second))

    @cached_property
    def shared_clusters(self) -> int:
        """The number of clusters that both samples have."""
        return len(self.source.sampling.shared_with(self.target.sampling)[0])
