"""What a solver returns, and the variance, written once for all of them.

Every estimate has the form  sum_i w_i u_i + mean_target k(x),  and its error is that of

    mean_source rho(y) {u - b(x)} + mean_target {k(x) + b(x)},    b = features @ alpha,

plus whatever bias the regularisation leaves. A solver supplies w, rho, the features, and
the linear map from u to alpha.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from .cells import class_means, membership
from .prior import TrendFit
from .problem import Features, Problem, gram, moments

OUTERMOST_ROWS = 5
ROWS_BEYOND = 3


@dataclass(frozen=True)
class Variance:
    sampling: Array
    bias: Array  # the expected squared bias of regularisation

    @property
    def total(self) -> Array:
        return np.asarray(self.sampling + self.bias)


@dataclass(frozen=True)
class Path:
    """The same solver at other strengths of regularisation."""

    label: str
    settings: Array
    chosen: float
    solve: Callable[[Any], "Solution"]


@dataclass(frozen=True)
class Solution:
    problem: Problem
    label: str
    weights: Array  # w: the source's, summing to one; some may be negative
    ratio: Array  # the estimate of rho at the source's distinct outcomes; mean one
    working_ratio: Array | None  # rho* at the cells, where b(x) is used
    features: Features
    target_covariance: Array  # of the features
    loadings: sparse.csr_array  # L: source rows by knots
    gain: Array  # alpha = gain' L' u
    bias: Array  # squared bias = u' L bias L' u
    path: Path | None = None
    settled: bool = True
    rough: bool = False  # rho seems to have sharp features
    unbounded: Array | None = None  # class shares, before they were kept from being negative
    trend: TrendFit | None = None
    default: "Solution | None" = None  # the default solver's, if this is another's
    stepwise: "Solution | None" = None  # to use instead where u is a step function

    @cached_property
    def row_ratio(self) -> Array:
        return np.asarray(self.ratio[self.problem.outcome.codes])

    @property
    def effective_size(self) -> float:
        return effective_size(self.row_ratio)

    @cached_property
    def _source(self) -> tuple[Array, Array, Array, Array]:
        """Return the centred features, their covariance, the residuals' weights, and products."""
        share = self.row_ratio / self.row_ratio.sum()
        features = self.features(self.problem.source)
        features -= share @ features
        # A row pulls b(x) towards itself, so its residual is too small by its leverage.
        leverage = share + np.einsum("ij,ij->i", self.loadings @ self.gain, features)
        squared = (share / (1 - np.clip(leverage, 0, 0.7))) ** 2
        return features, gram(features, share)[1:, 1:], squared, features * squared[:, None]

    @cached_property
    def _unseen(self) -> sparse.csr_array:
        """Return the means over source rows that stand in for rows it did not happen to draw.

        For classes they are each class's. For a number they are the outermost rows', at the
        weight of the few rows that the target has past each open end of the source.
        """
        outcome, n = self.problem.outcome, self.problem.n_source
        if outcome.categorical:
            return class_means(outcome)
        ends = np.zeros((len(outcome.counts), 2))
        for side, inward in enumerate([slice(None), slice(None, None, -1)]):
            if not outcome.bounded[side]:
                counts = outcome.counts[inward]
                outermost = np.cumsum(counts) - counts < OUTERMOST_ROWS
                weight = ROWS_BEYOND * self.ratio[inward][0] / n
                ends[inward, side] = outermost * weight / counts[outermost].sum()
        return sparse.csr_array(ends)[outcome.codes]

    def coefficients(self, u: Array) -> Array:
        """Return alpha for the columns of `u`."""
        return np.asarray(self.gain.T @ (self.loadings.T @ (u - self.row_ratio @ u / len(u))))

    def variance_slopes(self, covariance: Array) -> tuple[Array, Array]:
        """Return c and q: were a share d higher, its variance would be 2 c d + q d^2 higher."""
        outcome, features = self.problem.outcome, self._source[0]
        if self.unbounded is None:
            return np.zeros(len(covariance)), np.zeros(len(covariance))
        averaging = class_means(outcome)
        shares = self.ratio * outcome.counts / outcome.counts.sum()
        b = features @ (self.gain.T @ (np.eye(len(shares)) - shares))
        within = averaging.T @ (b - (averaging.T @ b)[outcome.codes]) ** 2 / outcome.counts[:, None]
        moves = covariance / np.maximum(np.diag(covariance), 1e-300)
        return shares @ (moves * within), np.sum(moves**2 * within, axis=0)

    def step_bias(self, below: Array, groups: Array) -> tuple[Array, Array]:
        """Return the CDF's bias if rho has a step right there: beside a trend, and alone."""
        if self.trend is None:
            return self.default.step_bias(below, groups) if self.default else (0 * below[0],) * 2
        rows, share = membership(groups, len(below)), self.row_ratio / self.row_ratio.sum()
        cdf = (rows.T @ share) @ below
        effects = (rows.T @ (share[:, None] * self._source[0])).T @ below
        alpha = self.gain.T @ ((rows.T @ self.loadings).T @ (below - cdf))
        missed = cdf * (1 - cdf) - np.einsum("ij,ij->j", alpha, effects)
        return missed * self.trend.steps_beside(effects), missed * self.trend.steps_alone(effects)

    def variance(
        self,
        u: Array,
        groups: Array | None = None,
        k: tuple[Array, Array] | None = None,
        unseen_rows: bool = True,
    ) -> Variance:
        """Return the covariance of the estimates for the columns of `u`.

        `u` has a line for each source row, or for each group if the rows' `groups` are
        given. `k` holds k(x) in the source, and the target's covariance of [k, features].
        """
        features, in_source, squared, weighted = self._source
        rows: Any = None if groups is None else membership(groups, len(u))

        def gathered(values: Any) -> Any:
            return values if rows is None else rows.T @ values

        u = u - gathered(self.row_ratio) @ u / self.row_ratio.sum()
        loaded = gathered(self.loadings).T @ u
        alpha = self.gain.T @ loaded
        cross = u.T @ gathered(weighted) @ alpha
        source = gram(u, gathered(squared))[1:, 1:] - cross - cross.T
        source += alpha.T @ (features.T @ weighted) @ alpha
        if self.working_ratio is not None and unseen_rows:
            outcome, unseen = self.problem.outcome, self._unseen
            residuals = gathered(unseen).T @ u
            if outcome.categorical:
                source += _unseen_errors(residuals, self.ratio / len(features))
            else:
                residuals -= (unseen.T @ features) @ alpha
                source += residuals.T @ residuals

        in_target, n0 = self.target_covariance, self.problem.n_target
        if k is not None:
            in_source, in_target = moments(gram(k[0], self.row_ratio, features))[1], k[1]
            alpha = np.r_[np.eye(u.shape[1]), alpha]
        target = alpha.T @ pooled(in_target, n0, in_source, self.effective_size) @ alpha
        sampling = source + target / (n0 - 1)
        return Variance((sampling + sampling.T) / 2, loaded.T @ self.bias @ loaded)


def _unseen_errors(means: Array, row_weights: Array) -> Array:
    """Return the variance of two rows in each class that look like another class.

    Twenty cases may all test positive by luck; as in Agresti and Coull, this allows for that.
    """
    apart = means[:, None] - means
    weights = 2 * row_weights**2 / (len(means) - 1)
    return np.asarray(np.einsum("k,kja,kjb->ab", weights, apart, apart, optimize=True))


def effective_size(ratio: Array) -> float:
    """Return Kish's effective number of rows."""
    return float(ratio.sum() ** 2 / (ratio @ ratio))


def pooled(in_target: Array, n_target: int, in_source: Array, n_effective: float) -> Array:
    """Pool two estimates of a covariance in the target: its own, and the weighted source's.

    A small target's own is too low for features that were fitted to it.
    """
    return (n_target * in_target + n_effective * in_source) / (n_target + n_effective)
