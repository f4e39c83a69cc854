"""Weighted sums of products, and what is made from them."""

import numpy as np
from scipy import sparse

from .._types import Array

PIECE = 2048  # rows, which fit the processor's cache


def gram(values: Array, weights: Array, *more: Array) -> Array:
    """Return  X' diag(weights) X,  where X is a column of ones, `values` and `more`."""
    ones, total = np.ones((1, min(len(values), PIECE))), 0
    for start in range(0, max(len(values), 1), PIECE):
        part = slice(start, start + PIECE)
        columns = [each[part].T for each in (values, *more)]
        lines = np.concatenate([ones[:, : columns[0].shape[1]], *columns])
        total = total + (lines * weights[part]) @ lines.T
    return np.asarray(total)


def crossproducts(values: Array, weights: Array) -> Array:
    """Return  values' diag(weights) values:  the covariance, if the values are centred."""
    return gram(values, weights)[1:, 1:]


def moments(sums: Array) -> tuple[Array, Array]:
    """Turn a `gram` into a mean and a covariance."""
    means = sums / sums[0, 0]
    return means[0, 1:], means[1:, 1:] - means[1:, :1] * means[:1, 1:]


def whitening(covariance: Array, floor: float = 0.0) -> Array:
    """Return W with W' covariance W = I, leaving out directions that hardly vary."""
    variances, axes = np.linalg.eigh(covariance)
    keep = variances > np.maximum(floor, 1e-8 * variances[-1:])
    return np.asarray(axes[:, keep] / np.sqrt(variances[keep]))


def square_root(covariance: Array) -> Array:
    """Return the symmetric root of a covariance, or of each in a stack. It changes continuously."""
    variances, axes = np.linalg.eigh(covariance)
    scaled = axes * np.sqrt(np.maximum(variances, 0))[..., None, :]
    return np.asarray(scaled @ axes.swapaxes(-1, -2))


def standard_errors(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diag(covariance), 0))


def correlations(covariance: Array) -> Array:
    """Return the correlations. A constant, whose covariances are rounding, gets any valid ones."""
    spreads = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    found = np.clip(covariance / spreads / spreads[:, None], -1, 1)
    np.fill_diagonal(found, 1)
    return np.asarray(found)


def membership(groups: Array, size: int, weights: Array | None = None) -> sparse.csr_array:
    """Return the rows-by-groups matrix that holds each row's weight, or a one, in its group."""
    n = len(groups)
    data = np.ones(n) if weights is None else weights
    return sparse.csr_array((data, groups, np.arange(n + 1)), (n, size))


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Return the least values at or below which these shares of the weight lie."""
    if np.ptp(weights) == 0:
        return np.asarray(np.quantile(values, levels, method="inverted_cdf"))
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below, np.asarray(levels) * below[-1] * (1 - 1e-12))]]
