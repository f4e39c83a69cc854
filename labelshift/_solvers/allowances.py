"""Ways in which the plain variance is too confident in a finite sample, and their cures."""

import numpy as np

from .._fitted.source import FittedSource
from .._sampling.design import Moments, SamplingDesign
from .._sampling.influence import Influence
from .._sampling.sums import membership
from .._types import Array

MAX_LEVERAGE = 0.7
ROWS_BEYOND = 3


def for_leverage(leverage: Array) -> Array:
    """Return the factor for a residual. A row pulls b(x) towards itself, and so shrinks it."""
    return np.asarray(1 / (1 - np.clip(leverage, 0, MAX_LEVERAGE)))


def for_clusters(source: FittedSource, shares: Array, pulls: Array, features: Array) -> Array:
    """Return the same factor where whole clusters pull, as leaving each one out would give.

    The design's n / (n - 1) already allows for the average cluster's share of its stratum.
    """
    sampling = source.sampling
    cluster, stratum = sampling.positions(source.sample.masses), sampling.stratum
    adding = membership(cluster, len(stratum)).T
    share, draws = adding @ shares, sampling.draws[stratum]
    means = adding @ (shares[:, None] * features) / np.maximum(share, 1e-300)[:, None]
    excess = share - (draws > 1) * np.bincount(stratum, share)[stratum] / draws
    leverage = excess + np.maximum(np.einsum("ij,ij->i", adding @ pulls, means), 0)
    leverage *= draws / np.maximum(draws - 1, 1)
    return np.asarray(1 / (1 - np.minimum(leverage, MAX_LEVERAGE)))[cluster]


def binomial_size(target: Moments, design: SamplingDesign) -> Array | None:
    """Return the independent rows that clusters are worth to each share, as Korn and Graubard."""
    if not design.clustered:
        return None
    rows, noise = np.diag(target.covariance), np.diag(target.noise)
    worth = np.divide(rows, noise, out=np.full(len(rows), np.inf), where=(noise > 0) & (rows > 0))
    return np.clip(worth, 1, design.effective_size)


def pooled(in_target: Array, n_target: float, in_source: Array, n_source: float) -> Array:
    """Pool two estimates of a covariance in the target: its own, and the weighted source's.

    A small target's own is too low for features that were fitted to it.
    """
    return (n_target * in_target + n_source * in_source) / (n_target + n_source)


def pooled_noise(
    target: Moments, design: SamplingDesign, in_source: Array, n_source: float
) -> Array:
    """Return the covariance of the target's mean, with the covariance of its rows pooled."""
    size = design.effective_size
    change = pooled(target.covariance, size, in_source, n_source) - target.covariance
    if design.simple:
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


def unseen_rows(source: FittedSource, ratio: Array, influence: Influence) -> Array:
    """Return the influence values of rows that the source did not happen to draw."""
    unseen = _misleading_rows if source.outcome.categorical else _rows_past_the_ends
    return unseen(source, ratio, influence)


def _misleading_rows(source: FittedSource, ratio: Array, influence: Influence) -> Array:
    """Stand in for two rows in each class that look like another class.

    Twenty cases may all test positive by luck; as in Agresti and Coull, this allows for that.
    """
    means = influence.u.weighted_sums(source.class_means)
    one_row = ratio * source.misleading_share
    apart = (means[:, None] - means) * one_row[:, None, None] * np.sqrt(2 / (len(means) - 1))
    return np.asarray(apart.reshape(len(means) ** 2, -1))


def _rows_past_the_ends(source: FittedSource, ratio: Array, influence: Influence) -> Array:
    """Stand in for the few rows that the target has past each open end of the source.

    They are taken to have the mean residual of the outermost rows.
    """
    outcome, values = source.outcome, np.zeros((2, influence.coefficients.shape[1]))
    for side, (rows, within) in enumerate(source.outermost):
        if not outcome.bounded[side]:
            weight = ROWS_BEYOND * ratio[-side] / source.sampling.effective_size
            values[side] = weight * within @ influence.residuals(rows)
    return values
