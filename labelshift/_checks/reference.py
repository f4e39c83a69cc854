"""What the checks need of the source. It is worked out once, and serves every target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._fitted.source import FittedSource
from .._inputs.columns import Column
from .._inputs.design import Rows
from .._types import Array
from . import signal
from .copies import Copies
from .covariates import Covariate, covariates, ranks


@dataclass(frozen=True)
class Reference:
    source: FittedSource
    added: tuple[Column, ...] = ()  # columns to check beside the formula's

    @cached_property
    def covariates(self) -> list[Covariate]:
        sample = self.source.sample
        columns = [*sample.design.columns.values(), *self.added]
        return covariates(columns, self._rows, sample.masses.mass)

    @cached_property
    def ranks(self) -> Array:
        return ranks(self.covariates, self._rows)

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
        return signal.measure(self.source)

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
