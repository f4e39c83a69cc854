"""The source as a table, so that a further target need not visit its rows again.

A target enters the source's sums only through rho, which is a function of the outcome, and through
the features, which are functions of a row's prediction. So rows that agree in both can be added up
once. An *entry* is such a sum. It has a *node*, at which rho is taken, and a *line* of predictions.

In a large source the nodes are the cells' centres, and each row is split between the two nearest.
Where summing would gain nothing, each row is an entry and a node of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._formula.outcome import Outcome
from .._models.base import Cells, Predictions, interpolation
from .._samples.source import Source
from .._sampling.design import Amounts
from .._sampling.influence import RowValues
from .._sampling.summed import Summed
from .._sampling.sums import membership
from .._types import Array, fields_of
from .basis import Basis
from .means import OfOutcome

FEW_ROWS = 4096  # a source of no more rows than this would have as many entries
STEPS = {2: 512, 3: 64}  # into which each probability of two or three classes is cut
OUTERMOST_ROWS = 5
REMEMBERED = 4  # functions of the outcome


@dataclass(frozen=True)
class Lines:
    """The distinct predictions of some entries, so that features are worked out once for each."""

    predictions: Predictions
    of_entry: Array

    @classmethod
    def of(cls, predictions: Predictions) -> "Lines":
        if not predictions.countable:
            return cls(predictions, np.arange(len(predictions)))
        index = predictions.index[:, 0]
        used = np.bincount(index, minlength=len(predictions.table)) > 0
        return cls(predictions.only_lines(np.flatnonzero(used)), (np.cumsum(used) - 1)[index])

    def add(self, weights: Array) -> Array:
        return np.bincount(self.of_entry, weights)

    def rows(self, values: Array) -> Array:
        return values.T.take(self.of_entry, axis=-1).T  # by column, in which sums are quick


@dataclass(frozen=True)
class SourceTable:
    source: Source
    amounts: Amounts  # of the entries
    node: Array
    lines: Lines
    cells: Cells
    scores: Array  # the normal score of each node
    given: Array | None  # and its conditioning variables
    pieces: sparse.csr_array | None  # each row's shares in the entries; None if they are the rows

    @classmethod
    def of_rows(cls, source: Source, cells: Cells, predictions: Predictions) -> "SourceTable":
        scores, node = source.outcome.scores[source.outcome.codes], np.arange(len(predictions))
        lines = Lines.of(predictions)
        return cls(source, source.amounts, node, lines, cells, scores, predictions.given, None)

    @classmethod
    def of(cls, source: Source, cells: Cells, predictions: Predictions) -> "SourceTable":
        """Rows stay apart with clusters, and with conditioning variables, which vary in a cell."""
        outcome, sampling = source.outcome, source.sampling
        large = sampling.rows > FEW_ROWS and not (source.given or sampling.clustered)
        line = _alike(outcome, predictions) if large else None
        if line is None:
            return cls.of_rows(source, cells, predictions)

        # Strata are kept apart, and so are the outermost rows, which the variance looks at.
        split = interpolation(outcome.scores[outcome.codes], cells.scores)
        split.eliminate_zeros()
        row = np.repeat(np.arange(len(line)), np.diff(split.indptr))
        low, high = _outermost(outcome)
        kind = (source.amounts.unit * 4 + low + 2 * high) * (line.max() + 1) + line
        kinds = int(kind.max()) + 1
        entry, keys = pd.factorize(split.indices.astype(np.int64) * kinds + kind[row], sort=True)
        pieces = sparse.csr_array((split.data, entry, split.indptr), (len(line), len(keys)))

        a_row, own = np.empty(len(keys), dtype=np.intp), source.amounts
        a_row[entry] = row
        rows, mass, square = (pieces.T @ each for each in (own.rows, own.mass, own.square))
        if predictions.countable:
            of_entries = predictions[a_row]
        else:
            sums = pieces.T @ (own.mass[:, None] * predictions.rows(predictions.table))
            of_entries = Predictions.per_row(sums / mass[:, None])
        used, node = np.unique(keys // kinds, return_inverse=True)
        amounts = Amounts(rows, mass, square, own.unit[a_row])
        return cls(
            source, amounts, node, Lines.of(of_entries), cells, cells.scores[used], None, pieces
        )

    # Between the rows and the entries

    def summed(self, u: RowValues) -> RowValues:
        """Return some functions of the rows as the entries have them."""
        if self.pieces is None or isinstance(u, Summed):
            return u
        summed = Summed.of(u, self._parts, self.node)
        if self.source.sampling.effective_size > self.source.sampling.rows * (1 - 1e-12):
            return summed
        return replace(summed, squared=Summed.of(u, self._square_parts, self.node))

    def of_outcome(self, u: OfOutcome) -> RowValues:
        """Return the same for functions of the outcome. The last few are kept for other targets."""
        kept = self._remembered
        kept[u] = kept.pop(u) if u in kept else self.summed(u(self.source.outcome.values))
        if len(kept) > REMEMBERED:
            del kept[next(iter(kept))]
        return kept[u]

    def averaged(self, values: Array) -> Array:
        """Return each entry's mean of some values at the rows."""
        if self.pieces is None:
            return values
        sums = self.pieces.T @ (values.T * self.source.amounts.mass).T
        return np.asarray(sums.T / self.amounts.mass).T

    def at_rows(self, values: Array) -> Array:
        return values if self.pieces is None else np.asarray(self.pieces @ values)

    @cached_property
    def _parts(self) -> sparse.csr_array:
        return _by_entry(self.pieces, self.source.amounts.mass)

    @cached_property
    def _square_parts(self) -> sparse.csr_array:
        return _by_entry(self.pieces, self.source.amounts.square)

    @cached_property
    def _remembered(self) -> dict[OfOutcome, RowValues]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return fields_of(self, SourceTable)

    # Sums that a solver reads

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.source.outcome, self.cells, self.scores, self.given)

    @cached_property
    def masses(self) -> Array:
        """Each entry's share of the source's mass."""
        return np.asarray(self.amounts.mass / self.source.sampling.mass)

    @cached_property
    def square_masses(self) -> Array:
        """The weights that give the variance of a mean, if rows are independent."""
        return np.asarray(self.amounts.square / self.source.sampling.mass**2)

    @cached_property
    def node_masses(self) -> Array:
        return np.bincount(self.node, self.masses)

    @cached_property
    def line_masses(self) -> Array:
        return self.lines.add(self.masses)

    def weights_of_lines(self, ratio: Array) -> tuple[Array, Array]:
        """Return each line's sum of its rows' weights under rho, and of their squares.

        `ratio` is rho at the nodes.
        """
        at_entries = ratio[self.node]
        weights, squares = self.masses * at_entries, self.square_masses * at_entries**2
        return self.lines.add(weights), self.lines.add(squares)

    def sums_by_node(self, values: Array) -> Array:
        """Return each node's sum of its rows' masses times some values, given for each line."""
        return np.asarray(self._nodes_by_lines @ values)

    @cached_property
    def _nodes_by_lines(self) -> sparse.csr_array:
        return sparse.csr_array((self.masses, (self.node, self.lines.of_entry)))

    def loadings(self, weights: Array) -> sparse.csr_array:
        """Return H at the entries, with each one's line times its weight."""
        plain, entry = self._basis_at_entries
        return sparse.csr_array(
            (plain.data * weights[entry], plain.indices, plain.indptr), plain.shape
        )

    @cached_property
    def _basis_at_entries(self) -> tuple[sparse.csr_array, Array]:
        plain = self.basis.at_nodes[self.node]
        plain.eliminate_zeros()
        return plain, np.repeat(np.arange(len(self.node)), np.diff(plain.indptr))

    @property
    def classes(self) -> Array:
        """Each entry's class, if the outcome has classes."""
        return self.source.outcome.codes if self.pieces is None else self.node

    @property
    def node_classes(self) -> Array:
        return self.source.outcome.codes if self.pieces is None else np.arange(self.basis.size)

    @cached_property
    def class_means(self) -> sparse.csr_array:
        """The entries-by-classes matrix whose transpose averages within each class."""
        shares = self.source.outcome.shares
        return membership(self.classes, len(shares), self.masses / shares[self.classes])

    @cached_property
    def lines_by_class(self) -> Array:
        """The classes-by-lines matrix that averages within each class."""
        lines = membership(self.lines.of_entry, len(self.lines.predictions))
        return np.asarray((self.class_means.T @ lines).toarray())

    @cached_property
    def outermost(self) -> list[tuple[Array, Array]]:
        """The entries of the few rows at each end of the outcome, and their shares of those."""
        return [self._holding(rows) for rows in _outermost(self.source.outcome)]

    @cached_property
    def extremes(self) -> list[tuple[Array, Array]]:
        """The same for the lowest outcome alone, and the highest."""
        codes = self.source.outcome.codes
        return [self._holding(codes == end) for end in (0, codes.max())]

    def _holding(self, rows: Array) -> tuple[Array, Array]:
        masses = self.masses * self.averaged(rows.astype(float))
        entries = np.flatnonzero(masses)
        return entries, masses[entries] / masses.sum()


def _by_entry(pieces: sparse.csr_array, weights: Array) -> sparse.csr_array:
    """Return a line for each entry, with the weight that each row has in it."""
    parts = pieces.T.tocsr()
    parts.data = parts.data * weights[parts.indices]
    return parts


def _outermost(outcome: Outcome) -> list[Array]:
    """Mark the few rows with the lowest outcomes, and those with the highest."""
    below = np.cumsum(outcome.counts) - outcome.counts
    above = outcome.counts.sum() - outcome.counts - below
    return [(beyond < OUTERMOST_ROWS)[outcome.codes] for beyond in (below, above)]


def _alike(outcome: Outcome, predictions: Predictions) -> Array | None:
    """Number the rows so that those with one number are predicted alike; None if too few are.

    Class probabilities are cut into steps. An entry takes its rows' mean, so what is lost is only
    of second order in a step.
    """
    if predictions.countable:
        return predictions.index[:, 0]
    steps = STEPS.get(len(outcome.support))
    if not (steps and outcome.categorical) or predictions.index.shape[1] > 1:
        return None
    balanced = predictions.rows(predictions.table) / outcome.shares
    angles = np.arcsin(np.sqrt(balanced[:, 1:] / balanced.sum(axis=1, keepdims=True)))
    places = (angles - angles.min(axis=0)) / (np.ptp(angles, axis=0) + 1e-9) * steps
    return np.asarray(places.astype(np.intp) @ steps ** np.arange(angles.shape[1]))
