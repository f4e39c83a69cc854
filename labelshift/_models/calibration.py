"""Recalibration of a classifier's probabilities, on held-out rows."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from .._types import Array

FLOOR = 1e-4  # trees and neighbours give probabilities of exactly zero
MAX_SHARPNESS = 10.0


@dataclass(frozen=True)
class Calibration:
    """One factor for the log probabilities, and an intercept for each class.

    The intercepts undo class weights and resampling. The factor cannot be negative, so
    predictions that run against the outcome by chance count as no signal.
    """

    sharpness: float
    intercepts: Array

    def probabilities(self, output: Array) -> Array:
        scores = self.sharpness * np.log(output + FLOOR) + self.intercepts
        return np.asarray(special.softmax(scores, axis=1))


def fit(output: Array, codes: Array, weights: Array) -> Calibration:
    logs, observed = np.log(output + FLOOR), np.eye(output.shape[1])[codes] * weights[:, None]

    def loss(parameters: Array) -> tuple[float, Array]:
        fitted = special.log_softmax(parameters[0] * logs + parameters[1:], axis=1)
        residuals = np.exp(fitted) * weights[:, None] - observed
        return -np.sum(observed * fitted), np.r_[np.sum(residuals * logs), residuals.sum(axis=0)]

    start = np.r_[1.0, np.zeros(output.shape[1])]
    bounds = [(0.0, MAX_SHARPNESS)] + [(-np.inf, np.inf)] * output.shape[1]
    options = {"ftol": 1e-13, "gtol": 1e-7}
    best = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x
    return Calibration(best[0], best[1:])
