"""Ways to cut the outcome into cells, and to interpolate between their points."""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from .._inputs.outcome import FEW_VALUES, Outcome
from .._types import Array
from .base import Cells

OUTER_CELLS = 8  # on each side, past the source's range
OUTER_REACH = 2.0  # in standard deviations of the normal scores


def default_cells(outcome: Outcome) -> Cells:
    """One cell per value if they are few; otherwise about forty, and some past each open end."""
    if outcome.discrete:
        return grouped_cells(outcome, np.arange(len(outcome.support)))
    scores, share = outcome.scores, np.linspace(0, 1, FEW_VALUES + 1)[1:-1]
    quantiles = scores[np.searchsorted(np.cumsum(outcome.shares), share - 1e-12)]
    edges = (quantiles + scores[0] + share * np.ptp(scores)) / 2
    inner = grouped_cells(
        outcome, np.unique(np.searchsorted(edges, scores), return_inverse=True)[1]
    )

    step = OUTER_REACH / OUTER_CELLS
    offsets = step * np.arange(1, OUTER_CELLS + 1)
    below = scores[0] - offsets[::-1] if not outcome.bounded[0] else offsets[:0]
    above = scores[-1] + offsets if not outcome.bounded[1] else offsets[:0]
    score_edges = np.r_[below + step / 2, inner.score_edges, above - step / 2]
    return Cells(
        points=np.r_[outcome.from_scores(below), inner.points, outcome.from_scores(above)],
        edges=outcome.from_scores(score_edges),
        scores=np.r_[below, inner.scores, above],
        score_edges=score_edges,
        members=inner.members + len(below),
    )


def grouped_cells(outcome: Outcome, groups: Array) -> Cells:
    """Make a cell of each run of the source's distinct values."""
    share = outcome.shares / np.bincount(groups, outcome.shares)[groups]
    last = np.flatnonzero(np.diff(groups))
    return Cells(
        points=np.bincount(groups, share * outcome.support),
        edges=(outcome.support[last] + outcome.support[last + 1]) / 2,
        scores=np.bincount(groups, share * outcome.scores),
        score_edges=(outcome.scores[last] + outcome.scores[last + 1]) / 2,
        members=groups[outcome.codes],
    )


def interpolation(x: Array, knots: Array) -> sparse.csr_array:
    """Return H, such that H @ g interpolates g linearly from the knots to x."""
    left = np.clip(np.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
    along = np.clip((x - knots[left]) / (knots[left + 1] - knots[left]), 0, 1)
    data, columns = np.c_[1 - along, along].ravel(), np.c_[left, left + 1].ravel()
    return sparse.csr_array((data, columns, 2 * np.arange(len(x) + 1)), (len(x), len(knots)))


def splines(x: Array, size: int) -> Array:
    """Return cubic B-splines at rising points, or indicators if the points are as few."""
    if len(x) <= size:
        return np.eye(len(x))
    knots = np.r_[[x[0]] * 3, np.linspace(x[0], x[-1], size - 2), [x[-1]] * 3]
    return np.asarray(BSpline.design_matrix(x, knots, 3).toarray())
