"""Three ways in which the plain variance is too confident in a finite sample, and their cures."""

import numpy as np

from .._fitted.source import FittedSource
from .._sampling.design import Moments, SamplingDesign
from .._sampling.influence import Influence
from .._types import Array

MAX_LEVERAGE = 0.7
ROWS_BEYOND = 3


def for_leverage(leverage: Array) -> Array:
    """Return the factor for a residual. A row pulls b(x) towards itself, and so shrinks it."""
    return np.asarray(1 / (1 - np.clip(leverage, 0, MAX_LEVERAGE)))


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
    noise = target.noise + change / max(size - 1, 1)
    if design.simple:
        return noise
    # A design can be more precise than independent rows, and the change may then overshoot.
    scale = np.sqrt(np.maximum(np.diag(noise), np.diag(target.noise))) + 1e-150
    variances, axes = np.linalg.eigh(noise / np.outer(scale, scale))
    return np.asarray((axes * np.maximum(variances, 0)) @ axes.T * np.outer(scale, scale))


def unseen_rows(source: FittedSource, ratio: Array, influence: Influence) -> Array:
    """Return the influence values of rows that the source did not happen to draw."""
    unseen = _misleading_rows if source.outcome.categorical else _rows_past_the_ends
    return unseen(source, ratio, influence)


def _misleading_rows(source: FittedSource, ratio: Array, influence: Influence) -> Array:
    """Stand in for two rows in each class that look like another class.

    Twenty cases may all test positive by luck; as in Agresti and Coull, this allows for that.
    """
    outcome = source.outcome
    means = influence.u.weighted_sums(source.class_means)
    one_row = ratio * np.bincount(outcome.codes, source.square_shares) / outcome.shares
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
