"""What a solver returns, and its variance, written once for all solvers.

Every estimate has the form  sum_i w_i u_i + mean_target k(x),  and its error is that of

    mean_source rho(y) {u - b(x)} + mean_target {k(x) + b(x)},    b = features @ alpha,

plus whatever bias the regularisation leaves. A solver supplies w, rho, the features, and the linear
map from u to alpha. Start at `Solution.means_of_rows`.

In the shapes below, there are n entries of the source's table, k features, and p coefficients.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from .._errors import LabelShiftError
from .._progress import chunks
from .._sampling.design import Moments
from .._sampling.influence import Influence, RowValues
from .._sampling.sums import gram
from .._types import Array
from . import variance
from .estimator import Path, Weighting
from .features import Features, cell_weights
from .means import Means, Observable, OfOutcome, Scores, SharedBias
from .table import SourceTable
from .target import Problem


@dataclass(frozen=True)
class Reweighting:
    """What a solution says about each entry of the source's table."""

    weights: Array  # w: (n,)
    ratio: Array  # the estimate of rho, of mean one: (n,)
    loadings: Any  # L: (n, p), sparse or dense


@dataclass(frozen=True, kw_only=True)
class Solution(Weighting):
    problem: Problem
    working_ratio: Array  # rho* at the cells
    features: Any  # gives the k features of any rows
    in_target: Moments  # of the features
    gain: Array  # (p, k): alpha = gain' L' u
    bias: Array  # (p, p): the squared bias is u' L bias L' u
    unbounded: Array | None = None  # class shares, before they were kept from being negative
    tilt: Array | None = None  # from conditioning variables to the change of log rho at each cell

    @abstractmethod
    def reweigh(self) -> Reweighting:
        """Work out what the solution says about each entry of `table`."""

    @property
    def table(self) -> SourceTable:
        """The source's rows, summed as far as this solution treats them alike."""
        return self.problem.source.table

    # The estimate and its variance

    def at_source(self, u: OfOutcome) -> RowValues:
        return self.table.of_outcome(u)

    def means_of_rows(
        self,
        u: RowValues,
        k: Observable | None = None,
        with_unseen: bool = True,
        finite: bool = True,
    ) -> Means:
        """Estimate the target's mean of u + k. Unless `finite`, the target's `fpc` is ignored."""
        problem, design = self.problem, self.problem.target.sampling
        u, size = self.table.summed(u), u.table.shape[1]
        estimates = u.weighted_sums(self.entries.weights)
        if k:
            estimates = estimates + k.in_target.mean[:size]

        # The influence values are rho (u - b) in the source, and k + b in the target.
        influence, loaded = self._influence(u)
        as_drawn, in_weighted_source = self._target_term(influence.coefficients, k)
        in_target = as_drawn.corrected if finite else as_drawn
        terms = variance.asymptotic_variance(influence, in_target)

        # The small-sample corrections
        inflated = variance.inflated(influence, self._leverage_factors)
        terms["leverage"] = inflated.meat() - terms["source"]
        by_target = variance.pooled_noise(
            in_target, design, in_weighted_source, self.effective_size
        )
        terms["pooled variance"] = by_target - terms["target"]
        unseen = self.unseen(influence) if with_unseen else np.zeros((0, size))
        terms["unseen rows"] = unseen.T @ unseen

        # What some sampling designs add
        if in_target is not as_drawn:
            residuals = influence.products(self.entry_masses * self._leverage_factors**2)
            terms["finite population"] = variance.own_rows(residuals, as_drawn, design)
        if problem.shared_clusters:
            terms["shared clusters"] = problem.between_samples(inflated.scores(), in_target.scores)

        sampling = reduce(np.add, terms.values())
        from_source = terms["source"] + terms["leverage"]
        from_target = by_target + terms.get("finite population", 0)
        return Means(
            values=estimates,
            sampling=(sampling + sampling.T) / 2,
            bias=loaded.T @ self.bias @ loaded,
            scores=partial(self._scores, inflated, unseen, in_target, loaded),
            df=problem.df(np.diag(from_source), np.diag(from_target)),
            binomial_size=variance.size_with_clusters(as_drawn, design),
            by_target=by_target,
            coefficients=influence.coefficients,
            in_target=in_target,
            terms=terms,
        )

    def excess_variance(self, events: RowValues, inside: Array | None = None) -> Array:
        events = self.table.summed(events)
        alpha = self.influence(events).coefficients
        # A class whose share is estimated at zero must still have rows to go by.
        weights = (
            self.table.masses * (self.entries.ratio + 1e-6) * (1 if inside is None else inside)
        )

        # The weighted sums of 1, b and b^2: over all rows, over the events, and over the rest
        features = self.centred_features
        sums = gram(features, weights)
        of_all = sums[0, 0], sums[0, 1:] @ alpha, np.sum(alpha * (sums[1:, 1:] @ alpha), axis=0)
        of_events = np.zeros((3, alpha.shape[1]))
        of_events[0] = events.weighted_sums(weights)
        of_events[1] = np.sum(alpha * events.weighted_sums(weights[:, None] * features), axis=0)
        for part in chunks(len(weights), alpha.shape[1], "Working out the intervals"):
            b = features[part] @ alpha
            of_events[2] += np.einsum("i,ij,ij,ij->j", weights[part], events.dense(part), b, b)
        of_rest = [total - part for total, part in zip(of_all, of_events, strict=True)]

        def within(mass: Array, first: Array, second: Array) -> Array:
            mass = np.where(mass > 1e-13, mass, np.inf)  # or else there are no such rows
            return np.asarray(np.maximum(second / mass - (first / mass) ** 2, 0))

        return np.asarray(within(*of_events) - within(*of_rest))

    def influence(self, u: RowValues) -> Influence:
        """Return the source's influence values, rho (u - b), as sandwich's `estfun` does."""
        return self._influence(self.table.summed(u))[0]

    def unseen(self, influence: Influence) -> Array:
        """Return the influence values of rows that the source did not happen to draw."""
        if self.problem.outcome.categorical:
            class_means = influence.u.weighted_sums(self.table.class_means)
            return variance.misleading_rows(self.problem.source, class_means, self.ratio)
        return variance.rows_past_the_ends(self.table, influence, self.end_ratios)

    def shared_bias(self, loaded: Array) -> SharedBias | None:
        """Return the part of the bias that other targets may have too, given L' u."""
        return None

    def _influence(self, u: RowValues) -> tuple[Influence, Array]:
        """Return L' u too, from which both alpha and the bias follow."""
        given, u = u, u.minus(u.weighted_sums(self.entry_masses))
        # Only in the paper's literal algorithm does b depend on the origin of u.
        loaded = (given if self.problem.source.literal else u).weighted_sums(self.entries.loadings)
        influence = Influence(
            sampling=self.problem.source.sampling,
            amounts=self.table.amounts,
            scale=self.entries.ratio,
            u=u,
            features=self.centred_features,
            coefficients=self.gain.T @ loaded,
        )
        return influence, loaded

    def _target_term(self, alpha: Array, k: Observable | None) -> tuple[Moments, Array]:
        """Return the target's moments of k + b, and its covariance in the weighted source."""
        of_b = alpha.T @ self.feature_covariance @ alpha
        if k is None:
            return self.in_target.times(alpha), of_b
        in_source, masses = self.table.summed(k.in_source), self.entry_masses
        cross = alpha.T @ in_source.weighted_sums(self.centred_features * masses[:, None])
        in_target = k.in_target.times(np.r_[np.eye(alpha.shape[1]), alpha])
        return in_target, in_source.covariance(masses) + cross + cross.T + of_b

    def _scores(
        self, influence: Influence, unseen: Array, in_target: Moments, loaded: Array
    ) -> Scores:
        """Return the errors that the estimates for other groups may share."""
        source_design, target_design = self.problem.source.sampling, self.problem.target.sampling
        clusters, strata = [], []
        if source_design.clustered:
            rows = unseen
            clusters.append((source_design.labels, influence.scores()))
        else:
            rows = np.r_[influence.scores(), unseen]
        if target_design.clustered:
            clusters.append((target_design.labels, in_target.scores))
        elif not target_design.independent:
            strata.append((target_design.labels, in_target.scores))
        return Scores(rows, tuple(clusters), tuple(strata), self.shared_bias(loaded))

    @cached_property
    def _at_lines(self) -> tuple[Array, Array]:
        """The features of each distinct prediction, and its weight under rho."""
        lines = self.table.lines
        return self.features(lines.predictions), lines.add(self.entry_masses)

    @cached_property
    def feature_means(self) -> Array:
        """(k,): the features' mean in the weighted source."""
        values, weights = self._at_lines
        return np.asarray(weights @ values)

    @cached_property
    def feature_covariance(self) -> Array:
        """(k, k): their covariance there."""
        values, weights = self._at_lines
        return gram(values - self.feature_means, weights)[1:, 1:]

    @cached_property
    def centred_features(self) -> Array:
        """(n, k): the features at the entries, less that mean."""
        return self.table.lines.rows(self._at_lines[0] - self.feature_means)

    @cached_property
    def _leverage_factors(self) -> Array:
        """(n,): by how much each residual understates its row's error."""
        source, features, masses = self.problem.source, self.centred_features, self.entry_masses
        pulls = self.entries.loadings @ self.gain
        if source.sampling.clustered:
            return variance.cluster_inflation(source, masses, pulls, features)
        leverage = masses + np.einsum("ij,ij->i", pulls, features)
        return variance.row_inflation(leverage / self.table.amounts.rows)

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
