"""Functions of a sample's rows, once the rows are summed into the entries of a table."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from .influence import RowValues
from .sums import crossproducts, gram, membership, moments, square_root


@dataclass(frozen=True, kw_only=True)
class Summed(RowValues):
    """Each entry's mean of some functions, and how much they vary about it.

    A step function keeps its few distinct lines in `table`, and `mix` says how much of each an
    entry holds. Any other has a line for each entry, and `within` holds the rest.
    """

    rows: RowValues  # as they were before
    node: Array  # in rising order; the entries of one node are taken to vary alike
    weights: Array  # of the entries
    mix: sparse.csr_array | None = None
    within: Array | None = None  # the covariance inside an entry, for each node
    squared: "Summed | None" = None  # the same under squared weights, where that differs

    @classmethod
    def of(cls, u: RowValues, parts: sparse.csr_array, node: Array) -> "Summed":
        """`parts` has a line for each entry, with the weight that each row has in it."""
        weights = parts.sum(axis=1)
        if u.groups is not None:
            parts = parts @ membership(u.groups, len(u.table))
        shares = parts.data / weights.repeat(np.diff(parts.indptr))
        mix = sparse.csr_array((shares, parts.indices, parts.indptr), parts.shape)
        summed = cls(u.table, rows=u, node=node, weights=weights, mix=mix)
        return summed._condensed() if u.groups is None else summed

    def dense(self, rows: slice | Array = slice(None)) -> Array:
        return self.table[rows] if self.mix is None else np.asarray(self.mix[rows] @ self.table)

    def weighted_sums(self, weights: Any) -> Array:
        return np.asarray((weights.T if self.mix is None else weights.T @ self.mix) @ self.table)

    def products(self, weights: Array) -> Array:
        if self.mix is not None:
            return crossproducts(self.table, weights @ self.mix)
        hidden = self._over_nodes(weights, np.asarray(self.within))
        return np.asarray(crossproducts(self.table, weights) + hidden)

    def covariance(self, weights: Array) -> Array:
        """Here `weights` must be the entries' own, times a function of the node."""
        return moments(self._over_nodes(weights, self._by_node))[1]

    def minus(self, centre: Array) -> "Summed":
        return replace(
            self, table=self.table - centre, squared=self.squared and self.squared.minus(centre)
        )

    def plus(self, values: Array) -> "Summed":
        """Add values that are constant within each entry."""
        own, squared = self._condensed(), self.squared and self.squared.plus(values)
        return replace(own, table=own.table + values, squared=squared)

    def times(self, matrix: Array) -> "Summed":
        within = None if self.within is None else matrix.T @ self.within @ matrix
        squared = self.squared and self.squared.times(matrix)
        return replace(self, table=(matrix.T @ self.table.T).T, within=within, squared=squared)

    def without_rows(self) -> "Summed":
        """Free the memory of the rows, where nothing will ask for them again."""
        nothing = RowValues(np.zeros((0, self.table.shape[1])))
        return replace(self, rows=nothing, squared=self.squared and self.squared.without_rows())

    @property
    def unsummed(self) -> RowValues:
        return self.rows

    @property
    def by_square(self) -> "Summed":
        return self.squared or self

    def hidden_scores(self, weights: Array) -> Array:
        within, by_node = np.asarray(self._condensed().within), np.bincount(self.node, weights)
        return square_root(within * by_node[:, None, None]).reshape(-1, self.table.shape[1])

    def _over_nodes(self, weights: Array, matrices: Array) -> Array:
        return np.asarray(np.einsum("n,nij->ij", np.bincount(self.node, weights), matrices))

    def _condensed(self) -> "Summed":
        """Find `within`: each node's products over its rows, less those of its entries' means."""
        if self.mix is None:
            return self
        means, origin = self.mix @ self.table, self.table[0]
        within = self._grams(self.mix, self.table, origin) - self._grams(
            self._itself, means, origin
        )
        table = np.asfortranarray(means)
        return replace(self, table=table, mix=None, within=within[:, 1:, 1:])

    @cached_property
    def _by_node(self) -> Array:
        """Each node's `gram`, for a total weight of one."""
        own = self._condensed()
        hidden = np.pad(np.asarray(own.within), ((0, 0), (1, 0), (1, 0)))
        return np.asarray(self._grams(self._itself, own.table, own.table[0]) + hidden)

    @property
    def _itself(self) -> sparse.csr_array:
        return membership(np.arange(len(self.node)), len(self.node))

    def _grams(self, mix: sparse.csr_array, values: Array, origin: Array) -> Array:
        """Return each node's `gram` of what its entries hold, about an origin that keeps digits."""
        shares = self.weights / np.bincount(self.node, self.weights)[self.node]
        weights = mix.data * shares.repeat(np.diff(mix.indptr))
        ends = mix.indptr[np.r_[0, np.cumsum(np.bincount(self.node))]]
        parts = (slice(start, end) for start, end in pairwise(ends))
        return np.array([gram(values[mix.indices[p]] - origin, weights[p]) for p in parts])
