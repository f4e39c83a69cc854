"""What the source's own sites say about drift.

Each of the J sites is treated as a target of the rest, where the truth is known. The errors of
imputation there are then regressed on what a target shows too, by Gaussian-process regression, and
the fit predicts the target's error.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from .._checks.assumption import check_assumption
from .._checks.reference import Reference
from .._core.estimator import Findings, Wording
from .._core.means import Means
from .._core.source import FittedSource
from .._core.target import PredictedTarget, Problem
from .._errors import Doubt, LabelShiftError, count, shown
from .._formula import frames
from .._progress import progress
from .._samples.data_errors import twin_doubts
from .._samples.target import as_target
from .._sampling.sums import weighted_quantiles
from .._types import Array, fields_of
from .default import solve_default
from .drift import NEGLIGIBLE, Components, Drift

SITE_FOLDS = 10
MOST_SITES = 50
LEAST_ROWS = 10
SITE_WEIGHT = 0.25  # of a site's own estimate of its drift, against the average of all sites
SCALES = np.geomspace(0.1, 100, 28)  # of the errors, against the drift that the covariates show
SCALE_PRIOR = stats.t(4, scale=0.5)  # of its log: the tail lets sites show what covariates hide
TRENDS = (0.0, 0.5, 1.0, 2.0)  # how far the errors follow the covariates' means, on that scale
OUTLIER_LEVEL = 0.05  # the p-value under which a target is no longer taken for one more site
LOWER_QUANTILE = 0.1  # of the sites' drift, below which the target's is not taken to lie
EVEN_ODDS = 3  # with this many sites, they count as much as the model without them


@dataclass(frozen=True)
class SiteStatistics:
    """What a site, or the target, shows without labels."""

    covariate_differences: Array  # (covariates,): the standardised mean differences
    drift_squared: float  # the estimate of tau^2
    squared_difference: float  # in the predictions, summed over the canonical directions
    sampling_variance: float  # the part of that which sampling would give

    @classmethod
    def of(cls, drift: Drift, reference: Reference) -> "SiteStatistics":
        """The `reference` is the whole source, whose standard deviations are the units."""
        statistics, check = drift.statistics, drift.statistics.check
        sds = np.where(reference.spreads > 0, reference.spreads, np.inf)
        return cls(
            covariate_differences=(check.target - check.source) / sds,
            drift_squared=statistics.drift_squared,
            squared_difference=float(np.sum(statistics.differences**2)),
            sampling_variance=float(np.sum(statistics.sampling_variances)),
        )


@dataclass(frozen=True)
class Sites:
    """The result of leaving out each site. It serves every target."""

    column: Hashable
    total: int  # including those too small to use
    statistics: list[SiteStatistics]
    errors: Array  # (J, n1): times u, it gives imputation's error at each site
    sampling_variances: Array  # (J,): of those errors, if one row's variance is one
    doubts: list[Doubt]  # about labels that look alike

    @classmethod
    def of(cls, reference: Reference, column: Hashable, cond_model: Any, seed: int) -> "Sites":
        source = reference.source
        site, used = _site_codes(source, column)
        folds = [used[k::SITE_FOLDS] for k in range(min(SITE_FOLDS, len(used)))]
        statistics, errors, variances = [], [], []
        for fold in progress(folds, len(folds), "Leaving out sites"):
            rest = ~np.isin(site, fold)
            fitted = FittedSource.of(source.part(rest), cond_model, seed)
            others = Reference(fitted, fixed=tuple(reference.covariates))
            for code in fold:
                rows = site == code
                problem = Problem(fitted, PredictedTarget.of(as_target(source, rows), fitted))
                solution = solve_default(problem, None)
                drift = Drift.of(solution, others.canonical, check_assumption(others, solution))
                error = source.weights * rows / (source.weights @ rows)  # the truth,
                error[rest] -= drift.imputation.weights  # less the estimate
                statistics.append(SiteStatistics.of(drift, reference))
                errors.append(error)
                variances.append(sum(1 / size for size in problem.sizes))
        labels = source.rows.frame[column].unique()
        doubts = twin_doubts(labels, f"Column {shown(column)} of the source")
        total = site.max() + 1
        return cls(column, total, statistics, np.array(errors), np.array(variances), doubts)

    def inform(self, drift: Drift, reference: Reference) -> Drift:
        """Add the components that the sites suggest to those of the model without them."""
        informed = WithSites(**fields_of(drift, Drift), sites=self)
        if not self.statistics:
            return informed
        sites, target = self.statistics, SiteStatistics.of(drift, reference)
        probabilities, site_weights, variances = self._predicted_error(target, reference)

        # The sites count for less if they are few, or if the target has moved far more than they
        # have. Small sites move by chance, which says nothing of how far a large target may move.
        beyond_sampling = [site.squared_difference - site.sampling_variance for site in sites]
        expected = max(float(np.mean(beyond_sampling)), 0) + target.sampling_variance
        pvalue = special.fdtrc(1, len(sites), target.squared_difference / expected)
        weight = len(sites) ** 2 / (len(sites) ** 2 + EVEN_ODDS**2)
        weight *= float(min(pvalue / OUTLIER_LEVEL, 1))

        # Whatever the target's covariates show, it has drifted no less than the sites surely have.
        least = weighted_quantiles(variances, probabilities, np.array(LOWER_QUANTILE))
        without, added = drift.components, len(probabilities)
        directions = without.shift_weights.shape[1]
        components = Components(
            probabilities=np.r_[(1 - weight) * without.probabilities, weight * probabilities],
            shift_weights=np.r_[without.shift_weights, np.zeros((added, directions))],
            residual_drift=np.r_[np.maximum(without.residual_drift, least), variances],
            prediction_drift=np.r_[without.prediction_drift, np.zeros(added)],
            site_weights=np.r_[np.zeros((len(without.probabilities), len(sites))), site_weights],
        )
        return replace(informed, components=components, site_errors=self.errors)

    def _predicted_error(
        self, target: SiteStatistics, reference: Reference
    ) -> tuple[Array, Array, Array]:
        """Predict imputation's error in the target from its errors at the sites.

        Each scale and each trend gives a Gaussian process, whose covariance K is

            typical drift * (scale^2 diag(relative drift) + trend^2 X X'),

        where X holds the covariates' differences. Return the c plausible ones' probabilities: (c,);
        their weights on the sites' errors: (c, J); and the variances of their predictions: (c,).
        """
        # The kernels: (scales * trends, J + 1, J + 1), with the target last
        everyone = [*self.statistics, target]
        drifts = np.array([site.drift_squared for site in everyone])
        typical = np.mean(drifts[:-1] + self.sampling_variances)
        x = np.array([site.covariate_differences for site in everyone])
        x[-1] = x[-1].clip(x[:-1].min(axis=0), x[:-1].max(axis=0))  # so as not to extrapolate
        linear = x @ x.T / max(np.sum(x[:-1] ** 2) / len(self.statistics), 1e-12)
        independent = np.diag(SITE_WEIGHT * drifts / typical + 1 - SITE_WEIGHT)
        kernels = typical * np.array(
            [scale**2 * independent + trend**2 * linear for scale in SCALES for trend in TRENDS]
        )

        # Weigh them by the marginal likelihood of the sites' errors in the canonical directions,
        # each in units of its residual standard deviation.
        canonical = reference.canonical
        directions = canonical.at_rows / np.sqrt(np.maximum(1 - canonical.r_squared, 1e-4))
        errors = self.errors @ directions
        precisions = np.linalg.inv(kernels[:, :-1, :-1] + np.diag(self.sampling_variances))
        chi_squares = np.einsum("ij,gik,kj->g", errors, precisions, errors, optimize=True)
        log_likelihoods = (errors.shape[1] * np.linalg.slogdet(precisions)[1] - chi_squares) / 2
        log_prior = np.repeat(SCALE_PRIOR.logpdf(np.log(SCALES)), len(TRENDS))
        probabilities = special.softmax(log_likelihoods + log_prior)

        # The best linear predictor, and its variance
        with_target = kernels[:, -1, :-1]
        weights = np.einsum("gij,gj->gi", precisions, with_target)
        variances = np.maximum(kernels[:, -1, -1] - np.einsum("gi,gi->g", weights, with_target), 0)
        kept = probabilities > NEGLIGIBLE
        return probabilities[kept] / probabilities[kept].sum(), weights[kept], variances[kept]


@dataclass(frozen=True)
class WithSites(Drift):
    """The estimator with drift, with the components that the sites suggest among its own."""

    sites: Sites

    def wording(self) -> Wording:
        wording = super().wording()
        note = f"This fit also learns from the sites of {self.sites.column}; the curve does not."
        return replace(wording, notes=wording.notes | {"drift": [note]})

    def findings(self, means: Means) -> Findings:
        findings, sites = super().findings(means), self.sites
        used, doubts = len(sites.statistics), list(sites.doubts)
        if not used:
            cause = (
                f"The source has too few sites of {shown(sites.column)}, or too small ones, to "
                "show how sites differ. The estimates are those of drift=True."
            )
            doubts.append(Doubt("few sites", cause))
        line = findings.lines[0].removesuffix(".")
        line += f", before what it learns from {used} of {count(sites.total, 'site')}."
        row = "Source sites used to estimate the drift", f"{used} of {sites.total}", ""
        return replace(findings, lines=[line], doubts=doubts, rows=[*findings.rows, row])


def _site_codes(source: FittedSource, column: Hashable) -> tuple[Array, Array]:
    """Return each source row's site: (n1,), and the largest sites that can serve as targets."""
    frames.require_columns(source.rows.frame, [column], "source")
    if column in (*source.encoding.covariates, *source.outcome_columns):
        raise LabelShiftError(
            f"drift={shown(column)} names the source's sites, but the formula uses that column "
            "too. A site that is left out could not be predicted: take it out of the formula."
        )
    site = pd.factorize(source.rows.frame[column], sort=True)[0]
    if site.min() < 0:
        raise LabelShiftError(
            f"Column {shown(column)} of the source is missing in {count(np.sum(site < 0))}. To "
            "learn the drift from it, give every row a site, or use drift=True."
        )
    sizes = np.bincount(site, source.amounts.rows)
    usable = (sizes >= LEAST_ROWS) & (sizes.sum() - sizes >= 2 * LEAST_ROWS)
    return site, np.argsort(-sizes * usable, kind="stable")[: min(usable.sum(), MOST_SITES)]
