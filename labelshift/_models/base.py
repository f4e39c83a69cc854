"""What a working model is: cells of the outcome in, their probabilities out."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._inputs.design import Rows
from .._inputs.source import Source
from .._types import Array


@dataclass(frozen=True)
class Cells:
    """A partition of the outcome's range. The first and the last cell take the tails."""

    points: Array  # one outcome in each cell: the paper's nodes t
    edges: Array  # between neighbouring cells
    scores: Array  # the points, as normal scores
    score_edges: Array
    members: Array  # the cell of each source row
    widths: Array | None = None  # if set, use density times width, as the paper does

    def __len__(self) -> int:
        return len(self.points)

    @property
    def key(self) -> bytes:
        """The same for cells that give the same probabilities."""
        parts = self.points, self.edges, self.score_edges, self.widths
        return b"".join(part.tobytes() for part in parts if part is not None)

    def probabilities(self, distribution: Any, on_scores: bool = False) -> Array:
        """Lay a frozen SciPy distribution with one entry per row over the cells."""
        if self.widths is not None and hasattr(distribution, "pdf") and not on_scores:
            return np.asarray(distribution.pdf(self.points[:, None]).T * self.widths)
        below = distribution.cdf((self.score_edges if on_scores else self.edges)[:, None]).T
        return np.maximum(np.diff(below, prepend=0.0, append=1.0), 0.0)


@dataclass(frozen=True)
class Predictions:
    """Cell probabilities of some rows: row i has `table[index[i, m]]` under model m.

    There are several models when a learner was cross-fitted. `shared` says that every
    block of rows gets the same small table, so that counting its lines is enough.
    """

    table: Array
    index: Array
    shared: bool = False
    strata: Array | None = None  # each row's values of the terms after the bar, as a basis

    @classmethod
    def per_row(cls, *tables: Array) -> "Predictions":
        index = np.arange(len(tables) * len(tables[0])).reshape(len(tables), -1).T
        return cls(np.concatenate(tables), index)

    @classmethod
    def stacked(cls, parts: list["Predictions"]) -> "Predictions":
        """Join the predictions of several blocks of rows."""
        first = parts[0]
        strata = None if first.strata is None else np.concatenate([part.strata for part in parts])
        if first.shared:
            return cls(first.table, np.concatenate([part.index for part in parts]), True, strata)
        starts = np.cumsum([0, *(len(part.table) for part in parts)])
        index = np.concatenate([part.index + s for part, s in zip(parts, starts, strict=False)])
        return cls(np.concatenate([part.table for part in parts]), index, False, strata)

    def rows(self, values: Array) -> Array:
        """Carry values from the table's lines to the rows, averaged over the models."""
        if self.index.shape[1] == 1:
            return values.take(self.index[:, 0], axis=0)
        return np.asarray(sum(values[lines] for lines in self.index.T) / self.index.shape[1])

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, part: slice | Array) -> "Predictions":
        index, strata = self.index[part], None if self.strata is None else self.strata[part]
        if self.shared:
            return Predictions(self.table, index, True, strata)
        return replace(
            Predictions.per_row(*(self.table[lines] for lines in index.T)), strata=strata
        )

    @property
    def countable(self) -> bool:
        """Whether a row is known by one line of the shared table, and by nothing else."""
        return self.shared and self.index.shape[1] == 1 and self.strata is None


class WorkingModel(Protocol):
    """A fitted model of Y given X: the paper's E*(. | x)."""

    @property
    def label(self) -> str:
        """The model in a few words."""

    @property
    def parametric(self) -> bool:
        """Whether the estimator is the doubly flexible one, or the singly flexible one."""

    def predict(self, cells: Cells, rows: Rows, exact: bool = False) -> Predictions:
        """Predict any rows. Unless `exact`, similar rows may share a line of the table."""

    def predict_source(self, cells: Cells, held_out: bool, exact: bool = False) -> Predictions:
        """Predict the source; if `held_out`, no row by a model that saw its outcome."""

    def fitted_model(self, source: Source) -> Any:
        """Return what `fit.working_model` shows, which the user may edit freely.

        It is given the source again, so that a model travels to Dask's workers without it.
        """
