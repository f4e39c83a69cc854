"""Are some source rows copies of others? A copy tells the working model a held-out outcome."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._errors import count, shown
from .._fitted.target import Block, PredictedTarget
from .._inputs.source import Source
from .._models.patterns import row_keys
from .._types import Array

FEW_TWINS = 0.05
SCREENED = 20_000  # rows


@dataclass(frozen=True)
class Copies:
    source: Source
    rows: Array  # those that were screened
    pattern: Array  # equal for equal rows
    twinned: Array

    @classmethod
    def of(cls, source: Source) -> "Copies":
        # Copies have one outcome, so the rows of some outcomes will do for a large source.
        y = source.outcome.codes
        rows = np.flatnonzero(y % -(-len(y) // SCREENED) == 0)
        keys = row_keys(np.c_[source.rows.matrix[rows], y[rows]])
        _, pattern, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        return cls(source, rows, pattern, (sizes[pattern] > 1) & (not source.sampling.clustered))

    def doubts(self, target: PredictedTarget, shares: Array) -> list[str]:
        """Warn if source rows repeat each other far more often than target rows repeat them.

        Where covariates take few values rows agree by chance, and target rows do so as often.
        """
        share = shares[self.rows] @ self.twinned / max(shares[self.rows].sum(), 1e-300)
        if share < FEW_TWINS:
            return []
        if share < FEW_TWINS + 2 * self.share_in_source(target):
            return []
        twins = self.rows[self.pattern == self.pattern[self.twinned][0]]
        first, second = self.source.rows.frame.index[twins[:2]]
        return [
            f"The source has duplicates: {self.twinned.mean():.0%} of its {count(len(shares))} are "
            f"copies of another, such as those at index {shown(first)} and {shown(second)}. Copies "
            "narrow the intervals, bias a flexible working model, and can set off the test of "
            "label shift. Use drop_duplicates(), or name what they share with "
            "Sample(source, cluster=...)."
        ]

    def share_in_source(self, target: PredictedTarget) -> float:
        """Return the share of a target whose covariates are those of some source row."""
        return float(target.blocks.total(partial(_matches, self._known)) / target.sampling.mass)

    def mass_in_source(self, block: Block) -> float:
        return _matches(self._known, block)

    @cached_property
    def _known(self) -> Array:
        return np.unique(row_keys(self.source.rows.matrix))


def _matches(known: Array, block: Block) -> float:
    return float(block.masses.mass @ np.isin(row_keys(block.rows.matrix), known))
