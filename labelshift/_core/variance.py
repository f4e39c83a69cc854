"""The paper's two-term variance, and the small-sample corrections that are added to it.

In the shapes below, there are n entries of the source's table, k features and m estimates.
"""

import numpy as np

from .._sampling.design import Moments, SamplingDesign
from .._sampling.influence import Influence
from .._sampling.sums import membership
from .._types import Array
from .source import FittedSource
from .table import SourceTable

MAX_LEVERAGE = 0.7
ROWS_BEYOND = 3  # the rule of three: past its last row, a sample may miss the share 3 / n


def asymptotic_variance(in_source: Influence, in_target: Moments) -> dict[str, Array]:
    """Return the two (m, m) terms of the paper's Theorems 1 and 2, each under its sample's design.

    For independent rows they are  var_source{rho (u - b)} / n1  and  var_target(b) / n0.
    `in_source` holds the influence values rho (u - b), and `in_target` the moments of b.
    """
    return {"source": in_source.meat(), "target": in_target.sampling_variance}


# Leverage: a row pulls b(x) towards itself, and so shrinks its own residual


def row_inflation(leverage: Array) -> Array:
    """Return 1 / (1 - leverage): (n,), the factor for each residual in the HC3 sandwich."""
    return np.asarray(1 / (1 - np.clip(leverage, 0, MAX_LEVERAGE)))


def cluster_inflation(
    source: FittedSource, weights: Array, effects: Array, features: Array
) -> Array:
    """Return the same (n,) factors with each cluster's leverage, as in a delete-one jackknife.

    The design's n / (n - 1) already allows for the average cluster's share of its stratum, so only
    a cluster's excess over that counts.

    weights: (n,), the importance weights.
    effects: (n, k), of each row's u on the coefficients of b.
    features: (n, k), centred.
    """
    sampling = source.sampling
    cluster, stratum = sampling.positions(source.amounts), sampling.stratum
    by_cluster = membership(cluster, len(stratum)).T  # adds up each cluster's rows
    share, draws = by_cluster @ weights, sampling.draws[stratum]
    means = by_cluster @ (weights[:, None] * features) / np.maximum(share, 1e-300)[:, None]
    excess = share - (draws > 1) * np.bincount(stratum, share)[stratum] / draws
    leverage = excess + np.maximum(np.einsum("ij,ij->i", by_cluster @ effects, means), 0)
    leverage *= draws / np.maximum(draws - 1, 1)
    return np.asarray(1 / (1 - np.minimum(leverage, MAX_LEVERAGE)))[cluster]


# Pooled variance: a small target's variance of b is too low, since b was fitted to that target


def pooled(in_target: Array, n_target: float, in_source: Array, n_source: float) -> Array:
    """Pool two estimates of one target row's covariance: its own, and the weighted source's."""
    return np.asarray((n_target * in_target + n_source * in_source) / (n_target + n_source))


def pooled_sampling_variance(
    target: Moments, design: SamplingDesign, in_source: Array, n_source: float
) -> Array:
    """Return the (m, m) covariance of the target's mean, with the covariance of its rows pooled.

    For independent rows this is  pooled covariance / (n0 - 1).

    in_source: (m, m), the covariance of one row in the weighted source.
    n_source: the effective sample size of that source.
    """
    size = design.effective_size
    change = pooled(target.covariance, size, in_source, n_source) - target.covariance
    if design.simple and not design.fraction:
        return target.sampling_variance + change / max(size - 1, 1)

    # That change counts as far as the design acts like independent rows: by the design effect or
    # its inverse, whichever is under one.
    design_based = np.diag(target.sampling_variance)
    independent = np.diag(target.covariance) / max(size - 1, 1)
    lesser, greater = np.sort(np.abs([design_based, independent]), axis=0)
    varies = independent > 1e-12 * np.abs(np.diag(change)) / size
    factors = np.sqrt(np.divide(lesser, greater, out=np.ones(len(change)), where=varies))
    covariance = target.sampling_variance + change * np.outer(factors, factors) / max(size - 1, 1)

    # What is taken away may still overshoot, in a direction in which the design is precise, so
    # remove negative eigenvalues. The clip is for a constant, whose covariances are all rounding.
    scale = np.sqrt(np.maximum(np.abs(np.diag(covariance)), design_based)) + 1e-150
    variances, axes = np.linalg.eigh(np.clip(covariance / np.outer(scale, scale), -1, 1))
    return np.asarray((axes * np.maximum(variances, 0)) @ axes.T * np.outer(scale, scale))


# Unseen rows: those that the source did not happen to draw. Both functions return their influence
# values, whose crossproduct is added to the covariance.


def misclassified_rows(source: FittedSource, class_means: Array, ratio: Array) -> Array:
    """Stand in for two rows in each class that look like another class: (classes^2, m).

    Twenty cases may all test positive by luck; as in Agresti and Coull, this allows for that. A row
    of class j that looks like class l has the influence value  rho_j (u_j - u_l) / n1.

    class_means: (classes, m), of u. ratio: (classes,), rho.
    """
    classes, one_row = len(class_means), ratio * source.misclassified_weight
    influence = (class_means[:, None] - class_means) * one_row[:, None, None]
    return np.asarray(np.sqrt(2 / (classes - 1)) * influence.reshape(classes**2, -1))


def rows_past_the_ends(table: SourceTable, influence: Influence, end_ratios: list[float]) -> Array:
    """Stand in for the few rows that the target has past each open end of the source: (2, m).

    They have the weight 3 rho / n1, and the mean residual of the source's outermost rows.
    """
    source, values = table.source, np.zeros((2, influence.coefficients.shape[1]))
    for side, (entries, shares) in enumerate(table.outermost):
        if not source.outcome.bounded[side]:
            weight = ROWS_BEYOND * end_ratios[side] / source.sampling.effective_size
            values[side] = weight * shares @ influence.residuals(entries)
    return values


# A target that is a large part of a finite population, or that has clusters


def finite_population_variance(
    residuals: Array, in_target: Moments, design: SamplingDesign
) -> Array:
    """Return  f var(u - b) / n0:  (m, m), where f is the sampled fraction.

    This stays even in a census, since the estimand is the rows' mean of u, and b(x) only stands in
    for each u. Clusters are taken to have the design effect that they have for b(x).

    residuals: (m, m), the covariance of u - b in the weighted source.
    """
    with_clusters = size_with_clusters(in_target, design)
    size = design.effective_size if with_clusters is None else with_clusters * design.unsampled
    return np.asarray(design.fraction * residuals / np.sqrt(np.outer(size, size)))


def size_with_clusters(target: Moments, design: SamplingDesign) -> Array | None:
    """Return Korn and Graubard's effective sample sizes: (m,); None without clusters.

    Each is the variance of one row over the variance of the mean.
    """
    if not design.clustered:
        return None
    of_row, of_mean = np.diag(target.covariance), np.diag(target.sampling_variance)
    varies = (of_mean > 0) & (of_row > 0)
    size = np.divide(of_row, of_mean, out=np.full(len(of_row), np.inf), where=varies)
    return np.clip(size, 1, design.effective_size) / design.unsampled
