"""Features: the functions of x on which a solver compares the two samples.

Each is called on the working model's `Predictions` of n rows, and returns an (n, k) matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from .._formula.given import products
from .._models.base import Predictions
from .._progress import chunks
from .._types import Array

MAX_TILT = 15.0


@dataclass(frozen=True)
class Features:
    """Functions of x of the form E*{numerator(Y) | x} / E*{denominator(Y) | x}.

    The paper's b(x) is one of them.
    """

    numerator: Array  # (cells, k)
    denominator: Array  # (cells,)
    tilt: Array | None = None  # with conditioning variables, both are multiplied by exp(Z @ tilt)

    def __call__(self, predictions: Predictions) -> Array:
        if self.tilt is None or predictions.given is None:
            return predictions.rows(self.of_table(predictions.table))
        values = np.zeros((len(predictions), self.numerator.shape[1]))
        for part in chunks(len(predictions), len(self.denominator), "Predicting by level"):
            factors = np.exp(np.clip(predictions.given[part] @ self.tilt, -MAX_TILT, MAX_TILT))
            for lines in predictions.index[part].T:
                values[part] += self.of_table(predictions.table[lines] * factors)
        return np.asarray(values / predictions.index.shape[1])

    def of_table(self, table: Array) -> Array:
        """Return the features, given a line of cell probabilities for each row."""
        below = np.maximum(table @ self.denominator, 1e-300)
        return np.asarray(self.numerator.T @ table.T / below).T  # by column, for quick sums

    def times(self, matrix: Array) -> "Features":
        return Features(self.numerator @ matrix, self.denominator, self.tilt)

    def minus(self, centre: Array) -> "Features":
        constant = np.outer(self.denominator, centre)
        return Features(self.numerator - constant, self.denominator, self.tilt)


def expectations(values: Array) -> Features:
    """Return the working model's plain means of some functions of Y, given at the cells."""
    return Features(values, np.ones(len(values)))


def cell_weights(numerator: Array, denominator: Array) -> Features:
    """Return, for each cell, its term in E*{numerator | x} / E*{denominator | x}."""
    return Features(np.diag(numerator), denominator)


@dataclass(frozen=True)
class PredictorSpline:
    """A natural cubic spline basis in the working model's predictor, linear past the outer knots.

    A model with no linear predictor may let the outcome's spread depend on x too, so its
    prediction of the squared normal score is one more feature.
    """

    basis: CubicSpline
    scores: Array  # t: the cells' normal scores

    @classmethod
    def of(cls, knots: Array, scores: Array) -> "PredictorSpline":
        return cls(CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural"), scores)

    def __call__(self, predictions: Predictions) -> Array:
        predictor = predictions.predictor(self.scores)
        inside = np.clip(predictor, self.basis.x[0], self.basis.x[-1])
        values = self.basis(inside) + (predictor - inside)[:, None] * self.basis(inside, 1)
        if predictions.linear_predictor is None:
            values = np.c_[values, predictions.table @ self.scores**2]
        return predictions.rows(values)


@dataclass(frozen=True)
class Crossed:
    """With conditioning variables Z: some features, Z, and Z times a few more."""

    main: Callable[[Predictions], Array]
    interacting: Callable[[Predictions], Array]

    def __call__(self, predictions: Predictions) -> Array:
        z = np.asarray(predictions.given)
        return np.hstack([self.main(predictions), z, products(z, self.interacting(predictions))])


@dataclass(frozen=True)
class Combined:
    """Linear combinations of any features: features(x) @ matrix - centre."""

    features: Callable[[Predictions], Array]
    matrix: Array
    centre: Array

    @classmethod
    def of(cls, features: Callable[[Predictions], Array], size: int) -> "Combined":
        """Start from the `size` features themselves."""
        return cls(features, np.eye(size), np.zeros(size))

    def __call__(self, predictions: Predictions) -> Array:
        return np.asarray(self.features(predictions) @ self.matrix - self.centre)

    def times(self, matrix: Array) -> "Combined":
        return Combined(self.features, self.matrix @ matrix, self.centre @ matrix)

    def minus(self, centre: Array) -> "Combined":
        return Combined(self.features, self.matrix, self.centre + centre)


@dataclass(frozen=True)
class Joined:
    """Two sets of features as one."""

    first: Callable[[Predictions], Array]
    second: Callable[[Predictions], Array]

    def __call__(self, predictions: Predictions) -> Array:
        return np.hstack([self.first(predictions), self.second(predictions)])
