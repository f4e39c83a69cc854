"""What the GLMs share: a well-conditioned design on a capped number of rows."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._errors import LabelShiftError, count
from .._types import Array

# A working model need not be exact, and more rows than this gain next to nothing.
FIT_ROWS = 20_000


@dataclass(frozen=True)
class Whitener:
    """Maps design columns to uncorrelated ones of unit variance, after an intercept.

    Fits on these depend on neither units nor coding, and collinear columns do no harm.
    """

    centre: Array
    rotation: Array

    @classmethod
    def of(cls, matrix: Array) -> "Whitener":
        centre, spread = standardizer(matrix)
        standard = (matrix - centre) / spread
        variances, axes = np.linalg.eigh(standard.T @ standard / len(matrix))
        keep = variances > 1e-11 * variances[-1]
        if keep.sum() > len(matrix) / 2:
            raise LabelShiftError(
                f"The formula makes {count(keep.sum(), 'design column')} for {count(len(matrix))} "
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


def level_and_scale(coefficients: Array) -> Array:
    """Return a basis of the changes of coefficients that only move or stretch the predictor.

    A solver recalibrates the predictions, so a row's pull in these directions does no harm,
    and holding it out would leak the row's outcome. Only its pull on the direction of the
    slopes is overfitting. The first coefficient is the intercept.
    """
    slopes = coefficients.reshape(len(coefficients), -1)[1:]
    return np.asarray(linalg.block_diag(1.0, np.linalg.qr(slopes)[0]))


def standardizer(matrix: Array) -> tuple[Array, Array]:
    """Return the columns' means and spreads; a constant column's spread is infinite."""
    centre, spread = matrix.mean(axis=0), matrix.std(axis=0)
    constant = np.ptp(matrix, axis=0) <= 1e-14 * np.abs(centre)
    return centre, np.where(constant | (spread == 0), np.inf, spread)


def capped_rows(groups: Array, rng: np.random.Generator) -> Array:
    """Choose the rows to fit on: all, or an equal allowance of `FIT_ROWS` for each group."""
    if len(groups) <= FIT_ROWS:
        return np.arange(len(groups))
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    allowance = FIT_ROWS // len(members)
    chosen = [rng.choice(rows, min(allowance, len(rows)), replace=False) for rows in members]
    return np.sort(np.concatenate(chosen))
