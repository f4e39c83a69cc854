"""Are some source rows copies of others? A copy tells the working model a held-out outcome."""

from functools import partial

import numpy as np

from .._errors import count, shown
from .._inputs.design import Rows
from .._inputs.samples import Samples
from .._models.patterns import row_keys
from .._types import Array

FEW_TWINS = 0.05
SCREENED = 20_000  # rows


def copies(samples: Samples, row_ratio: Array) -> list[str]:
    """Warn if source rows repeat each other far more often than target rows repeat them.

    Where covariates take few values rows agree by chance, and target rows do so as often.
    """
    y = samples.outcome.codes
    # Copies have one outcome, so the rows of some outcomes will do for a large source.
    rows = (
        np.flatnonzero(y % -(-len(y) // SCREENED) == 0) if len(y) > SCREENED else np.arange(len(y))
    )
    keys = row_keys(np.c_[samples.source.matrix[rows], y[rows]])
    _, pattern, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    twinned = sizes[pattern] > 1
    share = row_ratio[rows] @ twinned / max(row_ratio[rows].sum(), 1e-300)
    if share < FEW_TWINS:
        return []
    known = np.unique(row_keys(samples.source.matrix))
    if share < FEW_TWINS + 2 * samples.target.total(partial(_matches, known)) / samples.n_target:
        return []
    first, second = samples.source.frame.index[rows[pattern == pattern[twinned][0]][:2]]
    return [
        f"The source has duplicates: {twinned.mean():.0%} of its {count(len(y))} are copies of "
        f"another, such as those at index {shown(first)} and {shown(second)}. Copies narrow the "
        "intervals, bias a flexible working model, and can set off the test of label shift. Use "
        "drop_duplicates(), or name what they share with Sample(source, cluster=...)."
    ]


def _matches(known: Array, rows: Rows) -> int:
    return int(np.isin(row_keys(rows.matrix), known).sum())
