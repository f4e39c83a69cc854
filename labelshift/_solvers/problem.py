"""What a solver is given: a fitted source, joined to one target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._fitted.source import FittedSource
from .._fitted.target import PredictedTarget
from .._inputs.outcome import Outcome
from .._models.base import Cells
from .._sampling.design import joint_df
from .._types import Array


@dataclass(frozen=True)
class Problem:
    source: FittedSource
    target: PredictedTarget

    @property
    def outcome(self) -> Outcome:
        return self.source.outcome

    @property
    def cells(self) -> Cells:
        return self.source.cells

    @property
    def sizes(self) -> tuple[float, float]:
        """The effective n1 and n0."""
        return self.source.sampling.effective_size, self.target.sampling.effective_size

    def denominator(self, ratio: Array) -> Array:
        """Return rho^2 + c rho, where c = n1 / n0."""
        n1, n0 = self.sizes
        return np.asarray(ratio**2 + n1 / n0 * ratio)

    def between_samples(self, source_scores: Array, target_scores: Array) -> Array | float:
        """Return the covariance that comes from clusters which both samples have."""
        in_source, in_target = self.shared_clusters
        if not len(in_source):
            return 0.0
        products = source_scores[in_source].T @ target_scores[in_target]
        return np.asarray(products + products.T)

    def df(self, from_source: Array, from_target: Array) -> float:
        """Return the degrees of freedom of variances with these two parts."""
        first, second = self.source.sampling, self.target.sampling
        df = joint_df((from_source, first.df), (from_target, second.df))
        return min(df, first.df_with(second))

    @cached_property
    def shared_clusters(self) -> tuple[Array, Array]:
        """The positions, in the source and in the target, of the clusters that both have."""
        return self.source.sampling.shared_with(self.target.sampling)
