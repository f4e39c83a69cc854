"""Rows with identical covariates: the few patterns of a table, or copies of one row."""

import numpy as np

from .._inputs.outcome import Outcome
from .._types import Array

SPLINES = 8  # the least number of features for a numeric outcome


def row_keys(matrix: Array) -> Array:
    """Return a number for each row, which two rows share only if they are equal."""
    bits = (matrix + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    keys = np.zeros(len(matrix), dtype=np.uint64)
    for column in bits.T:
        keys = (keys ^ column) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


def saturated(outcome: Outcome, matrix: Array) -> bool:
    """Say whether the covariates take so few patterns that the features span them all.

    A model then chooses nothing, so it cannot overfit, and no row need be held out.
    """
    limit = len(outcome.support) if outcome.categorical else min(len(outcome.support), SPLINES)
    return all(len(np.unique(row_keys(rows))) <= limit for rows in (matrix[:200], matrix))
