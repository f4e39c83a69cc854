"""The supplement's two discretisations. Each returns cells, and the weight of each in a norm."""

import numpy as np

from .._errors import LabelShiftError, count
from .._inputs.outcome import Outcome
from .._models.base import Cells
from .._models.cells import grouped_cells
from .._types import Array

SOURCE_GROUPS = 100
LITERAL_ROWS = 3000  # the literal form holds matrices of n1 by n1


def nodes(
    outcome: Outcome, size: int, interval: tuple[float, float] | None, rule: str, literal: bool
) -> tuple[Cells, Array]:
    """Quadrature nodes, each with the cell that its weight covers."""
    _limit(outcome, literal)
    support = outcome.support
    if outcome.categorical or (outcome.discrete and interval is None):
        return grouped_cells(outcome, np.arange(len(support))), np.ones(len(support))
    # By default the nodes are laid on the normal scores, which suits a skewed outcome too.
    on_scores = interval is None and not literal
    span, spread = (outcome.scores, 1.0) if on_scores else (support, outcome.values.std())
    room = 2 * spread * ~np.array(outcome.bounded)
    low, high = (span[0] - room[0], span[-1] + room[1]) if interval is None else interval
    outside = outcome.counts[(span < low) | (span > high)].sum()
    if outside > outcome.counts.sum() / 20:
        raise LabelShiftError(
            f"The interval ({low:g}, {high:g}) leaves out {count(outside)} of the source, where "
            f"{outcome.name} runs from {support[0]:g} to {support[-1]:g}. Widen it."
        )
    if rule == "equal":  # the trapezoid rule
        unit, weights = np.linspace(-1, 1, size), np.r_[1, [2] * (size - 2), 1] / (size - 1)
    else:
        unit, weights = np.polynomial.legendre.leggauss(size)
    points, widths = low + (unit + 1) * (high - low) / 2, weights * (high - low) / 2
    edges = low + np.cumsum(widths)[:-1]
    if on_scores:
        points, edges = outcome.from_scores(points), outcome.from_scores(edges)
    cells = Cells(
        points=points,
        edges=edges,
        scores=outcome.to_scores(points),
        score_edges=outcome.to_scores(edges),
        members=np.searchsorted(edges, outcome.values),
        widths=widths if literal else None,
    )
    return cells, widths


def source_points(outcome: Outcome, literal: bool) -> tuple[Cells, Array]:
    """The source's own outcomes as nodes. Unless `literal`, neighbours share one a(y)."""
    _limit(outcome, literal)
    if literal:
        order = np.argsort(outcome.values, kind="stable")
        y, z = outcome.values[order], outcome.scores[outcome.codes[order]]
        cells = Cells(y, (y[1:] + y[:-1]) / 2, z, (z[1:] + z[:-1]) / 2, np.argsort(order))
        return cells, np.ones(len(y))
    groups = np.arange(len(outcome.support))
    if len(groups) > SOURCE_GROUPS:
        edges = outcome.even_scores(SOURCE_GROUPS)[1:-1]
        groups = np.unique(np.searchsorted(edges, outcome.scores), return_inverse=True)[1]
    cells = grouped_cells(outcome, groups)
    return cells, np.bincount(cells.members).astype(float)


def _limit(outcome: Outcome, literal: bool) -> None:
    if literal and len(outcome.values) > LITERAL_ROWS:
        raise LabelShiftError(
            f"Landweber(literal=True) takes at most {count(LITERAL_ROWS)} of source, not "
            f"{len(outcome.values):,}: its matrices grow with their square. Drop literal=True."
        )
