"""The conditioning variables, after the formula's bar, as a basis for the density ratio."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._sampling.sums import weighted_quantiles
from .._types import Array
from .encoding import Encoding

WAVES = 5  # cosines of a number's rank, so that its distribution may change in any smooth way
KNOTS = 41
MAX_PRODUCTS = 60  # columns for the interaction of two terms
MINOR = 0.5  # the size of the waves and the interactions, against that of a term


@dataclass(frozen=True)
class ConditioningTerm:
    label: str
    columns: tuple[int, ...]  # of the model matrix
    is_factor: bool
    knots: Array | None  # for one column with many values: its quantiles in the source

    def own(self, matrix: Array) -> Array:
        """A factor gets a column for its reference level too, so that all levels are alike."""
        values = matrix[:, self.columns]
        return np.c_[values, 1 - values.sum(axis=1)] if self.is_factor else values

    def waves(self, matrix: Array) -> Array:
        assert self.knots is not None
        rank = np.interp(matrix[:, self.columns[0]], self.knots, np.linspace(0, 1, len(self.knots)))
        frequency = np.arange(1, WAVES + 1)
        return np.asarray(np.cos(np.pi * rank[:, None] * frequency) / frequency)


@dataclass(frozen=True)
class Conditioning:
    """Called on a model matrix, gives Z: centred in the source, and free of units."""

    terms: tuple[ConditioningTerm, ...]
    centres: tuple[Array, ...] = ()  # of the terms' own columns
    centre: Array | float = 0.0
    scale: Array | float = 1.0

    @classmethod
    def of(cls, encoding: Encoding, matrix: Array, weights: Array) -> "Conditioning | None":
        terms = tuple(
            _term(label, columns, matrix, weights)
            for label, columns in encoding.conditioning_terms()
        )
        if not terms:
            return None
        weights = weights / weights.sum()
        unscaled = cls(terms, tuple(weights @ term.own(matrix) for term in terms))
        blocks = unscaled._blocks(matrix)
        centres = [weights @ block for block in blocks]
        spreads = np.sqrt(
            [np.sum(weights @ (b - c) ** 2) for b, c in zip(blocks, centres, strict=True)]
        )
        sizes = np.where(np.arange(len(blocks)) < len(terms), 1, MINOR) / np.where(
            spreads > 1e-150, spreads, np.inf
        )
        return cls(
            terms,
            unscaled.centres,
            np.concatenate(centres),
            np.repeat(sizes, list(map(len, centres))),
        )

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(column for term in self.terms for column in term.columns)

    @property
    def main(self) -> int:
        """The number of leading columns of Z that are the terms' own."""
        return sum(map(len, self.centres))

    def __call__(self, matrix: Array) -> Array:
        return np.asarray((np.hstack(self._blocks(matrix)) - self.centre) * self.scale)

    def _blocks(self, matrix: Array) -> list[Array]:
        own = [
            term.own(matrix) - centre for term, centre in zip(self.terms, self.centres, strict=True)
        ]
        waves = [term.waves(matrix) for term in self.terms if term.knots is not None]
        pairs = [(a, b) for a, b in combinations(own, 2) if a.shape[1] * b.shape[1] <= MAX_PRODUCTS]
        return own + waves + [products(a, b) for a, b in pairs]


def products(first: Array, second: Array) -> Array:
    """Return each column of `first` times each of `second`."""
    each = first[:, :, None] * second[:, None, :]
    return np.asarray(each.reshape(len(each), first.shape[1] * second.shape[1]))


def _term(label: str, columns: tuple[int, ...], matrix: Array, weights: Array) -> ConditioningTerm:
    values = matrix[:, columns]
    is_factor = bool(np.isin(values, (0, 1)).all() and values.sum(axis=1).max() <= 1)
    knots = np.unique(weighted_quantiles(values[:, 0], weights, np.linspace(0, 1, KNOTS)))
    return ConditioningTerm(
        label, columns, is_factor, knots if len(columns) == 1 and len(knots) > 2 else None
    )
