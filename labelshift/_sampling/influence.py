"""Influence values: each row's part in an estimate's error, as `estfun` in R's sandwich."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from .design import Amounts, SamplingDesign
from .sums import gram, membership


@dataclass(frozen=True)
class RowValues:
    """A matrix with a line for each row. Rows of one group may share a line of `table`."""

    table: Array
    groups: Array | None = None

    def dense(self, rows: slice | Array = slice(None)) -> Array:
        return (
            self.table[rows] if self.groups is None else self.table.take(self.groups[rows], axis=0)
        )

    def weighted_sums(self, weights: Any) -> Array:
        """Return weights' @ matrix, for a vector of weights or a dense or CSR matrix."""
        if self.groups is not None and weights.ndim == 1:
            weights = np.bincount(self.groups, weights, len(self.table))
        elif self.groups is not None and sparse.issparse(weights):
            lines, width = np.repeat(self.groups, np.diff(weights.indptr)), weights.shape[1]
            cells = np.bincount(
                lines * width + weights.indices, weights.data, len(self.table) * width
            )
            weights = cells.reshape(len(self.table), width)
        elif self.groups is not None:
            weights = membership(self.groups, len(self.table)).T @ weights
        return np.asarray(weights.T @ self.table)

    def minus(self, centre: Array) -> "RowValues":
        return RowValues(self.table - centre, self.groups)


@dataclass(frozen=True)
class Influence:
    """A row's influence is its share of the mass, times `scale`, times its residual u - b.

    Here b = features @ coefficients. The parts are kept apart, since the CDF at a hundred
    points for a million rows would not fit in memory.
    """

    sampling: SamplingDesign
    amounts: Amounts
    scale: Array
    u: RowValues
    features: Array
    coefficients: Array

    def residuals(self, rows: slice | Array = slice(None)) -> Array:
        fitted = self.features[rows] @ self.coefficients
        return np.asarray(np.subtract(self.u.dense(rows), fitted, out=fitted))

    def products(self, weights: Array) -> Array:
        """Return the weighted sum of the residuals' products."""
        u, features, coefficients = self.u, self.features, self.coefficients
        if u.groups is None:
            return gram(self.residuals(), weights)[1:, 1:]
        weighted = features * weights[:, None]
        cross = u.weighted_sums(weighted).T @ coefficients
        own = (u.table.T * np.bincount(u.groups, weights, len(u.table))) @ u.table
        fitted = coefficients.T @ (features.T @ weighted) @ coefficients
        return np.asarray(own - cross - cross.T + fitted)

    def totals(self) -> Array:
        """Return the total influence of each cluster or stratum."""
        sampling, amounts = self.sampling, self.amounts
        if sampling.independent:
            return np.zeros((1, self.coefficients.shape[1]))
        weights = self.scale * amounts.mass / sampling.mass
        adding = membership(sampling.positions(amounts), len(sampling.totals.unit), weights)
        return np.asarray(
            self.u.weighted_sums(adding) - adding.T @ self.features @ self.coefficients
        )

    def meat(self) -> Array:
        """Return the covariance of the total influence, under the sampling design."""
        squares = np.zeros((0, 0))
        if not self.sampling.clustered:
            squares = self.products(self.sampling.square_weights(self.amounts) * self.scale**2)
        return self.sampling.meat(squares, self.totals())

    def scores(self) -> Array:
        """Return a matrix whose crossproduct is the meat, to compare with another estimate's."""
        sampling, amounts = self.sampling, self.amounts
        if sampling.clustered:
            return sampling.cluster_scores(self.totals())
        values = self.residuals() * self.scale[:, None]
        if not sampling.independent:
            stratum = sampling.positions(amounts)
            # In a domain, this much centring also stands in for the draws that are zeros.
            used, draws = sampling.totals.rows, sampling.draws
            centring = (draws > 1) * (1 - np.sqrt(1 - used / draws)) / used
            means = self.totals() * centring[:, None]
            values -= means[stratum] * (sampling.mass * amounts.rows / amounts.mass)[:, None]
        return np.asarray(values * np.sqrt(sampling.square_weights(amounts))[:, None])
