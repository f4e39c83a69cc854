"""The estimate for one conditioning level: a ratio of two weighted sums from the whole fit."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._core.domain import target_domain, with_domain_df
from .._core.estimator import Estimator, Findings, Path, Weighting, Wording
from .._core.features import Features
from .._core.means import Means, Observable
from .._core.target import Problem
from .._samples.sample import matches
from .._sampling.design import SamplingDesign
from .._sampling.influence import RowValues
from .._types import Array


@dataclass(frozen=True)
class Within(Weighting):
    problem: Problem
    whole: Weighting
    values: dict[Hashable, Any]  # of the conditioning variables, which mark the level
    inside: Array  # marks the level's source rows
    features: Any = None

    @classmethod
    def of(cls, whole: Weighting, values: dict[Hashable, Any]) -> "Within":
        return cls(whole.problem, whole, values, matches(values, whole.problem.source.rows.frame))

    @property
    def level(self) -> dict[Hashable, Any]:
        return self.values

    def like(self, other: Weighting) -> Weighting:
        return replace(self, whole=other)

    @cached_property
    def share(self) -> float:
        """The conditioning level's share of the target."""
        return float(self.whole.weights @ self.inside)

    @property
    def weights(self) -> Array:
        return np.asarray(self.whole.weights * self.inside / self.share)

    @property
    def row_ratio(self) -> Array:
        ratio = self.whole.row_ratio * self.inside
        return np.asarray(ratio / (self.problem.source.masses @ ratio))

    @property
    def ratio(self) -> Array:
        outcome = self.problem.outcome
        return np.asarray(
            np.bincount(outcome.codes, self.problem.source.masses * self.row_ratio) / outcome.shares
        )

    @property
    def source_shares(self) -> Array:
        masses = np.bincount(self.problem.outcome.codes, self.problem.source.masses * self.inside)
        return np.asarray(masses / masses.sum())

    @property
    def binomial_size(self) -> float:
        return self.share * self.whole.binomial_size

    def corrected_chances(self) -> Features:
        return self.whole.corrected_chances()

    def projection(self) -> None:
        return None

    def linearised(self, u: RowValues) -> RowValues:
        """Return the functions whose means in the whole target err as the level's means of u do."""
        centred = u.dense() - u.weighted_sums(self.weights)
        return RowValues(centred * (self.inside / self.share)[:, None])

    def means_of_rows(self, u: RowValues, k: Observable | None = None) -> Means:
        means = replace(
            self.whole.means_of_rows(self.linearised(u)), values=u.weighted_sums(self.weights)
        )
        return with_domain_df(means, *self._domain_df)

    def excess_variance(self, events: RowValues, inside: Array | None = None) -> Array:
        inside = self.inside if inside is None else self.inside & inside
        return self.whole.excess_variance(RowValues(events.dense() * inside[:, None]), inside)

    @cached_property
    def _domain_df(self) -> tuple[float, float]:
        """The level's degrees of freedom in the target, and in the source."""
        source, target = self.problem.source, self.problem.target
        in_source = SamplingDesign.of(source.sampling.units, source.amounts[self.inside])
        if not target.sampling.clustered:
            return np.inf, in_source.df
        in_target = target_domain(target, partial(matches, self.values)) or target.sampling
        return in_target.df, in_source.df

    # In all else it is the whole fit.

    @property
    def effective_size(self) -> float:
        return self.whole.effective_size

    def path(self) -> Path:
        return self.whole.path()

    @property
    def rests_on(self) -> Collection[str]:
        return self.whole.rests_on

    def wording(self) -> Wording:
        whole, level = self.whole.wording(), [f"{k} = {v}" for k, v in self.values.items()]
        return replace(whole, facts=whole.facts | {"Given": " and ".join(level)})

    def findings(self, means: Means) -> Findings:
        return self.whole.findings(means)

    def rivals(self) -> dict[str, Estimator]:
        return {name: self.like(each.weighting) for name, each in self.whole.rivals().items()}
