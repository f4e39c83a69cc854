"""The logistic working model where it has too many coefficients to fit without a real penalty."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .._formula.encoding import Rows
from .._progress import progress
from .._samples.source import Source
from .._types import Array
from .learner import FOLDS, Classifier, calibrate
from .multinomial import Likelihood, softmax
from .named import RidgeLogit
from .training import Training, standardizer

PENALTIES = 3.0 ** np.arange(6, -3, -1)  # tried in turn, until held-out rows are predicted worse


def fit_ridge(training: Training) -> Classifier:
    """Choose the ridge on one fold, and then cross-fit as for a learner."""
    outcome, matrix, weights = training.outcome, training.matrix, training.weights
    centre, spread = standardizer(matrix, weights)
    # Indicators keep their scale, and two standard deviations of a number count as much.
    indicator = np.all((matrix == 0) | (matrix == 1), axis=0)
    folds = _Folds(centre, np.where(indicator, 1, 2 * spread), [])
    regressors, observed = folds.regressors(matrix), np.eye(len(outcome.support))[outcome.codes]
    held = training.deal(outcome.codes, FOLDS)

    def likelihood(fractions: Array) -> Likelihood:
        return Likelihood(regressors, observed, weights * fractions)[fractions > 0]

    best = -np.inf
    ridge = PENALTIES[0]
    coefficients = np.zeros((regressors.shape[1], observed.shape[1] - 1))
    for penalty in PENALTIES:
        tried = _maximise(likelihood(1 - held[:, 0]), penalty, coefficients)
        value = likelihood(held[:, 0]).value_and_score(tried)[0]
        if value < best:
            break
        best, ridge, coefficients = value, penalty, tried

    held_out = np.zeros(observed.shape)
    for fractions in progress(held.T, held.shape[1], "Cross-fitting"):
        # Each starts afresh, so that no trace is left of the rows that it must not see.
        folds.coefficients.append(_maximise(likelihood(1 - fractions), ridge, 0 * coefficients))
        held_out += fractions[:, None] * softmax(regressors @ folds.coefficients[-1])
    label = f"multinomial GLM with a ridge of {ridge:.3g}, {held.shape[1]} folds"
    scale = calibrate(held_out, outcome.codes, weights)
    return Classifier(label, folds, outcome.support, held_out, scale)


def _maximise(likelihood: Likelihood, ridge: float, start: Array) -> Array:
    classes = start.shape[1] + 1
    centring = np.eye(classes - 1) - 1 / classes  # so that the penalty treats all classes alike
    # In these coordinates the classes are alike too, and the search needs far fewer steps.
    variances, axes = np.linalg.eigh(centring)
    back = axes.T / np.sqrt(variances)[:, None]

    def loss(flat: Array) -> tuple[float, Array]:
        slopes = flat.reshape(start.shape)
        value, score = likelihood.value_and_score(slopes @ back)
        penalty = ridge * slopes * (np.arange(len(slopes)) > 0)[:, None]
        return float(np.sum(penalty * slopes) / 2 - value), (penalty - score @ back.T).ravel()

    first = (start @ np.linalg.inv(back)).ravel()
    found = optimize.minimize(loss, first, jac=True, method="L-BFGS-B", options={"ftol": 1e-6})
    return np.asarray(found.x.reshape(start.shape) @ back)


@dataclass(frozen=True)
class _Folds:
    centre: Array
    scale: Array
    coefficients: list[Array]  # of the model without each fold

    def regressors(self, matrix: Array) -> Array:
        return np.c_[np.ones(len(matrix)), (matrix - self.centre) / self.scale]

    def outputs(self, rows: Rows) -> list[Array]:
        regressors = self.regressors(rows.matrix)
        return [softmax(regressors @ each) for each in self.coefficients]

    def fitted_model(self, source: Source) -> list[RidgeLogit]:
        models = []
        for each in self.coefficients:
            slopes = each[1:] / self.scale[:, None]
            models.append(RidgeLogit.of(source, each[0] - self.centre @ slopes, slopes))
        return models
