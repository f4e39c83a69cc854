"""The estimator that allows for drift: a blend of the label-shift estimate and imputation."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import optimize, special

from .._checks.assumption import Assumption
from .._fitted.canonical import Canonical
from .._fitted.features import Features, SideBySide
from .._sampling.influence import RowValues
from .._sampling.mixture import Mixture
from .._sampling.sums import gram, moments
from .._solvers import imputation
from .._solvers.means import Means, Observable, OfOutcome, Scores, Weighting, cell_weights
from .._solvers.problem import Problem
from .._solvers.solution import Solution
from .._types import Array
from .posterior import ALONG_THE_SIGNAL, IN_THE_REST, Evidence, Posterior

MAX_TILT = 50.0  # over the whole range of the outcome


@dataclass(frozen=True)
class Scenarios:
    """Ways in which the target may have come about. Each array has a line for each."""

    probabilities: Array
    trust: Array  # lambda, for each canonical direction
    drift: Array  # the variance of drift in what the predictions leave unexplained
    signal_drift: Array  # and in the predictions
    of_sites: Array  # how much of each site's error to add to the estimate


@dataclass(frozen=True)
class Drift(Weighting):
    problem: Problem
    plain: Solution
    imputed: Solution
    canonical: Canonical
    evidence: Evidence
    posterior: Posterior
    scenarios: Scenarios
    site_errors: Array  # weights on the source rows, which give imputation's error at each site

    @classmethod
    def of(
        cls, plain: Solution, canonical: Canonical, check: Assumption, size: float | None = None
    ) -> "Drift":
        """`size` fixes the drift; otherwise the data weigh each size."""
        imputed, axes = imputation.solve(plain.problem, canonical), canonical.axes
        noise = np.diag(axes.T @ (imputed.in_target.noise + canonical.in_source.noise) @ axes)
        least = 1 / sum(plain.problem.sizes)  # for a direction that nothing predicts
        evidence = Evidence(
            imputed.in_target.mean @ axes, np.maximum(noise, least), canonical.r_squared, check
        )
        posterior = Posterior.of(evidence, size)
        drift, no_sites = posterior.drift**2, np.zeros((len(posterior.drift), 0))
        scenarios = Scenarios(
            posterior.probabilities,
            posterior.trust,
            IN_THE_REST * drift,
            ALONG_THE_SIGNAL * drift,
            no_sites,
        )
        site_errors = np.zeros((0, len(plain.problem.source.shares)))
        return cls(
            plain.problem, plain, imputed, canonical, evidence, posterior, scenarios, site_errors
        )

    @property
    def features(self) -> SideBySide:  # type: ignore[override]
        return SideBySide(self.plain.features, self.imputed.features)

    @property
    def trust(self) -> Array:
        """lambda for each direction, averaged over the scenarios."""
        return np.asarray(self.scenarios.probabilities @ self.scenarios.trust)

    @cached_property
    def weights(self) -> Array:
        from_sites = self.scenarios.probabilities @ self.scenarios.of_sites @ self.site_errors
        difference = self.plain.weights - self.imputed.weights
        return np.asarray(self.imputed.weights + self._trusted(difference) + from_sites)

    @cached_property
    def ratio(self) -> Array:
        """rho at the source's distinct outcomes: the part of the change that is label shift."""
        source, outcome = self.problem.source, self.problem.outcome
        change = np.bincount(outcome.codes, self._trusted(self.plain.shares - source.shares))
        ratio = np.maximum(1 + change / outcome.shares, 0)
        return np.asarray(ratio / (ratio @ outcome.shares))

    @cached_property
    def row_ratio(self) -> Array:
        """The weights as ratios. None is negative, and they still give the main estimate."""
        source, outcome = self.problem.source, self.problem.outcome
        shares = np.maximum(self.weights, 1e-6 * source.shares)
        if outcome.categorical:
            wanted = np.maximum(np.bincount(outcome.codes, self.weights), 0)
            shares *= (wanted / np.bincount(outcome.codes, shares))[outcome.codes]
        else:
            shares = _tilted(shares, outcome.values, float(self.weights @ outcome.values))
        return np.asarray(shares / shares.sum() / source.shares)

    def corrected_chances(self) -> Features:
        if self.plain.tilt is None:
            return super().corrected_chances()
        ratio = self.plain.ratio_in_average_stratum ** self.trust.mean()
        return replace(cell_weights(ratio, ratio), tilt=self.trust.mean() * self.plain.tilt)

    def projection(self) -> Features:
        return self.corrected_chances()

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        beside_trend, alone = self.plain.step_bias(below)
        return self.trust.mean() * beside_trend, self.trust.mean() * alone

    def variance_slopes(self, covariance: Array) -> tuple[Array, Array]:
        """While no drift at all has a chance of one in twenty, its doubts count in full."""
        linear, quadratic = self.plain.variance_slopes(covariance)
        no_drift = self.scenarios.probabilities @ (self.scenarios.drift == 0)
        weight = max(self.trust.mean(), min(20 * no_drift, 1))
        return weight * linear, weight * quadratic

    def means_of_rows(self, u: RowValues, k: Observable | None = None) -> Means:
        from_sites = self.scenarios.of_sites @ u.weighted_sums(self.site_errors.T)
        parts, k, loadings, trust = self._by_direction(u, k)
        first = len(self.plain.in_target.mean)
        plain = self.plain.means_of_rows(parts, k and k.with_features(slice(first)))
        imputed = self.imputed.means_of_rows(parts, k and k.with_features(slice(first, None)))
        unexplained, magnified = self._spreads(parts)

        # In one scenario the covariance is a sum of four matrices, each scaled by direction.
        chances = self.scenarios.probabilities
        drift = self.scenarios.drift
        signal_drift = self.scenarios.signal_drift
        terms = [
            (plain.covariance, trust),
            (imputed.covariance, 1 - trust),
            (unexplained, drift[:, None] * np.ones_like(trust)),
            (magnified, signal_drift[:, None] * trust),
        ]
        variances = sum(_variances(matrix, np.sqrt(scale), loadings) for matrix, scale in terms)
        within = sum(
            matrix * ((np.sqrt(scale).T * chances) @ np.sqrt(scale)) for matrix, scale in terms
        )
        each = (imputed.values + trust * (plain.values - imputed.values)) @ loadings + from_sites
        offsets = each - chances @ each
        blend = [share[:, None] * loadings for share in (chances @ trust, 1 - chances @ trust)]
        covariance = loadings.T @ within @ loadings + (offsets.T * chances) @ offsets
        bias = blend[0].T @ plain.bias @ blend[0]
        return Means(
            values=chances @ each,
            sampling=covariance - bias,
            bias=bias,
            scores=partial(_blended_scores, plain.times(blend[0]), imputed.times(blend[1])),
            df=max(plain.df, imputed.df)
            if chances @ (drift == 0) < 0.5
            else min(plain.df, imputed.df),
            mixture=Mixture(
                chances[:, None] * np.ones_like(each), offsets, np.maximum(variances, 0)
            ),
        )

    def _trusted(self, change: Array) -> Array:
        """Return the part of a change in the source's weights that is taken for label shift."""
        source, functions = self.problem.source, self.canonical.at_rows
        by_direction = (self.trust - self.trust.mean()) * (change @ functions)
        return np.asarray(self.trust.mean() * change + source.shares * (functions @ by_direction))

    def _by_direction(
        self, u: RowValues, k: Observable | None
    ) -> tuple[RowValues, Observable | None, Array, Array]:
        """Split u into the canonical directions and a rest, which gets their mean lambda.

        Return the parts, k to match, the loadings that join the parts, and each part's lambda.
        """
        trust, size = self.scenarios.trust, u.table.shape[1]
        of_rest = np.repeat(trust.mean(axis=1, keepdims=True), size, axis=1)
        if trust.shape[1] == 1:
            return u, k, np.eye(size), of_rest
        functions = self.canonical.at_rows
        loadings = u.weighted_sums(functions * self.problem.source.shares[:, None])
        parts = RowValues(np.c_[functions, u.dense() - functions @ loadings])
        padded = k and k.times(np.c_[np.zeros((size, len(loadings))), np.eye(size)])
        return parts, padded, np.r_[loadings, np.eye(size)], np.c_[trust, of_rest]

    def _spreads(self, u: RowValues) -> tuple[Array, Array]:
        """Return the covariance over rows of imputation's residual, and of what label shift adds.

        The second is taken under rho, since b(x) is free to stray where rho is zero.
        """
        plain, imputed = self.plain.influence(u), self.imputed.influence(u)
        features = moments(gram(plain.features, self.plain.shares, imputed.features))[1]
        both = np.r_[plain.coefficients, -imputed.coefficients]
        return imputed.products(self.problem.source.shares), both.T @ features @ both


def _variances(matrix: Array, scales: Array, loadings: Array) -> Array:
    """Return the diagonal of L' S matrix S L, for each line S of `scales`."""
    if len(loadings) == loadings.shape[1]:
        return np.asarray(scales**2 * np.diag(matrix))
    scaled = scales[:, :, None] * loadings
    return np.asarray(np.sum(scaled * (matrix @ scaled), axis=1))


def _blended_scores(plain: Means, imputed: Means) -> Scores:
    first, second = plain.scores(), imputed.scores()
    rows = first.rows.copy()  # it ends with the allowance for unseen rows, which imputation lacks
    rows[: len(second.rows)] += second.rows
    return Scores(rows, first.clusters + second.clusters, first.strata + second.strata, first.bias)


def _tilted(shares: Array, y: Array, mean: float) -> Array:
    """Tilt the shares exponentially until they give this mean, if any can."""
    centred = (y - mean) / np.ptp(y)

    def tilt(slope: float) -> Array:
        return np.asarray(shares * special.softmax(slope * centred))

    if (tilt(-MAX_TILT) @ centred) * (tilt(MAX_TILT) @ centred) >= 0:
        return shares
    return tilt(optimize.brentq(lambda slope: tilt(slope) @ centred, -MAX_TILT, MAX_TILT))
