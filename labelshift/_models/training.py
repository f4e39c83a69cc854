"""What a working model is fitted on, and how its rows are dealt into folds."""

from dataclasses import dataclass, replace

import numpy as np

from .._inputs.outcome import Outcome
from .._sampling.design import Masses
from .._types import Array

FIT_ROWS = 20_000  # a working model need not be exact, and more rows gain next to nothing


@dataclass(frozen=True)
class Training:
    outcome: Outcome
    matrix: Array
    masses: Masses
    rng: np.random.Generator
    clustered: bool = False
    given: tuple[int, ...] = ()  # the columns of the terms after the formula's bar

    @property
    def weights(self) -> Array:
        return likelihood_weights(self.masses)

    def on(self, columns: Array) -> "Training":
        """Return the same rows with a learner's output as covariates, beside the given terms."""
        given = tuple(columns.shape[1] + np.arange(len(self.given)))
        return replace(self, matrix=np.c_[columns, self.matrix[:, self.given]], given=given)

    def capped_lines(self, groups: Array) -> Array:
        """Choose the lines to fit on: all, or an equal allowance of `FIT_ROWS` for each group."""
        if len(groups) <= FIT_ROWS:
            return np.arange(len(groups))
        members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
        allowance = FIT_ROWS // len(members)
        chosen = [self.rng.choice(m, min(allowance, len(m)), replace=False) for m in members]
        return np.sort(np.concatenate(chosen))

    def deal(self, y: Array, folds: int) -> Array:
        """Return the share of each line in each fold.

        Rows are dealt out in the order of `y`, so that the folds are alike. Clusters stay
        whole, and the rows of one line of a table of counts go to several folds.
        """
        if self.clustered:
            fold = self.cluster_folds(folds)
            return np.eye(fold.max() + 1)[fold]
        order, rows = np.lexsort((self.rng.random(len(y)), y)), self.masses.rows
        first = np.empty(len(y))
        first[order] = np.cumsum(rows[order]) - rows[order]
        turn = (np.arange(folds) - first[:, None]) % folds
        return np.asarray(np.ceil((rows[:, None] - turn) / folds) / rows[:, None])

    def cluster_folds(self, folds: int) -> Array:
        return cluster_folds(self.outcome, self.masses, folds)


def likelihood_weights(masses: Masses) -> Array:
    """Return each line's weight in a likelihood, at one for the average row."""
    return np.asarray(masses.mass * (masses.rows.sum() / masses.mass.sum()))


def cluster_folds(outcome: Outcome, masses: Masses, folds: int) -> Array:
    """Return each line's fold, with clusters dealt out in the order of their mean outcome."""
    cluster, scores = np.unique(masses.unit, return_inverse=True)[1], outcome.scores[outcome.codes]
    means = np.bincount(cluster, masses.rows * scores) / np.bincount(cluster, masses.rows)
    return np.asarray(np.argsort(np.argsort(means.round(12), kind="stable"))[cluster] % folds)
