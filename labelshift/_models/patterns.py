"""Rows with identical covariates: the few patterns of a table, or copies of one row."""

import numpy as np

from .._types import Array
from .training import Training

SPLINES = 8  # the least number of features for a numeric outcome


def row_keys(matrix: Array) -> Array:
    """Return a number for each row, which two rows share only if they are equal."""
    bits = (matrix + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    keys = np.zeros(len(matrix), dtype=np.uint64)
    for column in bits.T:
        keys = (keys ^ column) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


def saturated(training: Training) -> bool:
    """Say whether the covariates take so few patterns that the features span them all.

    A model then chooses nothing, so it cannot overfit, and no row need be held out. The
    patterns are counted apart from the terms after the bar.
    """
    outcome, matrix = training.outcome, training.matrix
    limit = len(outcome.support) if outcome.categorical else min(len(outcome.support), SPLINES)
    own = np.setdiff1d(np.arange(matrix.shape[1]), training.given)
    return all(len(np.unique(row_keys(rows[:, own]))) <= limit for rows in (matrix[:200], matrix))
