"""The covariance between the means of terms that were estimated by different routes."""

from functools import partial, reduce
from typing import Any

import numpy as np

from .._core.estimator import Estimator
from .._core.means import Means, Scores
from .._sampling.sums import standard_errors, whitening
from .._types import Array


def joined(
    estimator: Estimator, pieces: list[tuple[Array, Means]], joint: Means, borrows: Array
) -> Means:
    """Return the means of all the terms, given each piece's rows among them and its own means.

    Each piece keeps its own errors. `joint`, one estimate of all the terms, gives those between
    them. `borrows` marks the means that use the source. If `joint` solved an equation, a term
    without the outcome uses it too, which the target's own mean does not. So such a term shares the
    target's part of the error alone, which is then approximate.
    """
    size, done = len(joint.values), np.zeros(0, dtype=int)
    placed = [means.times(np.eye(size)[rows]) for rows, means in pieces]
    covariance = joint.covariance
    if not borrows.all():
        in_target = joint.sampling - _from_the_source(estimator, joint.scores())
        alone = standard_errors(np.sum([each.sampling for each in placed], axis=0))
        kept = np.where(borrows, 1, np.minimum(alone / (standard_errors(in_target) + 1e-150), 1))
        covariance = np.where(
            np.outer(borrows, borrows), covariance, in_target * np.outer(kept, kept)
        )
    for rows, means in pieces:
        own = covariance[np.ix_(rows, rows)] = means.covariance
        between = _possible(covariance[np.ix_(done, rows)], covariance[np.ix_(done, done)], own)
        covariance[np.ix_(done, rows)], covariance[np.ix_(rows, done)] = between, between.T
        done = np.r_[done, rows]
    values, bias = (
        np.sum([getattr(m, part) for m in placed], axis=0) for part in ("values", "bias")
    )
    # Between groups, the joint estimate's errors stand in for those of the pieces that borrow.
    scale = standard_errors(covariance) / (standard_errors(joint.covariance) + 1e-150)
    parts = [each for each, (rows, _) in zip(placed, pieces, strict=True) if not borrows[rows[0]]]
    parts.append(joint.times(np.diag(scale * borrows)))
    scores = partial(_all_scores, [each.scores for each in parts])
    return Means(values, covariance - bias, bias, scores, min(each.df for each in placed))


def _from_the_source(estimator: Estimator, scores: Scores) -> Array:
    labels = estimator.problem.source.sampling.labels
    by_cluster = np.sum([part for at, part in scores.clusters if at is labels], axis=0)
    lines = np.r_[scores.rows, by_cluster] if np.ndim(by_cluster) else scores.rows
    return np.asarray(lines.T @ lines)


def _possible(between: Array, first: Array, second: Array) -> Array:
    """Return a covariance between two sets of estimates, with no correlation left above one."""

    def whitened(covariance: Array) -> Array:
        errors = standard_errors(covariance)
        errors = np.where(errors > 0, errors, np.inf)
        return np.asarray(whitening(covariance / np.outer(errors, errors)) / errors[:, None])

    a, b = whitened(first), whitened(second)
    left, correlations, right = np.linalg.svd(a.T @ between @ b, full_matrices=False)
    return np.asarray(first @ a @ (left * np.minimum(correlations, 1)) @ right @ b.T @ second)


def _all_scores(recipes: list[Any]) -> Scores:
    def added(a: Scores, b: Scores) -> Scores:
        lines = max(len(a.rows), len(b.rows))
        rows = np.add(*(np.pad(s.rows, ((0, lines - len(s.rows)), (0, 0))) for s in (a, b)))
        return Scores(rows, a.clusters + b.clusters, a.strata + b.strata, a.bias or b.bias)

    return reduce(added, [recipe() for recipe in recipes])
