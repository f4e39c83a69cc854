"""Features: the functions of x on which a solver compares the two samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._formula.given import products
from .._models.base import Predictions
from .._progress import chunks
from .._sampling.sums import flipped
from .._types import Array

MAX_TILT = 15.0


@dataclass(frozen=True)
class Features:
    """Functions of x of the form E*{numerator(Y) | x} / E*{denominator(Y) | x}.

    The paper's b(x) is one of them. Both parts are given at the cells. While several targets are
    solved together, each array has a first axis for them.
    """

    numerator: Array
    denominator: Array
    tilt: Array | None = None  # with given variables, both are multiplied by exp(Z @ tilt)

    def __call__(self, predictions: Predictions) -> Array:
        if self.tilt is None or predictions.given is None:
            return predictions.rows(self.of_table(predictions.table), axis=-2)
        values = np.zeros((*self.tilt.shape[:-2], len(predictions), self.numerator.shape[-1]))
        for part in chunks(len(predictions), self.denominator.size, "Predicting by given level"):
            factors = np.exp(np.clip(predictions.given[part] @ self.tilt, -MAX_TILT, MAX_TILT))
            for lines in predictions.index[part].T:
                values[..., part, :] += self.of_table(predictions.table[lines] * factors)
        return np.asarray(values / predictions.index.shape[1])

    def of_table(self, table: Array) -> Array:
        below = np.maximum(self.denominator[..., None, :] @ flipped(table), 1e-300)
        return flipped(flipped(self.numerator) @ flipped(table) / below)

    def times(self, matrix: Array) -> "Features":
        return Features(self.numerator @ matrix, self.denominator, self.tilt)

    def minus(self, centre: Array) -> "Features":
        constant = self.denominator[..., None] * centre[..., None, :]
        return Features(self.numerator - constant, self.denominator, self.tilt)


@dataclass(frozen=True)
class Crossed:
    """With given variables: combinations of psi, Z, and Z times a few simple features."""

    psi: Features
    simple: Features
    mix: Array | None = None
    centre: Array | float = 0.0

    def __call__(self, predictions: Predictions) -> Array:
        psi, z = self.psi(predictions), np.asarray(predictions.given)
        z = np.broadcast_to(z, (*psi.shape[:-2], *z.shape))
        values = np.concatenate([psi, z, products(z, self.simple(predictions))], axis=-1)
        return np.asarray((values if self.mix is None else values @ self.mix) - self.centre)

    def times(self, matrix: Array) -> "Crossed":
        centre = (self.centre + np.zeros((1, matrix.shape[-2]))) @ matrix
        return replace(self, mix=matrix if self.mix is None else self.mix @ matrix, centre=centre)

    def minus(self, centre: Array) -> "Crossed":
        return replace(self, centre=self.centre + centre[..., None, :])


@dataclass(frozen=True)
class Joined:
    """Two sets of features as one."""

    first: Callable[[Predictions], Array]
    second: Callable[[Predictions], Array]

    def __call__(self, predictions: Predictions) -> Array:
        return np.hstack([self.first(predictions), self.second(predictions)])


def expectations(values: Array) -> Features:
    """Return the working model's plain means of some functions of Y, given at the cells."""
    return Features(values, np.ones(len(values)))


def cell_weights(numerator: Array, denominator: Array) -> Features:
    """Return, for each cell, its term in E*{numerator | x} / E*{denominator | x}."""
    return Features(np.diag(numerator), denominator)
