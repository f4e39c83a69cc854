"""A pilot together with drift: the drift estimate is the prior, and the pilot's the observation."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._checks.samples import unmatched_clusters
from .._core.equations import Estimating
from .._core.estimator import Estimator, Findings, Wording
from .._core.means import Means, Mixture, OfOutcome, Scores
from .._core.target import Problem
from .._errors import Doubt, count
from .._samples.target import Pilot
from .._types import Array
from .drift import Drift
from .pilot import JOINED, Powered

# The pilot must be able to overrule a drift that no check sees. So the prior gives these
# chances to errors of these further sizes, in standard deviations of one row.
UNSEEN_DRIFTS = np.array([0.2, 1.0])
UNSEEN_CHANCES = np.array([0.125, 0.125])


@dataclass(frozen=True)
class Borrowing(Estimator):
    problem: Problem
    weighting: Drift
    pilot: Powered

    @property
    def support(self) -> Array:
        return self.pilot.support

    def means(self, u: OfOutcome) -> Means:
        outcome, observed = self.problem.outcome, self.pilot.means(u)
        values = u(outcome.support).dense()
        spread = outcome.shares @ (values - outcome.shares @ values) ** 2
        return borrowed(self.weighting.means(u), observed, spread)

    def solve(self, equation: Estimating) -> tuple[Means, list[Doubt]]:
        observed, spread = self.pilot.solve_with_spread(equation)
        return borrowed(self.weighting.solve(equation)[0], observed, spread), []

    def label_costs(self, u: OfOutcome) -> tuple[Array, Array]:
        return self.pilot.label_costs(u)

    @property
    def rests_on(self) -> Collection[str]:
        return ()

    @property
    def further_samples(self) -> list[Pilot]:
        return self.pilot.further_samples

    def wording(self) -> Wording:
        drift, pilot = self.weighting.wording(), self.pilot.wording()
        name = f"{pilot.facts['Estimator']}, combined with the estimate that allows for drift"
        return replace(
            drift,
            facts=pilot.facts | {"Estimator": name},
            qualifier=" with pilot and drift",
            if_rejected=pilot.if_rejected,
            assumes=f"{pilot.assumes} The source counts as far as the drift seems small.",
            notes=drift.notes | {"drift": [JOINED, *drift.notes["drift"]]},
        )

    def findings(self, means: Means) -> Findings:
        source, pilot = self.problem.source, self.pilot.sample
        doubts = [
            doubt
            for other in (self.problem.target, pilot)
            for doubt in unmatched_clusters(source, other, "pilot's clusters")
        ]
        if shared := len(source.sampling.shared_with(pilot.sampling)[0]):
            doubts.append(
                Doubt(
                    "pilot's clusters",
                    f"The pilot shares {count(shared, 'cluster')} with the source, but with drift "
                    "the two are weighed as independent evidence, so the intervals may be wrong.",
                    "Leave out drift, or leave those clusters out of the source. If the labels "
                    "agree only by chance, rename them.",
                )
            )
        return self.weighting.findings(means) + self.pilot.findings(means) + Findings(doubts=doubts)

    def rivals(self) -> dict[str, Estimator]:
        return self.weighting.rivals() | self.pilot.rivals() | {"with pilot and drift": self}


def borrowed(prior: Means, observed: Means, spread: Array) -> Means:
    """Update each estimate's prior by the pilot's estimate. `spread` is one row's variance."""
    mixture = _with_unseen_drift(prior, spread)
    noise = np.diag(observed.covariance)
    if observed.binomial_size is not None:  # a share of zero in the pilot is not certain
        shares = np.clip([prior.values, observed.values], 0, 1)
        noise = (
            np.max([p * (1 - p) for p in (shares[1], shares.mean(axis=0))], axis=0)
            / observed.binomial_size
        )
    noise = noise * (special.stdtrit(min(observed.df, 1e9), 0.975) / special.ndtri(0.975)) ** 2

    surprise = observed.values - prior.values - mixture.offsets
    total = mixture.variances + noise + 1e-300
    likelihood = -(np.log(total) + surprise**2 / total) / 2
    chances = special.softmax(np.log(mixture.probabilities + 1e-300) + likelihood, axis=0)
    say = mixture.variances / total  # the pilot's, in each component
    each = prior.values + mixture.offsets + say * surprise
    values, pilots_say = np.sum(chances * each, axis=0), np.sum(chances * say, axis=0)
    posterior = Mixture(chances, each - values, say * noise)

    # The correlations are those of the blend of the two estimates.
    parts = prior.times(np.diag(1 - pilots_say)), observed.times(np.diag(pilots_say))
    blend = parts[0].covariance + parts[1].covariance
    scale = np.minimum(np.sqrt(posterior.variance / np.maximum(np.diag(blend), 1e-300)), 1)
    covariance = blend * np.outer(scale, scale)
    np.fill_diagonal(covariance, posterior.variance)
    return Means(
        values=values,
        sampling=covariance,
        bias=np.zeros_like(covariance),
        scores=partial(_scores, *(part.times(np.diag(scale)) for part in parts)),
        mixture=posterior,
    )


def _with_unseen_drift(prior: Means, spread: Array) -> Mixture:
    """Return the prior's components, and the wider ones."""
    own, ones = prior.mixture, np.ones((1, len(spread)))
    own = own or Mixture(ones, 0 * ones, np.diag(prior.covariance)[None])
    return Mixture(
        np.r_[(1 - UNSEEN_CHANCES.sum()) * own.probabilities, UNSEEN_CHANCES[:, None] * ones],
        np.r_[own.offsets, np.zeros((len(UNSEEN_DRIFTS), len(spread)))],
        np.r_[own.variances, own.variance + np.outer(UNSEEN_DRIFTS**2, spread)],
    )


def _scores(prior: Means, observed: Means) -> Scores:
    first = prior.scores()
    return replace(first, clusters=first.clusters + observed.scores().clusters)
