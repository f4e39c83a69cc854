"""Working models in which X acts on Y through one number, the index."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._inputs.design import Rows
from .._sampling.sums import quantiles
from .._types import Array
from .base import Cells, Predictions

GRID_STEPS = 512


@dataclass(frozen=True)
class IndexModel:
    """A distribution for each value of the index.

    Rounding the index to a fine grid gives another working model, just as valid, whose
    probabilities fit in one small table however many rows there are.
    """

    label: str
    parametric: bool
    index: Callable[[Rows], Array]  # a column for each cross-fitted model
    distribution: Callable[[Array], Any]
    on_scores: bool  # the distribution is of the outcome's normal scores
    fitted: Array  # the index of the source rows
    held_out: Array
    grid: Array
    # The probabilities at the grid, for each set of cells.
    tables: dict[bytes, Array] = field(default_factory=dict, kw_only=True)

    def predict(self, cells: Cells, rows: Rows, exact: bool = False) -> Predictions:
        return self._look_up(cells, self.index(rows), exact)

    def predict_source(self, cells: Cells, held_out: bool, exact: bool = False) -> Predictions:
        return self._look_up(cells, (self.held_out if held_out else self.fitted)[:, None], exact)

    def _look_up(self, cells: Cells, index: Array, exact: bool) -> Predictions:
        def table(values: Array) -> Array:
            return cells.probabilities(self.distribution(values), self.on_scores)

        if exact:
            return Predictions.per_row(*map(table, index.T))
        steps = (index - self.grid[0]) / (self.grid[1] - self.grid[0])
        lines = np.rint(np.clip(steps, 0, GRID_STEPS)).astype(np.intp)
        if (key := cells.key) not in self.tables:
            self.tables[key] = table(self.grid)
        return Predictions(self.tables[key], lines, shared=True)


def index_grid(index: Array, weights: Array) -> Array:
    """Span the source's index with room on both sides, unmoved by a few wild rows."""
    low, high = quantiles(index, weights, np.array([0.001, 0.999]))
    if not high - low > 1e-9 * max(abs(low), abs(high), 1e-9):
        low, high = min(index.min(), low - 1), max(index.max(), high + 1)
    room = (high - low) / np.pi  # irrational, so that evenly spaced values never lie on an edge
    return np.linspace(low - room, high + room, GRID_STEPS + 1)
