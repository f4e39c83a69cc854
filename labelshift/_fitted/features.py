"""Features: the functions of x on which a solver compares the two samples."""

from dataclasses import dataclass, replace

import numpy as np

from .._models.base import Predictions
from .._types import Array


@dataclass(frozen=True)
class Features:
    """Functions of x of the form E*{numerator(Y) | x} / E*{denominator(Y) | x}.

    The paper's b(x) is one of them. Both parts are given at the cells.
    """

    numerator: Array
    denominator: Array

    def __call__(self, predictions: Predictions) -> Array:
        return predictions.rows(self.of_table(predictions.table))

    def of_table(self, table: Array) -> Array:
        return table @ self.numerator / np.maximum(table @ self.denominator, 1e-300)[:, None]

    def times(self, matrix: Array) -> "Features":
        return replace(self, numerator=self.numerator @ matrix)

    def minus(self, centre: Array) -> "Features":
        return replace(self, numerator=self.numerator - np.outer(self.denominator, centre))


def expectations(values: Array) -> Features:
    """Return the working model's plain means of some functions of Y, given at the cells."""
    return Features(values, np.ones(len(values)))
