"""The basis of log rho: a solver finds coefficients, and the basis makes them a value per row."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._inputs.outcome import Outcome
from .._models.base import Cells
from .._models.cells import interpolation
from .._types import Array


@dataclass(frozen=True)
class Basis:
    at_rows: sparse.csr_array  # H: a column for each cell, between which it interpolates
    pairs: Array | None  # for each of its entries, the column and the row's line as one code

    @classmethod
    def of(cls, outcome: Outcome, cells: Cells, line_of_row: Array | None) -> "Basis":
        at_rows = interpolation(outcome.scores, cells.scores)[outcome.codes]
        if line_of_row is None:
            return cls(at_rows, None)
        lines = np.repeat(line_of_row, np.diff(at_rows.indptr))
        return cls(at_rows, lines * at_rows.shape[1] + at_rows.indices)

    def loadings(self, row_weights: Array) -> sparse.csr_array:
        """Return H with each row times its weight."""
        plain = self.at_rows
        data = plain.data * np.repeat(row_weights, np.diff(plain.indptr))
        return sparse.csr_array((data, plain.indices, plain.indptr), plain.shape)

    def effects(self, row_weights: Array, values: Array) -> Array:
        """Return how the weighted sums of values, given by line, rise with each coefficient."""
        loadings = self.loadings(row_weights)
        if self.pairs is None:
            return np.asarray(loadings.T @ values).T
        shape = len(values), loadings.shape[1]
        by_line = np.bincount(self.pairs, loadings.data, shape[0] * shape[1]).reshape(shape)
        return np.asarray(values.T @ by_line)
