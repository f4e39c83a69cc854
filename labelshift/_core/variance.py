"""The paper's two-term variance, and the small-sample corrections that are added to it.

Each function returns a covariance matrix of the m estimates, unless it says otherwise.
"""

from dataclasses import replace

import numpy as np

from .._sampling.design import Moments, SamplingDesign
from .._sampling.influence import Influence
from .._sampling.sums import membership
from .._types import Array
from .source import FittedSource
from .table import SourceTable

MAX_LEVERAGE = 0.7
ROWS_BEYOND = 3


def asymptotic_variance(in_source: Influence, in_target: Moments) -> dict[str, Array]:
    """Return the two terms of the paper's Theorems 1 and 2, each under its sample's design.

    For independent rows they are  var_source{rho (u - b)} / n1  and  var_target(b) / n0.
    `in_source` holds the influence values rho (u - b), and `in_target` the moments of b.
    """
    return {"source": in_source.meat(), "target": in_target.noise}


# Leverage: a row pulls b(x) towards itself, and so shrinks its own residual


def row_inflation(leverage: Array) -> Array:
    """Return the factor for each row's residual, as in the HC3 sandwich."""
    return np.asarray(1 / (1 - np.clip(leverage, 0, MAX_LEVERAGE)))


def cluster_inflation(source: FittedSource, masses: Array, pulls: Array, features: Array) -> Array:
    """Return the same factor where whole clusters pull, as leaving each one out would give.

    The design's n / (n - 1) already allows for the average cluster's share of its stratum.
    """
    sampling = source.sampling
    cluster, stratum = sampling.positions(source.amounts), sampling.stratum
    adding = membership(cluster, len(stratum)).T
    share, draws = adding @ masses, sampling.draws[stratum]
    means = adding @ (masses[:, None] * features) / np.maximum(share, 1e-300)[:, None]
    excess = share - (draws > 1) * np.bincount(stratum, share)[stratum] / draws
    leverage = excess + np.maximum(np.einsum("ij,ij->i", adding @ pulls, means), 0)
    leverage *= draws / np.maximum(draws - 1, 1)
    return np.asarray(1 / (1 - np.minimum(leverage, MAX_LEVERAGE)))[cluster]


def inflated(influence: Influence, factors: Array) -> Influence:
    return replace(influence, scale=influence.scale * factors)


# A small target's own variance of b is too low, since b was fitted to it


def pooled(in_target: Array, n_target: float, in_source: Array, n_source: float) -> Array:
    """Pool two estimates of one target row's covariance: its own, and the weighted source's."""
    return np.asarray((n_target * in_target + n_source * in_source) / (n_target + n_source))


def pooled_noise(
    target: Moments, design: SamplingDesign, in_source: Array, n_source: float
) -> Array:
    """Return the covariance of the target's mean, with the covariance of its rows pooled."""
    size = design.effective_size
    change = pooled(target.covariance, size, in_source, n_source) - target.covariance
    if design.simple and not design.fraction:
        return target.noise + change / max(size - 1, 1)
    # The change is that for independent rows, and counts as far as the design acts like them.
    by_design, by_rows = np.diag(target.noise), np.diag(target.covariance) / max(size - 1, 1)
    lesser, greater = np.sort(np.abs([by_design, by_rows]), axis=0)
    varies = by_rows > 1e-12 * np.abs(np.diag(change)) / size
    alike = np.sqrt(np.divide(lesser, greater, out=np.ones(len(change)), where=varies))
    noise = target.noise + change * np.outer(alike, alike) / max(size - 1, 1)
    # What is taken away may still overshoot, in a direction in which the design is precise.
    scale = np.sqrt(np.maximum(np.abs(np.diag(noise)), by_design)) + 1e-150
    # The clip is for a constant, whose covariances are all rounding.
    variances, axes = np.linalg.eigh(np.clip(noise / np.outer(scale, scale), -1, 1))
    return np.asarray((axes * np.maximum(variances, 0)) @ axes.T * np.outer(scale, scale))


# Rows that the source did not happen to draw. Both functions return their influence values.


def misleading_rows(source: FittedSource, class_means: Array, ratio: Array) -> Array:
    """Stand in for two rows in each class that look like another class.

    Twenty cases may all test positive by luck; as in Agresti and Coull, this allows for that.
    `class_means` holds each class's mean of u, and `ratio` its rho.
    """
    classes, one_row = len(class_means), ratio * source.misleading_mass
    apart = (class_means[:, None] - class_means) * one_row[:, None, None]
    return np.asarray(np.sqrt(2 / (classes - 1)) * apart.reshape(classes**2, -1))


def rows_past_the_ends(table: SourceTable, influence: Influence, end_ratios: list[float]) -> Array:
    """Stand in for the few rows that the target has past each open end of the source.

    They are taken to have the mean residual of the outermost rows.
    """
    source, values = table.source, np.zeros((2, influence.coefficients.shape[1]))
    for side, (entries, shares) in enumerate(table.outermost):
        if not source.outcome.bounded[side]:
            weight = ROWS_BEYOND * end_ratios[side] / source.sampling.effective_size
            values[side] = weight * shares @ influence.residuals(entries)
    return values


# A target that is a large part of a finite population


def own_rows(residuals: Array, in_target: Moments, design: SamplingDesign) -> Array:
    """Return the variance that stays however much of the population is drawn.

    Its rows' own mean of u is the estimand, and b(x) stands in for each u. `residuals` is the
    covariance of u - b in the weighted source. Clusters are taken to cost what they cost for b(x).
    """
    by_clusters = size_with_clusters(in_target, design)
    size = design.effective_size if by_clusters is None else by_clusters * design.unsampled
    return np.asarray(design.fraction * residuals / np.sqrt(np.outer(size, size)))


def size_with_clusters(target: Moments, design: SamplingDesign) -> Array | None:
    """Return Korn and Graubard's effective sample size for each mean; None without clusters."""
    if not design.clustered:
        return None
    rows, noise = np.diag(target.covariance), np.diag(target.noise)
    size = np.divide(rows, noise, out=np.full(len(rows), np.inf), where=(noise > 0) & (rows > 0))
    return np.clip(size, 1, design.effective_size) / design.unsampled
