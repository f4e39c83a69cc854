"""What a solver returns, and its influence values, written once for all solvers.

Every estimate has the form  sum_i w_i u_i + mean_target k(x),  and its error is that of

    mean_source rho(y) {u - b(x)} + mean_target {k(x) + b(x)},    b = features @ alpha,

plus whatever bias the regularisation leaves. A solver supplies w, rho, the features, and
the linear map from u to alpha. The samples' designs turn the two terms into a covariance.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._errors import LabelShiftError
from .._sampling.design import Moments, SamplingDesign
from .._sampling.influence import Influence, RowValues
from .._sampling.sums import gram, membership
from .._types import Array
from .estimator import Path, Weighting
from .features import Features, cell_weights
from .means import Means, Observable, OfOutcome, Scores, SharedBias
from .source import FittedSource
from .table import SourceTable
from .target import Problem


@dataclass(frozen=True)
class Reweighting:
    """What a solution says about each entry of the source's table."""

    weights: Array  # w
    ratio: Array  # the estimate of rho, of mean one
    loadings: Any  # L: entries by coefficients, sparse or dense


@dataclass(frozen=True, kw_only=True)
class Solution(Weighting):
    problem: Problem
    working_ratio: Array  # rho* at the cells
    features: Any  # Features, or with given variables Crossed
    in_target: Moments  # of the features
    gain: Array  # alpha = gain' L' u
    bias: Array  # squared bias = u' L bias L' u
    unbounded: Array | None = None  # class shares, before they were kept from being negative
    tilt: Array | None = None  # with given variables: from Z to the change of log rho at each cell

    @abstractmethod
    def reweigh(self) -> Reweighting:
        """Work out what the solution says about each entry of `table`."""

    @property
    def table(self) -> SourceTable:
        """The source's rows, summed as far as this solution treats them alike."""
        return self.problem.source.table

    # The estimate and its variance

    def means(self, u: OfOutcome) -> Means:
        return self.means_of_rows(self.table.of_outcome(u))

    def means_of_rows(
        self,
        u: RowValues,
        k: Observable | None = None,
        with_unseen: bool = True,
        finite: bool = True,
    ) -> Means:
        """Unless `finite`, the target's `fpc` is ignored."""
        problem, u, design = self.problem, self.table.summed(u), self.problem.target.sampling
        influence, loaded = self._influence(u)
        as_drawn, in_source = self._target_term(influence.coefficients, k)
        target = as_drawn.corrected if finite else as_drawn
        unseen = self.unseen(influence) if with_unseen else np.zeros((0, u.table.shape[1]))

        from_source = influence.meat()
        from_target = by_target = pooled_noise(target, design, in_source, self.effective_size)
        if target is not as_drawn:
            from_target = by_target + self._own_rows(influence, as_drawn)
        sampling = from_source + from_target + unseen.T @ unseen
        if problem.shared_clusters:
            sampling += problem.between_samples(influence.scores(), target.scores)
        return Means(
            values=u.weighted_sums(self.entries.weights)
            + (k.in_target.mean[: len(sampling)] if k else 0),
            sampling=(sampling + sampling.T) / 2,
            bias=loaded.T @ self.bias @ loaded,
            scores=partial(self._scores, influence, unseen, target, loaded),
            df=problem.df(np.diag(from_source), np.diag(from_target)),
            binomial_size=_worth_of_clusters(as_drawn, design),
            by_target=by_target,
            coefficients=influence.coefficients,
            in_target=target,
        )

    def _own_rows(self, influence: Influence, in_target: Moments) -> Array:
        """Return the variance that stays however much of a finite population is drawn.

        Its rows' own mean of u is the estimand, and b(x) stands in for each u. The weighted source
        shows how far apart they lie. Clusters are taken to cost here what they cost for b(x).
        """
        design, ratio = self.problem.target.sampling, np.maximum(self.entries.ratio, 1e-300)
        residuals = influence.products(self.table.masses * influence.scale**2 / ratio)
        by_clusters = _worth_of_clusters(in_target, design)
        worth = design.effective_size if by_clusters is None else by_clusters * design.unsampled
        return np.asarray(design.fraction * residuals / np.sqrt(np.outer(worth, worth)))

    def influence(self, u: RowValues) -> Influence:
        """Return the source's influence values, rho (u - b), as sandwich's `estfun` does."""
        return self._influence(self.table.summed(u))[0]

    def unseen(self, influence: Influence) -> Array:
        """Return the influence values of rows that the source did not happen to draw."""
        stand_in = _misleading_rows if self.problem.outcome.categorical else _rows_past_the_ends
        return stand_in(self, influence)

    def shared_bias(self, loaded: Array) -> SharedBias | None:
        """Return the part of the bias that other targets may have too, given L' u."""
        return None

    def _influence(self, u: RowValues) -> tuple[Influence, Array]:
        """Return L' u too, from which both alpha and the bias follow."""
        u = u.minus(u.weighted_sums(self.entry_masses))
        loaded = u.weighted_sums(self.entries.loadings)
        sampling, amounts, alpha = (
            self.problem.source.sampling,
            self.table.amounts,
            self.gain.T @ loaded,
        )
        return Influence(sampling, amounts, self._scale, u, self.centred[0], alpha), loaded

    def _target_term(self, alpha: Array, k: Observable | None) -> tuple[Moments, Array]:
        """Return the target's moments of k + b, and its covariance in the weighted source."""
        if k is None:
            return self.in_target.times(alpha), alpha.T @ self.centred[1] @ alpha
        own, (features, covariance) = self.table.summed(k.in_source), self.centred
        cross = alpha.T @ own.weighted_sums(features * self.entry_masses[:, None])
        in_source = (
            own.covariance(self.entry_masses) + cross + cross.T + alpha.T @ covariance @ alpha
        )
        return k.in_target.times(np.r_[np.eye(alpha.shape[1]), alpha]), in_source

    def _scores(
        self, influence: Influence, unseen: Array, target: Moments, loaded: Array
    ) -> Scores:
        designs = self.problem.source.sampling, self.problem.target.sampling
        own = influence.scores()
        clusters = [
            (d.labels, s) for d, s in zip(designs, (own, target.scores), strict=True) if d.clustered
        ]
        rows = unseen if designs[0].clustered else np.r_[own, unseen]
        stratified = not (designs[1].clustered or designs[1].independent)
        strata = ((designs[1].labels, target.scores),) * stratified
        return Scores(rows, tuple(clusters), strata, self.shared_bias(loaded))

    @cached_property
    def centred(self) -> tuple[Array, Array]:
        """The features at the entries, centred under rho, and their covariance."""
        lines = self.table.lines
        values, masses = self.features(lines.predictions), lines.add(self.entry_masses)
        values -= masses @ values
        return lines.rows(values), gram(values, masses)[1:, 1:]

    @cached_property
    def _scale(self) -> Array:
        """rho, times the allowance for each row's leverage."""
        source, features, masses = self.problem.source, self.centred[0], self.entry_masses
        ratio, pulls = self.entries.ratio, self.entries.loadings @ self.gain
        if source.sampling.clustered:
            return ratio * for_clusters(source, masses, pulls, features)
        leverage = masses + np.einsum("ij,ij->i", pulls, features)
        return ratio * for_leverage(leverage / self.table.amounts.rows)

    # The weights and the ratio: at the entries, and only if they are asked for, at the rows

    @cached_property
    def entries(self) -> Reweighting:
        return self.reweigh()

    @cached_property
    def entry_masses(self) -> Array:
        """Each entry's part of the target's mass, going by rho."""
        return np.asarray(self.table.masses * self.entries.ratio)

    @cached_property
    def effective_size(self) -> float:
        return float(
            self.entry_masses.sum() ** 2 / (self.table.square_masses @ self.entries.ratio**2)
        )

    @cached_property
    def end_ratios(self) -> list[float]:
        """rho at the source's lowest outcome, and at its highest."""
        return [
            float(shares @ self.entries.ratio[entries]) for entries, shares in self.table.extremes
        ]

    @cached_property
    def weights(self) -> Array:
        per_mass = self.table.at_rows(self.entries.weights / self.table.masses)
        return np.asarray(self.problem.source.masses * per_mass)

    @cached_property
    def row_ratio(self) -> Array:
        return self.table.at_rows(self.entries.ratio)

    @cached_property
    def masses(self) -> Array:
        return np.asarray(self.problem.source.masses * self.row_ratio)

    @cached_property
    def ratio(self) -> Array:
        outcome = self.problem.outcome
        if outcome.categorical:
            return np.asarray(np.bincount(self.table.classes, self.entry_masses) / outcome.shares)
        return np.asarray(np.bincount(outcome.codes, self.masses) / outcome.shares)

    @cached_property
    def ratio_at_centre(self) -> Array:
        """rho at the cells where Z is zero: with `tilt`, it gives each cell its fitted mass."""
        source, tilt = self.problem.source, np.asarray(self.tilt)
        cell, z = source.cells.members, np.asarray(source.held_out.given)
        tilted = source.masses * np.exp(np.einsum("ij,ji->i", z, tilt[:, cell]))
        used = np.unique(cell)
        ratio = np.bincount(cell, self.masses)[used] / np.bincount(cell, tilted)[used]
        return np.interp(np.arange(len(source.cells)), used, ratio) + 1e-9

    def corrected_chances(self) -> Features:
        if self.tilt is None:
            return super().corrected_chances()
        return replace(cell_weights(self.ratio_at_centre, self.ratio_at_centre), tilt=self.tilt)

    def projection(self) -> Features | None:
        return cell_weights(self.working_ratio**2, self.problem.denominator(self.working_ratio))

    def path(self) -> Path:
        raise LabelShiftError("This fit solves no equation, so it has no path.")


# Ways in which the plain variance is too confident in a finite sample, and their cures.


MAX_LEVERAGE = 0.7
ROWS_BEYOND = 3


def for_leverage(leverage: Array) -> Array:
    """Return the factor for a residual. A row pulls b(x) towards itself, and so shrinks it."""
    return np.asarray(1 / (1 - np.clip(leverage, 0, MAX_LEVERAGE)))


def for_clusters(source: FittedSource, masses: Array, pulls: Array, features: Array) -> Array:
    """Return the same factor where whole clusters pull, as leaving each one out would give.

    The design's n / (n - 1) already allows for the average cluster's share of its stratum.
    """
    sampling = source.sampling
    cluster, stratum = sampling.positions(source.amounts), sampling.stratum
    adding = membership(cluster, len(stratum)).T
    share, draws = adding @ masses, sampling.draws[stratum]
    means = adding @ (masses[:, None] * features) / np.maximum(share, 1e-300)[:, None]
    excess = share - (draws > 1) * np.bincount(stratum, share)[stratum] / draws
    leverage = excess + np.maximum(np.einsum("ij,ij->i", adding @ pulls, means), 0)
    leverage *= draws / np.maximum(draws - 1, 1)
    return np.asarray(1 / (1 - np.minimum(leverage, MAX_LEVERAGE)))[cluster]


def _worth_of_clusters(target: Moments, design: SamplingDesign) -> Array | None:
    """Return the independent rows that clusters are worth to each share, as Korn and Graubard."""
    if not design.clustered:
        return None
    rows, noise = np.diag(target.covariance), np.diag(target.noise)
    worth = np.divide(rows, noise, out=np.full(len(rows), np.inf), where=(noise > 0) & (rows > 0))
    return np.clip(worth, 1, design.effective_size) / design.unsampled


def pooled(in_target: Array, n_target: Any, in_source: Array, n_source: Any) -> Array:
    """Pool two estimates of a covariance in the target: its own, and the weighted source's.

    A small target's own is too low for features that were fitted to it.
    """
    return np.asarray((n_target * in_target + n_source * in_source) / (n_target + n_source))


def pooled_noise(
    target: Moments, design: SamplingDesign, in_source: Array, n_source: float
) -> Array:
    """Return the covariance of the target's mean, with the covariance of its rows pooled."""
    size = design.effective_size
    change = pooled(target.covariance, size, in_source, n_source) - target.covariance
    if design.simple and not design.fraction:
        return target.noise + change / max(size - 1, 1)
    # The change is that for independent rows, and counts as far as the design acts like them.
    by_design, by_rows = np.diag(target.noise), np.diag(target.covariance) / max(size - 1, 1)
    lesser, greater = np.sort(np.abs([by_design, by_rows]), axis=0)
    varies = by_rows > 1e-12 * np.abs(np.diag(change)) / size
    alike = np.sqrt(np.divide(lesser, greater, out=np.ones(len(change)), where=varies))
    noise = target.noise + change * np.outer(alike, alike) / max(size - 1, 1)
    # What is taken away may still overshoot, in a direction in which the design is precise.
    scale = np.sqrt(np.maximum(np.abs(np.diag(noise)), by_design)) + 1e-150
    # The clip is for a constant, whose covariances are all rounding.
    variances, axes = np.linalg.eigh(np.clip(noise / np.outer(scale, scale), -1, 1))
    return np.asarray((axes * np.maximum(variances, 0)) @ axes.T * np.outer(scale, scale))


def _misleading_rows(solution: Solution, influence: Influence) -> Array:
    """Stand in for two rows in each class that look like another class.

    Twenty cases may all test positive by luck; as in Agresti and Coull, this allows for that.
    """
    means = influence.u.weighted_sums(solution.table.class_means)
    one_row = solution.ratio * solution.problem.source.misleading_mass
    apart = (means[:, None] - means) * one_row[:, None, None] * np.sqrt(2 / (len(means) - 1))
    return np.asarray(apart.reshape(len(means) ** 2, -1))


def _rows_past_the_ends(solution: Solution, influence: Influence) -> Array:
    """Stand in for the few rows that the target has past each open end of the source.

    They are taken to have the mean residual of the outermost rows.
    """
    source, values = solution.problem.source, np.zeros((2, influence.coefficients.shape[1]))
    for side, (entries, shares) in enumerate(solution.table.outermost):
        if not source.outcome.bounded[side]:
            weight = ROWS_BEYOND * solution.end_ratios[side] / source.sampling.effective_size
            values[side] = weight * shares @ influence.residuals(entries)
    return values
