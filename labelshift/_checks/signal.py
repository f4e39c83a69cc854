"""How much the covariates say about the outcome, judged on held-out predictions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._fitted.canonical import Canonical
from .._fitted.features import expectations
from .._fitted.source import FittedSource
from .._models.base import Predictions
from .._sampling.sums import gram
from .._types import Array


@dataclass(frozen=True)
class Signal:
    r_squared: float  # of the normal scores; for classes, the mean over their contrasts
    strength: float  # an F statistic for the contrast that the covariates predict worst
    contrast: Array  # that contrast, as a weight on each class
    patterns: int  # the number of distinct predictions


def _predicted_scores(source: FittedSource, predictions: Predictions) -> Array:
    return expectations(source.cells.scores[:, None])(predictions)[:, 0]


def optimism(source: FittedSource) -> float:
    """Return the share of the in-sample fit that is lost when each row is held out."""
    scores = source.shares * source.outcome.scores[source.outcome.codes]
    seen = float(scores @ _predicted_scores(source, source.in_sample))
    unseen = float(scores @ _predicted_scores(source, source.held_out))
    return 1 - unseen / seen if seen > 0 else 0.0


def measure(source: FittedSource, canonical: Callable[[], Canonical]) -> Signal:
    """With strata, only what the covariates say beside them counts."""
    outcome, n1, fitted = source.outcome, source.sampling.effective_size, source.in_sample
    lines = np.flatnonzero(np.bincount(fitted.index[:, 0]))
    patterns = len(np.unique((fitted.table[lines] @ source.cells.scores).round(9)))
    if outcome.categorical:
        explained, worst = canonical().r_squared, canonical().at_rows[:, :1].sum(axis=1)
        contrast = np.bincount(outcome.codes, source.shares * worst)
        if len(explained) < len(outcome.support) - 1:  # the strata alone decide some contrast
            explained = np.r_[explained, 1 - 1e-12]
        return Signal(
            float(explained.mean()), n1 * explained[0] / (1 - explained[0]), contrast, patterns
        )
    pair = np.c_[_predicted_scores(source, source.held_out), outcome.scores[outcome.codes]]
    (variance, covariance), (_, total) = gram(source.beside_strata(pair), source.shares)[1:, 1:]
    r_squared = min(max(covariance, 0.0) ** 2 / max(variance * total, 1e-20), 1)
    return Signal(r_squared, n1 * r_squared / max(1 - r_squared, 1e-12), np.ones(1), patterns)
