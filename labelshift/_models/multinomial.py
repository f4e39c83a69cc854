"""The logistic working model for two or more classes."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from .._errors import LabelShiftError
from .._inputs.design import Rows
from .._inputs.outcome import MAX_CLASSES, Outcome
from .._progress import chunks
from .._types import Array
from .base import Cells, Predictions
from .linear import Whitener, capped_rows, level_and_scale

RIDGE = 0.1  # on whitened columns: enough to keep separated classes finite
MAX_COEFFICIENTS = 3000


@dataclass(frozen=True)
class Multinomial:
    label: str
    support: Array
    intercepts: Array
    slopes: Array
    fitted: Array  # the log odds of the source rows against the first class
    held_out: Array
    parametric: bool = True

    def predict(self, cells: Cells, rows: Rows, exact: bool = False) -> Predictions:
        return Predictions.per_row(in_cells(self.probabilities(rows.matrix), self.support, cells))

    def predict_source(self, cells: Cells, held_out: bool, exact: bool = False) -> Predictions:
        probabilities = _softmax(self.held_out if held_out else self.fitted)
        return Predictions.per_row(in_cells(probabilities, self.support, cells))

    def probabilities(self, matrix: Array) -> Array:
        return _softmax(matrix @ self.slopes + self.intercepts)


def in_cells(probabilities: Array, support: Array, cells: Cells) -> Array:
    """Move each outcome's probability to the cell that holds it."""
    if np.array_equal(cells.points, support):
        return probabilities
    return np.asarray(probabilities @ np.eye(len(cells))[np.searchsorted(cells.edges, support)])


def _softmax(log_odds: Array) -> Array:
    return np.asarray(special.softmax(np.c_[np.zeros(len(log_odds)), log_odds], axis=1))


def fit(outcome: Outcome, matrix: Array, rng: np.random.Generator) -> Multinomial:
    classes = len(outcome.support)
    if classes > MAX_CLASSES:
        raise LabelShiftError(
            f"A multinomial working model takes at most {MAX_CLASSES} classes, but "
            f"{outcome.name} has {classes:,} values in the source. Use cond_model='auto'."
        )
    used = capped_rows(outcome.codes, rng)
    whiten = Whitener.of(matrix[used])
    design, codes = whiten(matrix[used]), outcome.codes[used]
    width = design.shape[1]
    if (classes - 1) * width > MAX_COEFFICIENTS:
        raise LabelShiftError(
            f"{classes} classes and {width} design columns make {(classes - 1) * width:,} "
            f"coefficients, and the limit is {MAX_COEFFICIENTS:,}. Drop terms, merge classes, or "
            "pass a scikit-learn classifier as cond_model."
        )
    coefficients, information = _maximise(design, codes, classes)
    intercepts, slopes = whiten.on_columns(coefficients)
    sampled = np.log(np.bincount(codes) / outcome.counts)  # undo the cap's class balance
    intercepts = intercepts - (sampled[1:] - sampled[0])
    fitted = matrix @ slopes + intercepts
    held_out = fitted.copy()
    held_out[used] -= _own_pull(design, codes, coefficients, information)
    label = "binomial GLM" if classes == 2 else "multinomial GLM"
    return Multinomial(label, outcome.support, intercepts, slopes, fitted, held_out)


def _maximise(design: Array, codes: Array, classes: int) -> tuple[Array, Array]:
    """Maximise the likelihood less a ridge that treats all classes alike.

    statsmodels' MNLogit takes no ridge and no weights, and overflows when classes separate.
    """
    others, width = classes - 1, design.shape[1]
    penalty = RIDGE * np.kron(np.eye(others) - 1 / classes, np.diag(np.arange(width) > 0))
    observed = np.eye(classes)[codes]

    def log_probabilities(flat: Array) -> Array:
        log_odds = np.c_[np.zeros(len(design)), design @ flat.reshape(others, width).T]
        return np.asarray(special.log_softmax(log_odds, axis=1))

    def loss(flat: Array) -> tuple[float, Array]:
        logs = log_probabilities(flat)
        score = (observed - np.exp(logs))[:, 1:].T @ design
        return flat @ penalty @ flat / 2 - np.sum(observed * logs), penalty @ flat - score.ravel()

    def information(flat: Array) -> Array:
        p = np.exp(log_probabilities(flat))[:, 1:]
        total = penalty + linalg.block_diag(*((design.T * chance) @ design for chance in p.T))
        for part in chunks(len(design), others * width, "Fitting the working model"):
            spread = (p[part, :, None] * design[part, None, :]).reshape(-1, others * width)
            total -= spread.T @ spread
        return np.asarray(total)

    start = np.zeros((others, width))
    start[:, 0] = np.log(np.bincount(codes)[1:] / np.sum(codes == 0))
    options = {"gtol": 1e-4, "initial_trust_radius": 10.0}
    flat = optimize.minimize(
        loss, start.ravel(), jac=True, hess=information, method="trust-exact", options=options
    ).x
    curvature = information(flat)
    flat = flat - np.linalg.solve(curvature, loss(flat)[1])  # Newton's step doubles the digits
    return flat.reshape(others, width).T, curvature


def _own_pull(design: Array, codes: Array, coefficients: Array, information: Array) -> Array:
    """Return how far each row turned its own log odds, by one Newton step without it."""
    width, others = coefficients.shape
    harmless = np.kron(np.eye(others), level_and_scale(coefficients))
    whole = np.linalg.inv(information)
    turning = whole - harmless @ np.linalg.solve(harmless.T @ information @ harmless, harmless.T)

    def reach(inverse: Array, x: Array) -> Array:
        by_column = inverse.reshape(others, width, others, width).transpose(1, 0, 2, 3)
        left = (x @ by_column.reshape(width, -1)).reshape(-1, others, others, width)
        return np.asarray(np.einsum("iabk,ik->iab", left, x))

    pulls = []
    for part in chunks(len(design), others**2 * width, "Holding out rows"):
        x = design[part]
        p = _softmax(x @ coefficients)[:, 1:]
        variance = p[:, :, None] * (np.eye(others) - p[:, None, :])
        residual = np.eye(others + 1)[codes[part], 1:] - p
        # The small term keeps a class's only row from making the system singular.
        system = (1 + 1e-8) * np.eye(others) - variance @ reach(whole, x)
        pulls.append((reach(turning, x) @ np.linalg.solve(system, residual[:, :, None]))[:, :, 0])
    return np.concatenate(pulls)
