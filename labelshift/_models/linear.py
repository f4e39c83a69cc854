"""What the GLMs share: a well-conditioned design, and what holding rows out should undo."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._errors import LabelShiftError, count
from .._types import Array

CLUSTER_FOLDS = 10


@dataclass(frozen=True)
class Whitener:
    """Maps design columns to uncorrelated ones of unit variance, after an intercept.

    Fits on these depend on neither units nor coding, and collinear columns do no harm.
    """

    centre: Array
    rotation: Array

    @classmethod
    def of(cls, matrix: Array, weights: Array) -> "Whitener":
        """`weights` sum to the number of rows."""
        centre, spread = standardizer(matrix, weights)
        standard, rows = (matrix - centre) / spread, round(weights.sum())
        variances, axes = np.linalg.eigh((standard.T * weights) @ standard / weights.sum())
        keep = variances > 1e-11 * variances[-1]
        if keep.sum() > max(rows, len(matrix)) / 2:
            raise LabelShiftError(
                f"The formula makes {count(keep.sum(), 'design column')} for {count(rows)} "
                "of the source. Keep to half the rows: drop terms, or pass a penalised "
                "scikit-learn model as cond_model."
            )
        return cls(centre, axes[:, keep] / np.sqrt(variances[keep]) / spread[:, None])

    def __call__(self, matrix: Array) -> Array:
        return np.column_stack([np.ones(len(matrix)), (matrix - self.centre) @ self.rotation])

    def on_columns(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the intercept and the slopes that apply to the original columns."""
        slopes = self.rotation @ coefficients[1:]
        return coefficients[0] - self.centre @ slopes, slopes


def standardizer(matrix: Array, weights: Array) -> tuple[Array, Array]:
    """Return the columns' means and spreads; a constant column's spread is infinite."""
    centre = weights @ matrix / weights.sum()
    spread = np.sqrt(weights @ (matrix - centre) ** 2 / weights.sum())
    return centre, np.where(varies(matrix) & (spread > 0), spread, np.inf)


def varies(matrix: Array) -> Array:
    return np.asarray(np.ptp(matrix, axis=0) > 1e-14 * np.abs(matrix[0]))


def harmless_changes(coefficients: Array, design: Array, given: Array) -> Array:
    """Return a basis of the changes of coefficients that a solver would undo by itself.

    They move or stretch the predictor, or change the effect of the `given` columns. A row's
    pull in these directions does no harm, and holding it out would leak the row's outcome.
    Only its pull on the direction of the other slopes is overfitting.
    """
    slopes = coefficients.reshape(len(coefficients), -1)[1:]
    basis = np.linalg.qr(slopes)[0]
    if given.shape[1]:
        effects = np.linalg.lstsq(design, given, rcond=None)[0][1:]
        basis = linalg.orth(
            np.c_[basis, effects / (np.linalg.norm(effects, axis=0) + 1e-300)], 1e-8
        )
    return np.asarray(linalg.block_diag(1.0, basis))


def turn(information: Array, own: Array, score: Array, harmless: Array) -> Array:
    """Return how far some rows turned the coefficients, by one Newton step without them.

    `own` is their part of the information, and `score` their part of the score.
    """
    pull = np.linalg.solve((1 + 1e-8) * information - own, score)
    along = harmless.T @ information
    return np.asarray(pull - harmless @ np.linalg.solve(along @ harmless, along @ pull))
