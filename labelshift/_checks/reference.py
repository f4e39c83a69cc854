"""What the checks need of the source. It is worked out once, and serves every target."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._fitted.canonical import Canonical
from .._fitted.source import FittedSource
from .._inputs.columns import Column
from .._inputs.design import Rows
from .._inputs.strata import products
from .._inputs.target import Target
from .._types import Array
from . import signal
from .copies import Copies
from .covariates import Covariate, covariates, ranks, with_gaps

MAX_PRODUCTS = 120


@dataclass(frozen=True)
class Tested:
    """Adds to the ranks the strata, and the products that show a change within one stratum."""

    own: Array  # the covariates before the bar
    strata: int  # the columns of Z to cross them with

    @property
    def products(self) -> int:
        return len(self.own) * self.strata

    def __call__(self, ranks: Array, strata: Array | None) -> Array:
        if strata is None:
            return ranks
        return np.c_[ranks, strata, products(ranks[:, self.own] - 0.5, strata[:, : self.strata])]


@dataclass(frozen=True)
class Reference:
    source: FittedSource
    added: tuple[Column, ...] = ()  # columns to check beside the formula's
    fixed: tuple[Covariate, ...] = ()  # covariates as a larger source learnt them
    sites: dict[Hashable, Any] = field(default_factory=dict)  # what each column of sites has shown
    new_gaps: frozenset[Hashable] = frozenset()  # columns that have gaps in the target only

    def for_target(self, target: Target) -> "Reference":
        """Return a reference that also checks the gaps which only this target has."""
        patchy = {cause.column for cause in target.tally.filled} & set(
            self.source.sample.rows.columns
        )
        new = frozenset(patchy) - with_gaps(self.source.sample.rows, patchy)
        return self if new == self.new_gaps else replace(self, sites={}, new_gaps=new)

    @cached_property
    def covariates(self) -> list[Covariate]:
        sample = self.source.sample
        columns = [c for c in sample.design.columns.values() if c.name not in sample.banded]
        columns += self.added
        return list(self.fixed) or covariates(
            columns, self._rows, sample.masses.mass, self.new_gaps
        )

    @cached_property
    def ranks(self) -> Array:
        """The functions of the source rows that the check compares: ranks, and more with strata."""
        return self.tested(ranks(self.covariates, self._rows), self.source.held_out.strata)

    @cached_property
    def tested(self) -> Tested:
        sample = self.source.sample
        given = [column.name for column in sample.design.given_columns]
        own = np.flatnonzero([covariate.column not in given for covariate in self.covariates])
        main = sample.strata.main if sample.strata else 0
        return Tested(own, main if main * len(own) <= MAX_PRODUCTS else 0)

    @cached_property
    def values(self) -> list[Array]:
        return [covariate.values(self._rows) for covariate in self.covariates]

    @cached_property
    def means(self) -> Array:
        return self.weighted_means(self.source.shares)

    @cached_property
    def spreads(self) -> Array:
        pairs = zip(self.values, self.means, strict=True)
        return np.sqrt([self.source.shares @ (values - mean) ** 2 for values, mean in pairs])

    @cached_property
    def signal(self) -> signal.Signal:
        return signal.measure(self.source, lambda: self.canonical)

    @cached_property
    def canonical(self) -> Canonical:
        return Canonical.of(self.source)

    @cached_property
    def copies(self) -> Copies:
        return Copies.of(self.source.sample)

    def weighted_means(self, shares: Array) -> Array:
        return np.array([shares @ values for values in self.values])

    def away_from_median(self, shares: Array) -> Array:
        return np.array([shares @ away for away in self._away])

    @cached_property
    def _away(self) -> list[Array]:
        return [v != c.median for v, c in zip(self.values, self.covariates, strict=True)]

    @cached_property
    def _rows(self) -> Rows:
        return self.source.sample.rows.with_columns(list(self.added), "source")
