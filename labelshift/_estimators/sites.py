"""What the source's own sites say about drift.

Each site is treated as a target of the rest, where the truth is known. The errors of imputation
there are then regressed on what a target shows too, and the fit predicts the target's error.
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
from .._samples.slips import twin_doubts
from .._samples.target import as_target
from .._sampling.sums import weighted_quantiles
from .._types import Array, fields_of
from .default import solve_default
from .drift import NEGLIGIBLE, Drift, Scenarios

SITE_FOLDS = 10
MOST_SITES = 50
LEAST_ROWS = 10
OWN_CHECK = 0.25  # the share of a site's drift that goes by its own check, and not by the average
SCALES = np.geomspace(0.1, 100, 28)  # of the errors, against the drift that the covariates show
SCALE_PRIOR = stats.t(4, scale=0.5)  # of its log: the tail lets sites show what covariates hide
TRENDS = (0.0, 0.5, 1.0, 2.0)  # how far the errors follow the covariates' means, on that scale
FAR_OFF = 0.05  # the p-value under which a target is no longer taken for one more site
SURELY = 0.1  # the quantile of the sites' drift below which the target's is not taken to lie
EVEN_ODDS = 3  # with this many sites, they count as much as the model without them


@dataclass(frozen=True)
class Signs:
    """What a target shows without labels."""

    means: Array  # of the covariates, from the source's, in its standard deviations
    drift_squared: float
    gap_squared: float  # in the predictions
    gap_noise: float  # the part of that which sampling would give

    @classmethod
    def of(cls, drift: Drift, spreads: Array) -> "Signs":
        check = drift.evidence.check
        return cls(
            np.divide(check.target - check.source, spreads),
            drift.evidence.drift_squared,
            float(np.sum(drift.evidence.gaps**2)),
            float(np.sum(drift.evidence.noise)),
        )


@dataclass(frozen=True)
class Sites:
    column: Hashable
    total: int  # including those too small to use
    signs: list[Signs]
    errors: Array  # for each site, weights on the source rows that give imputation's error there
    noise: Array  # the variance of that error from sampling, if one row's is one
    twins: list[Doubt]  # doubts about labels that look alike

    @classmethod
    def of(cls, reference: Reference, column: Hashable, cond_model: Any, seed: int) -> "Sites":
        source = reference.source
        site, used = _sites(source, column)
        spreads = _units(reference)[1]
        folds = [used[k::SITE_FOLDS] for k in range(min(SITE_FOLDS, len(used)))]
        signs, errors, noise = [], [], []
        for fold in progress(folds, len(folds), "Leaving out sites"):
            rest = ~np.isin(site, fold)
            fitted = FittedSource.of(source.part(rest), cond_model, seed)
            others = Reference(fitted, fixed=tuple(reference.covariates))
            for rows in (site == each for each in fold):
                target = PredictedTarget.of(as_target(source, rows), others.source)
                plain = solve_default(Problem(others.source, target), None)
                drift = Drift.of(plain, others.canonical, check_assumption(others, plain))
                error = source.masses * rows / (source.masses @ rows)
                error[rest] -= drift.imputed.weights
                signs.append(Signs.of(drift, spreads))
                errors.append(error)
                noise.append(sum(1 / size for size in plain.problem.sizes))
        labels = source.rows.frame[column].unique()
        twins = twin_doubts(labels, f"Column {shown(column)} of the source")
        return cls(column, site.max() + 1, signs, np.array(errors), np.array(noise), twins)

    def inform(self, drift: Drift, reference: Reference) -> Drift:
        """Add the scenarios that the sites suggest to those of the model without them."""
        informed = WithSites(**fields_of(drift, Drift), sites=self)
        if not self.signs:
            return informed
        functions, spreads = _units(reference)
        everyone, size = [*self.signs, Signs.of(drift, spreads)], len(self.signs)
        own = np.array([signs.drift_squared for signs in everyone])
        typical = np.mean(own[:-1] + self.noise)
        means = np.array([signs.means for signs in everyone])
        # A trend is followed only as far as the sites reach.
        means[-1] = means[-1].clip(means[:-1].min(axis=0), means[:-1].max(axis=0))
        by_means = means @ means.T / max(np.sum(means[:-1] ** 2) / size, 1e-12)

        # A Gaussian process for each scale and trend; the last line is the target's.
        apart = np.diag(OWN_CHECK * own / typical + 1 - OWN_CHECK)
        kernels = typical * np.array(
            [s**2 * apart + t**2 * by_means for s in SCALES for t in TRENDS]
        )
        chances, of_sites, unexplained = self._predicted(kernels, self.errors @ functions)

        # Whatever the target's covariates show, it has drifted no less than the sites surely have.
        least = weighted_quantiles(unexplained, chances, np.array(SURELY))
        old, say = drift.scenarios, size**2 / (size**2 + EVEN_ODDS**2) * _likeness(everyone)
        scenarios = Scenarios(
            probabilities=np.r_[(1 - say) * old.probabilities, say * chances],
            trust=np.r_[old.trust, np.zeros((len(chances), old.trust.shape[1]))],
            drift=np.r_[np.maximum(old.drift, least), unexplained],
            signal_drift=np.r_[old.signal_drift, np.zeros(len(chances))],
            of_sites=np.r_[np.zeros((len(old.drift), size)), of_sites],
        )
        return replace(informed, scenarios=scenarios, site_errors=self.errors)

    def _predicted(self, kernels: Array, errors: Array) -> tuple[Array, Array, Array]:
        """Condition each process on the sites' errors, and predict the target's.

        Return the plausible ones' chances, their weights on the sites, and their variances.
        """
        inverses = np.linalg.inv(kernels[:, :-1, :-1] + np.diag(self.noise))
        misfit = np.einsum("ij,gik,kj->g", errors, inverses, errors, optimize=True)
        evidence = (errors.shape[1] * np.linalg.slogdet(inverses)[1] - misfit) / 2
        chances = special.softmax(
            evidence + np.repeat(SCALE_PRIOR.logpdf(np.log(SCALES)), len(TRENDS))
        )
        of_sites = np.einsum("gij,gj->gi", inverses, kernels[:, -1, :-1])
        unexplained = kernels[:, -1, -1] - np.einsum("gi,gi->g", of_sites, kernels[:, -1, :-1])
        kept = chances > NEGLIGIBLE
        return chances[kept] / chances[kept].sum(), of_sites[kept], np.maximum(unexplained[kept], 0)


@dataclass(frozen=True)
class WithSites(Drift):
    """The estimator with drift, with the scenarios that the sites suggest among its own."""

    sites: Sites

    def wording(self) -> Wording:
        whole = super().wording()
        note = f"This fit also learns from the sites of {self.sites.column}; the curve does not."
        return replace(whole, notes=whole.notes | {"drift": [note]})

    def findings(self, means: Means) -> Findings:
        found, sites = super().findings(means), self.sites
        learnt = f", before what it learns from {len(sites.signs)} of {count(sites.total, 'site')}."
        too_few = Doubt(
            "few sites",
            f"The source has too few sites of {shown(sites.column)}, or too small ones, to show "
            "how sites differ. The estimates are those of drift=True.",
        )
        doubts = sites.twins + ([] if sites.signs else [too_few])
        used = (
            "Source sites used to estimate the drift",
            f"{len(sites.signs)} of {sites.total}",
            "",
        )
        lines = [found.lines[0].removesuffix(".") + learnt]
        return replace(found, lines=lines, doubts=doubts, rows=[*found.rows, used])


def _likeness(everyone: list[Signs]) -> float:
    """Return one, or less if the target, which is the last, has moved far more than the sites.

    Small sites move by chance, and that says nothing of how far a large target may move.
    """
    *sites, target = everyone
    moved = max(float(np.mean([site.gap_squared - site.gap_noise for site in sites])), 0)
    pvalue = special.fdtrc(1, len(sites), target.gap_squared / (moved + target.gap_noise))
    return float(min(pvalue / FAR_OFF, 1))


def _units(reference: Reference) -> tuple[Array, Array]:
    """Return the canonical functions in units of their unexplained sd, and the covariates' sd."""
    canonical, spreads = reference.canonical, reference.spreads
    unexplained = np.sqrt(np.maximum(1 - canonical.r_squared, 1e-4))
    return canonical.at_rows / unexplained, np.where(spreads > 0, spreads, np.inf)


def _sites(source: FittedSource, column: Hashable) -> tuple[Array, Array]:
    """Return each source row's site, and the largest sites that can serve as targets."""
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
