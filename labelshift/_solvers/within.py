"""The estimate for one stratum, from the fit to all of them: a ratio of two weighted sums."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fitted.features import Features
from .._sampling.influence import RowValues
from .._types import Array
from .means import Means, Observable, Weighting
from .problem import Problem


@dataclass(frozen=True)
class Within(Weighting):
    problem: Problem
    whole: Weighting
    inside: Array  # marks the stratum's source rows
    features: Any = None

    @cached_property
    def share(self) -> float:
        """The stratum's share of the target."""
        return float(self.whole.weights @ self.inside)

    @property
    def weights(self) -> Array:
        return np.asarray(self.whole.weights * self.inside / self.share)

    @property
    def row_ratio(self) -> Array:
        ratio = self.whole.row_ratio * self.inside
        return np.asarray(ratio / (self.problem.source.shares @ ratio))

    @property
    def ratio(self) -> Array:
        outcome = self.problem.outcome
        return np.asarray(
            np.bincount(outcome.codes, self.problem.source.shares * self.row_ratio) / outcome.shares
        )

    @property
    def source_shares(self) -> Array:
        shares = np.bincount(self.problem.outcome.codes, self.problem.source.shares * self.inside)
        return np.asarray(shares / shares.sum())

    @property
    def binomial_size(self) -> float:
        return self.share * self.whole.binomial_size

    def corrected_chances(self) -> Features:
        return self.whole.corrected_chances()

    def projection(self) -> None:
        return None

    def means_of_rows(self, u: RowValues, k: Observable | None = None) -> Means:
        values = u.weighted_sums(self.weights)
        linearised = (u.dense() - values) * (self.inside / self.share)[:, None]
        return replace(self.whole.means_of_rows(RowValues(linearised)), values=values)
