"""How much the covariates say about the outcome, judged on held-out predictions."""

from dataclasses import dataclass

import numpy as np

from .._models.base import Predictions
from .._solvers.cells import class_means
from .._solvers.problem import Features, Problem, gram, moments, whitening
from .._types import Array


@dataclass(frozen=True)
class Signal:
    r_squared: float  # of the normal scores; for classes, the mean over their contrasts
    strength: float  # an F statistic for the contrast that the covariates predict worst
    contrast: Array  # that contrast, as a weight on each class
    patterns: int  # the number of distinct predictions


def _predicted_scores(problem: Problem, predictions: Predictions) -> Array:
    return Features(problem.cells.scores[:, None], np.ones(len(problem.cells)))(predictions)[:, 0]


def optimism(problem: Problem) -> float:
    """Return the share of the in-sample fit that is lost when each row is held out."""
    scores = problem.outcome.scores[problem.outcome.codes]
    seen = float(scores @ _predicted_scores(problem, problem.in_sample))
    unseen = float(scores @ _predicted_scores(problem, problem.source))
    return 1 - unseen / seen if seen > 0 else 0.0


def measure(problem: Problem) -> Signal:
    outcome, n1, ones = problem.outcome, problem.n_source, np.ones(len(problem.cells))
    fitted = problem.in_sample
    lines = np.flatnonzero(np.bincount(fitted.index[:, 0]))
    patterns = len(np.unique((fitted.table[lines] @ problem.cells.scores).round(9)))
    if not outcome.categorical:
        predicted = _predicted_scores(problem, problem.source)
        covariance = max(float(predicted @ outcome.scores[outcome.codes]) / n1, 0.0)
        r_squared = min(covariance**2 / max(predicted.var(), 1e-20), 1)
        return Signal(r_squared, n1 * r_squared / max(1 - r_squared, 1e-12), np.ones(1), patterns)

    # The canonical correlations between the classes and their predicted probabilities.
    classes, shares = len(ones), outcome.counts / n1
    predicted = problem.informative(Features(np.eye(classes), ones))(problem.source)
    means = class_means(outcome).T @ predicted
    contrasts = whitening(moments(gram(np.eye(classes), shares))[1])
    cross = contrasts.T @ (shares[:, None] * means)
    explained, axes = np.linalg.eigh(cross @ cross.T)
    explained = np.clip(explained, 0, 1 - 1e-12)
    strength = n1 * explained[0] / (1 - explained[0])
    return Signal(float(explained.mean()), strength, shares * (contrasts @ axes[:, 0]), patterns)
