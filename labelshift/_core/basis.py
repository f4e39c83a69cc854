"""The basis of log rho: a solver finds coefficients, and the basis turns them into values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._errors import LabelShiftError
from .._formula.given import products
from .._formula.outcome import Outcome
from .._models.base import Cells, interpolation
from .._types import Array

CURVATURE = 0.3  # the size of a conditioning level's own curvature, against that of its own slope
MAX_COEFFICIENTS = 800


@dataclass(frozen=True)
class Basis:
    at_nodes: sparse.csr_array  # H: a column for each cell, between which it interpolates
    shapes: Array  # the functions of y that may differ between levels of Z, at the cells
    given: int = 0  # the columns of Z
    rank: int = 0  # and how many of them are independent

    @classmethod
    def of(cls, outcome: Outcome, cells: Cells, scores: Array, z: Array | None) -> "Basis":
        """Return the basis at some nodes, from their normal scores and conditioning variables.

        With Z, log rho = g(y) + h(z) + sum_j z_j g_j(y), with the columns in that order.
        """
        t = cells.scores
        of_outcome = interpolation(scores, t)
        shapes = (
            linalg.helmert(len(t)).T if outcome.categorical else np.c_[t, CURVATURE * (t**2 - 1)]
        )
        if z is None:
            return cls(of_outcome, shapes)
        size = z.shape[1] * (1 + shapes.shape[1])
        if size > MAX_COEFFICIENTS:
            raise LabelShiftError(
                f"The terms after the bar give rho {size:,} coefficients, and the limit is "
                f"{MAX_COEFFICIENTS:,}. Merge levels or classes, or fit the conditioning variables "
                "apart."
            )
        wider = sparse.hstack([of_outcome, sparse.csr_array(by_given(of_outcome, z, shapes))])
        rank = int(np.linalg.matrix_rank(z.T @ z, 1e-9 * len(z)))
        return cls(wider.tocsr(), shapes, z.shape[1], rank)

    @property
    def size(self) -> int:
        return int(self.at_nodes.shape[1])

    def values(self, coefficients: Array) -> Array:
        """Return H g: log rho at the nodes."""
        return np.asarray(self.at_nodes @ coefficients)

    def sums(self, weights: Array) -> Array:
        """Return H' w, for a vector or a matrix w with a line for each node."""
        return np.asarray(self._transposed @ weights)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.at_nodes.T.tocsr()

    def tilt(self, coefficients: Array) -> Array | None:
        """Return the matrix that takes Z to the change of log rho at each cell; None without Z."""
        if not self.given:
            return None
        main, crossed = np.split(coefficients[len(self.shapes) :], [self.given])
        return np.asarray(main[:, None] + crossed.reshape(self.given, -1) @ self.shapes.T)


def by_given(of_outcome: Any, z: Array, shapes: Array) -> Array:
    """Return the columns for h(z) and the g_j(y), given those for g(y)."""
    return np.asarray(np.c_[z, products(z, of_outcome @ shapes)])
