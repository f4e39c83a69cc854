"""The estimator that allows for drift: a blend of the label-shift estimate and imputation."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import optimize, special

from .._checks.assumption import Assumption
from .._core.estimator import SOURCE, Estimator, Findings, Path, Weighting, Wording
from .._core.features import Features, Joined, cell_weights
from .._core.means import Means, Mixture, Observable, OfOutcome, Scores, VarianceFunction
from .._core.solution import Solution
from .._core.source import Canonical
from .._core.target import Problem
from .._sampling.influence import RowValues
from .._sampling.sums import gram, moments, standard_errors
from .._types import Array
from .baselines import Imputation

# How much of the gap between the samples is label shift, and how much is drift?
#
# Along each canonical direction the gap has three sources: a label shift of size s, drift of size
# tau, and sampling. The covariates that the fit did not use show tau alone.


# On natural targets the variance of drift is this many times that in the spare covariates:
ALONG_THE_SIGNAL = 2.5  # in the predictions
IN_THE_REST = 1.25  # and in what they leave unexplained of the outcome
NEGLIGIBLE = 1e-5


def _prior(
    zero: float, low: float, high: float, size: int, median: float, spread: float
) -> tuple[Array, Array]:
    """Return a grid, and the chances of a size that is zero or else log-normal."""
    grid = np.geomspace(low, high, size)
    density = np.exp(-((np.log(grid / median) / spread) ** 2) / 2)
    return np.r_[0, grid], np.r_[zero, (1 - zero) * density / density.sum()]


DRIFTS, DRIFT_CHANCES = _prior(zero=0.5, low=0.02, high=6, size=22, median=0.25, spread=0.9)
SHIFTS, SHIFT_CHANCES = _prior(zero=0.25, low=0.05, high=4, size=9, median=0.35, spread=0.7)
# A label shift with no drift comes from selection on the outcome, which may be of any strength.
PURE_SHIFT_CHANCES = _prior(zero=0.1, low=0.05, high=4, size=9, median=0.7, spread=1.0)[1]


@dataclass(frozen=True)
class Evidence:
    """What a target shows, in standard deviations of the source."""

    gaps: Array  # in the best predictor of each canonical direction
    noise: Array  # their variance from sampling
    r_squared: Array
    check: Assumption

    @property
    def drift_squared(self) -> float:
        """The plain estimate of tau^2: by how much the check's statistic exceeds its df."""
        test = self.check.of_means
        return max(test.statistic / test.df - 1, 0) * self.check.noise if test.df else 0.0


@dataclass(frozen=True)
class Sizes:
    """A line for each pair of sizes that is still plausible."""

    probabilities: Array
    drift: Array  # tau
    trust: Array  # lambda: the share of each direction's gap that is label shift

    @classmethod
    def of(cls, evidence: Evidence, fixed_drift: float | None = None) -> "Sizes":
        drifts, chances = (DRIFTS, DRIFT_CHANCES) if fixed_drift is None else ([fixed_drift], [1.0])
        drift, shift = (grid.ravel() for grid in np.meshgrid(drifts, SHIFTS, indexing="ij"))
        test, noise = evidence.check.of_means, evidence.check.noise

        # The check's statistic is a chi-square, inflated by the drift.
        inflation = 1 + drift**2 / noise
        of_check = -(test.df * np.log(inflation) + test.statistic / inflation) / 2

        # Each gap is normal, with a variance from each of its three sources.
        from_drift = ALONG_THE_SIGNAL * drift[:, None] ** 2
        variance = shift[:, None] ** 2 * evidence.r_squared + from_drift + evidence.noise
        of_each_gap = -(np.log(variance) + evidence.gaps**2 / variance) / 2
        of_gaps = of_each_gap.sum(axis=1) + np.log(np.tile(SHIFT_CHANCES, len(drifts)))
        if fixed_drift is None:
            # No drift is one scenario, in which each direction has a size of its own.
            pure = special.logsumexp(of_each_gap[drift == 0], 0, PURE_SHIFT_CHANCES[:, None])
            of_gaps[drift == 0], of_gaps[0] = -np.inf, pure.sum()
        probabilities = special.softmax(of_check + of_gaps + np.log(chances).repeat(len(SHIFTS)))
        kept = probabilities > NEGLIGIBLE

        # Only drift is discounted. Were sampling noise discounted too, the prior on the shift's
        # size would pass for evidence wherever the covariates say little.
        trust = 1 - from_drift / variance
        return cls(probabilities[kept] / probabilities[kept].sum(), drift[kept], trust[kept])

    def drift_quantiles(self, levels: list[float]) -> Array:
        return self.drift[np.searchsorted(np.cumsum(self.probabilities)[:-1], levels)]


# The estimator that allows for drift: a blend of the label-shift estimate and imputation.


MAX_SLOPE = 50.0  # over the whole range of the outcome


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
    posterior: Sizes
    scenarios: Scenarios
    size: float | None  # of the drift, if the user fixed it
    site_errors: Array  # weights on the source rows, which give imputation's error at each site

    @classmethod
    def of(
        cls, plain: Solution, canonical: Canonical, check: Assumption, size: float | None = None
    ) -> "Drift":
        """`size` fixes the drift; otherwise the data weigh each size."""
        imputed, axes = Imputation.of(plain.problem, canonical), canonical.axes
        noise = np.diag(axes.T @ (imputed.in_target.noise + canonical.in_source.noise) @ axes)
        least = 1 / sum(plain.problem.sizes)  # for a direction that nothing predicts
        evidence = Evidence(
            imputed.in_target.mean @ axes, np.maximum(noise, least), canonical.r_squared, check
        )
        posterior = Sizes.of(evidence, size)
        drift, no_sites = posterior.drift**2, np.zeros((len(posterior.drift), 0))
        scenarios = Scenarios(
            posterior.probabilities,
            posterior.trust,
            IN_THE_REST * drift,
            ALONG_THE_SIGNAL * drift,
            no_sites,
        )
        site_errors = np.zeros((0, len(plain.problem.source.masses)))
        return cls(
            plain.problem,
            plain,
            imputed,
            canonical,
            evidence,
            posterior,
            scenarios,
            size,
            site_errors,
        )

    @property
    def features(self) -> Joined:  # type: ignore[override]
        return Joined(self.plain.features, self.imputed.features)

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
        change = np.bincount(outcome.codes, self._trusted(self.plain.masses - source.masses))
        ratio = np.maximum(1 + change / outcome.shares, 0)
        return np.asarray(ratio / (ratio @ outcome.shares))

    @cached_property
    def row_ratio(self) -> Array:
        """The weights as ratios. None is negative, and they still give the main estimate."""
        source, outcome = self.problem.source, self.problem.outcome
        masses = np.maximum(self.weights, 1e-6 * source.masses)
        if outcome.categorical:
            wanted = np.maximum(np.bincount(outcome.codes, self.weights), 0)
            masses *= (wanted / np.bincount(outcome.codes, masses))[outcome.codes]
        else:
            masses = _tilted(masses, outcome.values, float(self.weights @ outcome.values))
        return np.asarray(masses / masses.sum() / source.masses)

    def corrected_chances(self) -> Features:
        if self.plain.tilt is None:
            return super().corrected_chances()
        ratio = self.plain.ratio_at_centre ** self.trust.mean()
        return replace(cell_weights(ratio, ratio), tilt=self.trust.mean() * self.plain.tilt)

    def projection(self) -> Features:
        return self.corrected_chances()

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        beside_trend, alone = self.plain.step_bias(below)
        return self.trust.mean() * beside_trend, self.trust.mean() * alone

    def variance_function(self, u: OfOutcome, means: Means) -> VarianceFunction:
        plain = self.plain.variance_function(u, means)
        return replace(
            plain,
            slope=self._plain_weight * plain.slope,
            source_slope=self._plain_weight * plain.source_slope,
            source_curvature=self._plain_weight * plain.source_curvature,
        )

    def excess_variance(self, events: RowValues, inside: Array | None = None) -> Array:
        return self._plain_weight * self.plain.excess_variance(events, inside)

    @property
    def _plain_weight(self) -> float:
        """While no drift at all has a probability of 0.05, the plain variance moves in full."""
        no_drift = self.scenarios.probabilities @ (self.scenarios.drift == 0)
        return float(max(self.trust.mean(), min(20 * no_drift, 1)))

    def at_source(self, u: OfOutcome) -> RowValues:
        return self.plain.at_source(u)

    def means_of_rows(self, u: RowValues, k: Observable | None = None) -> Means:
        table, from_sites = self.plain.table, np.zeros(1)
        if len(self.site_errors):
            from_sites = self.scenarios.of_sites @ u.unsummed.weighted_sums(self.site_errors.T)
        u, k = table.summed(u), k and replace(k, in_source=table.summed(k.in_source))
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
        averaged = [
            loadings.T @ (matrix * ((np.sqrt(scale).T * chances) @ np.sqrt(scale))) @ loadings
            for matrix, scale in terms
        ]
        each = (imputed.values + trust * (plain.values - imputed.values)) @ loadings + from_sites
        offsets = each - chances @ each
        blend = [share[:, None] * loadings for share in (chances @ trust, 1 - chances @ trust)]
        covariance = sum(averaged) + (offsets.T * chances) @ offsets
        bias = blend[0].T @ plain.bias @ blend[0]
        # b and f are all but proportional, so their errors in the target add up.
        in_target = sum(
            standard_errors(b.T @ m.by_target @ b)
            for b, m in zip(blend, (plain, imputed), strict=True)
        )
        return Means(
            by_target=np.diag(np.square(in_target)),
            by_drift=np.maximum(np.diag(covariance - averaged[0] - averaged[1]), 0),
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

    @property
    def effective_size(self) -> float:
        return self.plain.effective_size

    def path(self) -> Path:
        return self.plain.path()

    @property
    def rests_on(self) -> Collection[str]:
        return (SOURCE,)

    def wording(self) -> Wording:
        facts = self.plain.wording().facts
        notes = {
            "by": [
                "Each group is taken to drift independently. If they may drift together, use "
                "pool=True, or take their average from the whole fit and not from a contrast."
            ],
            "drift": ["This fit averages over the plausible sizes."] if self.size is None else [],
        }
        return Wording(
            facts=facts | {"Estimator": f"{facts['Estimator']}, allowing for drift"},
            qualifier=" with drift",
            if_rejected="The estimates do not assume it exactly: they allow for drift.",
            assumes="The estimates assume a label shift plus a random drift, of a size that the "
            "covariates show or that was given.",
            drift=float(self.posterior.drift_quantiles([0.5])[0]),
            notes=notes,
        )

    def findings(self, means: Means) -> Findings:
        low, middle, high = Sizes.of(self.evidence).drift_quantiles([0.05, 0.5, 0.95])
        tested = self.evidence.check.of_means.df > 0
        if self.size is not None:
            seen = f"; the covariates show about {middle:.2f}" if tested else ""
            size, name = f"fixed at {self.size:g} sd{seen}.", "Size of drift, fixed"
        elif tested:
            size = f"the covariates show about {middle:.2f} sd (90% from {low:.2f} to {high:.2f})."
            name = f"Size of drift (90% interval {low:.2f} to {high:.2f})"
        else:
            size = "the model is just identified, so its size comes from the prior alone."
            name = "Size of drift, from its prior alone"
        line = (
            f"Drift: {size} Under 0.1 sd is slight, and over 0.5 is large. The estimate goes "
            f"{self.trust.mean():.0%} of the way from regression imputation to label shift."
        )
        used = middle if self.size is None else self.size
        verdict = "slight" if used < 0.1 else "large" if used > 0.5 else "moderate"
        rows = [
            (name, f"{used:.2f} sd", verdict if tested or self.size is not None else "untested"),
            ("Weight of label shift, against imputation", f"{self.trust.mean():.0%}", ""),
        ]
        figures = {"drift": self.posterior.drift_quantiles([0.5])[0], "trust": self.trust.mean()}
        return Findings([line], figures, rows=rows)

    def rivals(self) -> dict[str, Estimator]:
        return {"with drift": self}

    def _trusted(self, change: Array) -> Array:
        """Return the part of a change in the source's weights that is taken for label shift."""
        source, functions = self.problem.source, self.canonical.at_rows
        by_direction = (self.trust - self.trust.mean()) * (change @ functions)
        return np.asarray(self.trust.mean() * change + source.masses * (functions @ by_direction))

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
        functions = self.canonical.at_entries
        loadings = u.weighted_sums(functions * self.plain.table.masses[:, None])
        padding = np.c_[np.zeros((size, len(loadings))), np.eye(size)]
        parts = u.times(padding).plus(np.c_[functions, -functions @ loadings])
        return parts, k and k.times(padding), np.r_[loadings, np.eye(size)], np.c_[trust, of_rest]

    def _spreads(self, u: RowValues) -> tuple[Array, Array]:
        """Return the covariance over rows of imputation's residual, and of what label shift adds.

        The second is taken under rho, since b(x) is free to stray where rho is zero.
        """
        plain, imputed = self.plain.influence(u), self.imputed.influence(u)
        features = moments(gram(plain.features, self.plain.entry_masses, imputed.features))[1]
        both = np.r_[plain.coefficients, -imputed.coefficients]
        return imputed.products(self.plain.table.masses), both.T @ features @ both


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


def _tilted(masses: Array, y: Array, mean: float) -> Array:
    """Tilt the masses exponentially until they give this mean, if any can."""
    centred = (y - mean) / np.ptp(y)

    def tilt(slope: float) -> Array:
        return np.asarray(masses * special.softmax(slope * centred))

    if (tilt(-MAX_SLOPE) @ centred) * (tilt(MAX_SLOPE) @ centred) >= 0:
        return masses
    return tilt(optimize.brentq(lambda slope: tilt(slope) @ centred, -MAX_SLOPE, MAX_SLOPE))
