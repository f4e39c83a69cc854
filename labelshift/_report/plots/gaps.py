"""The gaps between the target's means of the covariates and the source's, with 95% limits."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._analysis import Analysis
from ..._checks.covariates import Covariate
from ..._estimands.inference import Z95, Inference
from ..._fitted.target import Block
from ..._inputs.design import Rows
from ..._inputs.sample import matches
from ..._sampling.design import SamplingDesign
from ..._sampling.influence import RowValues
from ..._solvers.means import Observable
from ..._types import Array


@dataclass(frozen=True)
class Gaps:
    """An entry for each covariate, in the whole source's standard deviations."""

    before: Array
    after: Array  # weighting as the check does
    lower: Array
    upper: Array
    by_own_weights: Array  # weighting by `Fit.weights`

    @classmethod
    def of(cls, analysis: Analysis, covariates: list[Covariate], spreads: Array) -> "Gaps":
        """For a stratum's fit, compare that stratum's rows only."""
        source, target = analysis.problem.source, analysis.problem.target
        solution, within, rows = analysis.default, analysis.call.within, analysis.source.rows
        inside = _inside(within, rows)

        def mean(values: Array, shares: Array) -> Array:
            return np.asarray((shares * inside) @ values / (shares @ inside))

        centres = mean(np.column_stack([c.values(rows) for c in covariates]), solution.shares)
        k = _Standardised(covariates, centres, np.where(spreads > 0, spreads, np.inf), within)
        sums = target.blocks.total(partial(_sums, target.sampling, k, solution.features))
        in_source, in_target = k(rows), target.sampling.moments(sums)

        # As in the check, a gap is an estimate of the target's mean of k(x) - k(x).
        means = solution.means_of_rows(RowValues(-in_source), Observable(in_source, in_target))
        means = means.times(np.eye(len(covariates) + 1)[:, 1:] / in_target.mean[0])
        after = in_target.mean[1 : len(covariates) + 1] / in_target.mean[0]
        lower, upper = Inference("", [], after, means.covariance, df=means.df).limits(Z95)
        before, by_own_weights = (
            after - mean(in_source[:, 1:], source.shares * ratio)
            for ratio in (1, analysis.weighting.row_ratio)
        )
        return cls(before, after, lower, upper, by_own_weights)


@dataclass(frozen=True)
class _Standardised:
    """k(x): a one, and the covariates less their weighted means; all zero outside the stratum."""

    covariates: list[Covariate]
    centres: Array
    spreads: Array
    within: dict[Hashable, Any]

    def __call__(self, rows: Rows) -> Array:
        values = np.column_stack([covariate.values(rows) for covariate in self.covariates])
        values = np.c_[np.ones(len(rows)), (values - self.centres) / self.spreads]
        return np.asarray(values * _inside(self.within, rows)[:, None])


def _inside(within: dict[Hashable, Any], rows: Rows) -> Array:
    return matches(within, rows.frame) if within else np.ones(len(rows), dtype=bool)


def _sums(sampling: SamplingDesign, k: _Standardised, features: Any, block: Block) -> Any:
    return sampling.sums(block.masses, k(block.rows), features(block.predictions))
