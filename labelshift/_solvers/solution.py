"""What a solver returns, and its influence values, written once for all solvers.

Every estimate has the form  sum_i w_i u_i + mean_target k(x),  and its error is that of

    mean_source rho(y) {u - b(x)} + mean_target {k(x) + b(x)},    b = features @ alpha,

plus whatever bias the regularisation leaves. A solver supplies w, rho, the features, and
the linear map from u to alpha. The samples' designs turn the two terms into a covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._fitted.features import Features
from .._sampling.design import Moments
from .._sampling.influence import Influence, RowValues
from .._sampling.sums import gram, membership, moments
from .._types import Array
from . import allowances
from .means import Means, Observable, OfOutcome, Scores, SharedBias, Weighting, cell_weights
from .prior import TrendFit
from .problem import Problem

TROUGH = 0.1  # the depth, against the highest peak, from which a dip counts


class Solver(Enum):
    DEFAULT = "default"
    LANDWEBER = "Landweber"
    SHIFT_DEPENDENT = "shift-dependent"
    IMPUTATION = "imputation"


@dataclass(frozen=True)
class Reweighting:
    """What a solution says about each source row."""

    weights: Array  # w
    ratio: Array  # the estimate of rho, of mean one
    loadings: Any  # L: source rows by knots, sparse or dense


@dataclass(frozen=True)
class Path:
    """The same solver at other strengths of regularisation."""

    label: str
    settings: Array
    chosen: float
    solve: Callable[[Any], "Solution"]


@dataclass(frozen=True)
class Solution(Weighting):
    problem: Problem
    solver: Solver
    label: str
    reweigh: Callable[[], Reweighting]  # a recipe, so that a thousand solutions take little room
    working_ratio: Array  # rho* at the cells
    features: Any  # Features, or with strata Crossed
    in_target: Moments  # of the features
    gain: Array  # alpha = gain' L' u
    bias: Array  # squared bias = u' L bias L' u
    shared_bias: Array | None = None  # the part of that which other targets have too
    path: Path | None = None
    settled: bool = True
    unbounded: Array | None = None  # class shares, before they were kept from being negative
    trend: TrendFit | None = None
    tilt: Array | None = None  # with strata: from Z to the change of log rho at each cell
    default: "Solution | None" = None  # the default solver's, if this is another's
    stepwise: "Solution | None" = None  # to use instead where u is a step function

    def compact(self) -> "Solution":
        """Return the same solution, without what it has worked out for each row."""
        return replace(self)

    @cached_property
    def _rows(self) -> Reweighting:
        return self.reweigh()

    @property
    def weights(self) -> Array:
        return self._rows.weights

    @property
    def row_ratio(self) -> Array:
        return self._rows.ratio

    @cached_property
    def shares(self) -> Array:
        """Each source row's share of the target's mass, going by rho."""
        return np.asarray(self.problem.source.shares * self.row_ratio)

    @cached_property
    def ratio(self) -> Array:
        """rho at the source's distinct outcomes."""
        outcome = self.problem.outcome
        return np.asarray(np.bincount(outcome.codes, self.shares) / outcome.shares)

    @cached_property
    def effective_size(self) -> float:
        return self.problem.source.effective_size(self.row_ratio)

    @property
    def binomial_size(self) -> float:
        if self.solver is Solver.SHIFT_DEPENDENT:  # the target's size plays no part
            return self.effective_size
        return super().binomial_size

    @property
    def for_steps(self) -> "Solution":
        return self.stepwise or self

    def corrected_chances(self) -> Features:
        if self.tilt is None:
            return super().corrected_chances()
        return replace(
            cell_weights(self.ratio_in_average_stratum, self.ratio_in_average_stratum),
            tilt=self.tilt,
        )

    @cached_property
    def ratio_in_average_stratum(self) -> Array:
        """rho at the cells where Z is zero: with `tilt`, it gives each cell its fitted mass."""
        source, tilt = self.problem.source, np.asarray(self.tilt)
        cell, strata = source.cells.members, np.asarray(source.held_out.strata)
        tilted = source.shares * np.exp(np.einsum("ij,ji->i", strata, tilt[:, cell]))
        used = np.unique(cell)
        ratio = np.bincount(cell, self.shares)[used] / np.bincount(cell, tilted)[used]
        return np.interp(np.arange(len(source.cells)), used, ratio) + 1e-9

    def projection(self) -> Features | None:
        if self.solver is Solver.SHIFT_DEPENDENT:
            return None
        return cell_weights(self.working_ratio**2, self.problem.denominator(self.working_ratio))

    def influence(self, u: RowValues) -> Influence:
        """Return the source's influence values, rho (u - b), as sandwich's `estfun` does."""
        return self._influence(u)[0]

    def _influence(self, u: RowValues) -> tuple[Influence, Array]:
        """Return L' u too, from which both alpha and the bias follow."""
        u, sample = u.minus(u.weighted_sums(self.shares)), self.problem.source.sample
        loaded, features = u.weighted_sums(self._rows.loadings), self._centred[0]
        alpha = self.gain.T @ loaded
        return Influence(sample.sampling, sample.masses, self._scale, u, features, alpha), loaded

    def means_of_rows(
        self, u: RowValues, k: Observable | None = None, unseen_rows: bool = True
    ) -> Means:
        source, loaded = self._influence(u)
        target, in_source = self._target_term(source.coefficients, k)
        unseen = np.zeros((0, u.table.shape[1]))
        if unseen_rows and self.solver in (Solver.DEFAULT, Solver.LANDWEBER):
            unseen = allowances.unseen_rows(self.problem.source, self.ratio, source)

        designs = self.problem.source.sampling, self.problem.target.sampling
        from_source = source.meat()
        from_target = allowances.pooled_noise(target, designs[1], in_source, self.effective_size)
        sampling = from_source + from_target + unseen.T @ unseen
        if len(self.problem.shared_clusters[0]):
            sampling += self.problem.between_samples(source.scores(), target.scores)
        return Means(
            values=u.weighted_sums(self.weights) + (k.in_target.mean[: len(sampling)] if k else 0),
            sampling=(sampling + sampling.T) / 2,
            bias=loaded.T @ self.bias @ loaded,
            scores=partial(self._scores, source, unseen, target, loaded),
            df=self.problem.df(np.diag(from_source), np.diag(from_target)),
            binomial_size=allowances.binomial_size(target, designs[1]),
            coefficients=source.coefficients,
            in_target=target,
        )

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        if self.trend is None:
            if self.solver is Solver.LANDWEBER and self.default:
                return self.default.step_bias(below)
            return super().step_bias(below)
        u = below(self.problem.outcome.values)
        cdf, alpha = u.weighted_sums(self.shares), self.influence(u).coefficients
        effects = u.weighted_sums(self.shares[:, None] * self._centred[0])
        missed = cdf * (1 - cdf) - np.einsum("ij,ij->j", alpha, effects)
        return missed * self.trend.steps_beside(effects), missed * self.trend.steps_alone(effects)

    def between_peaks(self, points: Array) -> Array:
        default = self.default or self
        cells = default.problem.cells
        density = default.working_ratio * np.exp(-(cells.scores**2) / 2)  # of the normal scores
        left, right = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
        rim = np.minimum(left, right)
        if not np.any(rim - density > TROUGH * density.max()):
            return super().between_peaks(points)
        inside = np.flatnonzero(rim > density)
        return (cells.points[inside[0] - 1] < points) & (points < cells.points[inside[-1] + 1])

    def variance_slopes(self, covariance: Array) -> tuple[Array, Array]:
        source, classes = self.problem.source, len(covariance)
        if self.unbounded is None or self.tilt is not None:
            return super().variance_slopes(covariance)
        codes, shares = source.outcome.codes, self.ratio * source.outcome.shares
        b = self._centred[0] @ self.influence(RowValues(np.eye(classes), codes)).coefficients
        squares = (b - (source.class_means.T @ b)[codes]) ** 2
        weights = source.square_shares / source.outcome.shares[codes] ** 2
        of_class_means = membership(codes, classes, weights).T @ squares
        moves = covariance / np.maximum(np.diag(covariance), 1e-300)
        return shares @ (moves * of_class_means), np.sum(moves**2 * of_class_means, axis=0)

    @cached_property
    def _centred(self) -> tuple[Array, Array]:
        """The features at the source rows, centred under rho, and their covariance."""
        lines = self.problem.source.lines
        values, shares = self.features(lines.predictions), lines.add(self.shares)
        values -= shares @ values
        return lines.rows(values), gram(values, shares)[1:, 1:]

    @cached_property
    def _scale(self) -> Array:
        source, features = self.problem.source, self._centred[0]
        pulls = self._rows.loadings @ self.gain
        if source.sampling.clustered:
            return self.row_ratio * allowances.for_clusters(source, self.shares, pulls, features)
        leverage = self.shares + np.einsum("ij,ij->i", pulls, features)
        return self.row_ratio * allowances.for_leverage(leverage / source.sample.masses.rows)

    def _target_term(self, alpha: Array, k: Observable | None) -> tuple[Moments, Array]:
        """Return the target's moments of k + b, and its covariance in the weighted source."""
        features, covariance = self._centred
        if k is None:
            return self.in_target.times(alpha), alpha.T @ covariance @ alpha
        in_source = moments(gram(k.in_source + features @ alpha, self.shares))[1]
        return k.in_target.times(np.r_[np.eye(alpha.shape[1]), alpha]), in_source

    def _scores(self, source: Influence, unseen: Array, target: Moments, loaded: Array) -> Scores:
        designs = self.problem.source.sampling, self.problem.target.sampling
        own = source.scores()
        clusters = [
            (d.labels, s) for d, s in zip(designs, (own, target.scores), strict=True) if d.clustered
        ]
        rows, by_strata = unseen, not (designs[1].clustered or designs[1].independent)
        if not designs[0].clustered:
            rows = np.r_[own, unseen]
        strata = ((designs[1].labels, target.scores),) * by_strata
        return Scores(rows, tuple(clusters), strata, self._shared(loaded))

    def _shared(self, loaded: Array) -> SharedBias | None:
        if self.shared_bias is None:
            return None
        variances, axes = np.linalg.eigh(self.shared_bias)
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        position = self.problem.target.moments(self.problem.source.landmarks).mean
        return SharedBias(root @ loaded, position, self.effective_size)
