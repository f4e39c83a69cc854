"""A few outcomes at which to try U(x, y, theta) for every row's covariates.

As functions of y, the rows' U span few dimensions: two for a regression, whose U is linear in
its response. U at so many outcomes then gives U at all. Any k(x) leaves an estimate
consistent, so an error here costs a little precision at most.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from .._fitted.source import FittedSource
from .._types import Array

TOLERANCE = 0.003  # the error allowed in U at a cell, relative to its size there


@dataclass(frozen=True)
class Trials:
    outcomes: pd.DataFrame  # the outcome's columns, from a source row for each trial
    of_cell: Array  # cells by trials: U at a cell is this combination of U at the trials

    @classmethod
    def of(cls, source: FittedSource) -> "Trials":
        """Try the source's outcomes that are nearest the cells."""
        outcome, sample = source.outcome, source.sample
        nearest = outcome.nearest_codes(source.cells.points)
        tried, of_cell = np.unique(nearest, return_inverse=True)
        a_row_of = np.empty(len(outcome.support), dtype=int)
        a_row_of[outcome.codes] = np.arange(len(outcome.codes))
        rows = sample.rows.frame[sample.outcome_columns].iloc[a_row_of[tried]]
        return cls(rows, np.eye(len(tried))[of_cell])

    def thinned(self, probed: pd.DataFrame, u: Callable[[pd.DataFrame], Array]) -> "Trials":
        """Keep the trials from which the rest follow, as judged on the probed rows.

        `u` returns U for any frame, with its columns on a like scale.
        """
        values = u(self.crossed(probed)).reshape(len(probed), len(self), -1)
        by_trial = values.transpose(0, 2, 1).reshape(-1, len(self))
        sizes = np.maximum(np.linalg.norm(by_trial, axis=0), 1e-300)
        triangle, order = linalg.qr(by_trial / sizes, mode="r", pivoting=True)
        kept = order[: max(np.sum(np.abs(np.diag(triangle)) > TOLERANCE), 1)]
        combinations = np.linalg.lstsq(by_trial[:, kept] / sizes[kept], by_trial, rcond=None)[0]
        return Trials(self.outcomes.iloc[kept], self.of_cell @ (combinations.T / sizes[kept]))

    def __len__(self) -> int:
        return len(self.outcomes)

    def crossed(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """Return each row once with every trial's outcome."""
        rows, trials = np.divmod(np.arange(len(covariates) * len(self)), len(self))
        frame = covariates.iloc[rows].reset_index(drop=True)
        for name in self.outcomes:
            frame[name] = self.outcomes[name].array.take(trials)
        return frame
