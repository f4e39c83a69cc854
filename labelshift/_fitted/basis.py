"""The basis of log rho: a solver finds coefficients, and the basis makes them a value per row."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._errors import LabelShiftError
from .._inputs.outcome import Outcome
from .._inputs.strata import products
from .._models.base import Cells
from .._models.cells import interpolation
from .._types import Array

CURVATURE = 0.3  # the size of a stratum's own curvature, against that of its own slope
MAX_COEFFICIENTS = 800


@dataclass(frozen=True)
class Basis:
    at_rows: sparse.csr_array  # H: a column for each cell, between which it interpolates
    pairs: Array | None  # for each of its entries, the column and the row's line as one code
    shapes: Array  # the functions of y that may differ between strata, at the cells
    strata: int = 0  # the columns of Z
    rank: int = 0  # and how many of them are independent

    @classmethod
    def of(
        cls, outcome: Outcome, cells: Cells, line_of_row: Array | None, strata: Array | None
    ) -> "Basis":
        """With strata, log rho = g(y) + h(z) + sum_j z_j g_j(y), with the columns in that order."""
        t = cells.scores
        at_rows = interpolation(outcome.scores, t)[outcome.codes]
        shapes = (
            linalg.helmert(len(t)).T if outcome.categorical else np.c_[t, CURVATURE * (t**2 - 1)]
        )
        if strata is not None:
            size = strata.shape[1] * (1 + shapes.shape[1])
            if size > MAX_COEFFICIENTS:
                raise LabelShiftError(
                    f"The terms after the bar give rho {size:,} coefficients, and the limit is "
                    f"{MAX_COEFFICIENTS:,}. Merge levels or classes, or fit the strata apart."
                )
            wider = sparse.hstack([at_rows, sparse.csr_array(by_strata(at_rows, strata, shapes))])
            rank = int(np.linalg.matrix_rank(strata.T @ strata, 1e-9 * len(strata)))
            return cls(wider.tocsr(), None, shapes, strata.shape[1], rank)
        if line_of_row is None:
            return cls(at_rows, None, shapes)
        lines = np.repeat(line_of_row, np.diff(at_rows.indptr))
        return cls(at_rows, lines * at_rows.shape[1] + at_rows.indices, shapes)

    @property
    def size(self) -> int:
        return int(self.at_rows.shape[1])

    def tilt(self, coefficients: Array) -> Array | None:
        """Return the matrix that takes Z to the change of log rho at each cell; None without Z."""
        if not self.strata:
            return None
        own, crossed = np.split(coefficients[len(self.shapes) :], [self.strata])
        return np.asarray(own[:, None] + crossed.reshape(self.strata, -1) @ self.shapes.T)

    def loadings(self, row_weights: Array) -> sparse.csr_array:
        """Return H with each row times its weight."""
        plain = self.at_rows
        return sparse.csr_array(
            (self._entries(row_weights), plain.indices, plain.indptr), plain.shape
        )

    def effects(self, row_weights: Array, values: Array) -> Array:
        """Return how the weighted sums of values, given by line, rise with each coefficient."""
        if self.pairs is None:
            return np.asarray(self.loadings(row_weights).T @ values).T
        by_line = np.bincount(self.pairs, self._entries(row_weights), len(values) * self.size)
        return np.asarray(values.T @ by_line.reshape(len(values), self.size))

    def _entries(self, row_weights: Array) -> Array:
        return np.asarray(self.at_rows.data * row_weights.take(self._row_of_entry))

    @cached_property
    def _row_of_entry(self) -> Array:
        return np.repeat(np.arange(self.at_rows.shape[0]), np.diff(self.at_rows.indptr))


def by_strata(of_outcome: Any, strata: Array, shapes: Array) -> Array:
    """Return the columns for h(z) and the g_j(y), given those for g(y)."""
    return np.asarray(np.c_[strata, products(strata, of_outcome @ shapes)])
