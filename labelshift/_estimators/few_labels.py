"""A pilot with a few rows in each group, which share a slope and a typical variance."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from .._core.equations import Estimating, trials_for
from .._core.means import OfOutcome, main_functions
from .._core.projection import Tried
from .._core.target import PredictedTarget
from .._errors import Doubt
from .._sampling.design import Amounts, Moments
from .._sampling.influence import RowValues
from .._sampling.sums import membership
from .._types import Array
from .hierarchy import NO_LABELS, Labelled
from .pilot import SLOPE_SPREAD, UNLIKE, Powered, predicted_in

SOURCE_LABELS = 10  # a variance that is known from elsewhere counts as this many labels


@dataclass(frozen=True)
class Predicted:
    """Some functions u and their predictions f. Each array has a column for each function."""

    u: Array  # at the pilot's rows
    f: Array
    counts: Array  # marks the pilot's rows that are averaged
    in_groups: list[Moments]  # of f
    in_source: Array  # the variance of u - f


@dataclass(frozen=True)
class FewLabels:
    whole: Powered  # the estimator of the whole target, whose predictions serve every group
    targets: list[PredictedTarget]  # the groups
    group: Array  # of each of the pilot's rows, or -1

    def of_outcome(self, u: OfOutcome) -> Predicted:
        source = self.whole.problem.source
        f = self.whole.chances.times(u(source.outcome.nearest(source.cells.points)).dense())
        left = RowValues(u(source.outcome.values).dense() - f(source.held_out))
        spread = np.diag(left.covariance(source.masses))
        return Predicted(
            u=u(self.whole.sample.y).dense(),
            f=f(self.whole.predictions),
            counts=np.full(len(self.group), True),
            in_groups=[target.moments(f) for target in self.targets],
            in_source=spread,
        )

    def of_equation(self, estimating: Estimating) -> Predicted:
        """Read the equation of a conditional mean, which is  condition * (u - theta).

        Under a condition, only the labels that meet it count, and no prediction is used.
        """
        source, sample, bind = self.whole.problem.source, self.whole.sample, estimating.bind
        zero, one = np.zeros(len(estimating.start)), np.ones(len(estimating.start))
        rows = bind(source.rows.frame, "source"), bind(sample.rows.frame, "pilot")
        (in_source, u), (known, counts) = zip(
            *((r(zero), r(zero) - r(one)) for r in rows), strict=True
        )
        known, counts = known[:, 0] > 0.5, counts[:, 0] > 0.5
        weights = source.masses * known / (source.masses @ known)
        spread = np.diag(RowValues(in_source).covariance(weights))
        if not (known.all() and counts.all()):
            nothing = Moments(zero, np.diag(zero), np.diag(zero), zero[None])
            return Predicted(u, 0 * u, counts, [nothing] * len(self.targets), spread)
        predict = self.whole.predictor(
            Tried(trials_for(source, bind, zero, in_source), bind, zero, one)
        )
        f = predict(sample.rows, self.whole.predictions, "pilot")
        return Predicted(
            u, f, counts, [predicted_in(each, predict) for each in self.targets], spread
        )

    def doubts(self) -> list[Doubt]:
        """Return the doubts about the pilot. It need be a random sample only within each group."""
        u = main_functions(self.whole.problem.outcome)
        doubts = [
            d for d in self.whole.findings(self.whole.means(u)).doubts if d.kind != "unlike pilot"
        ]
        found, used, sample = self.of_outcome(u), self.group >= 0, self.whole.sample
        means = np.array([each.mean for each in found.in_groups])[self.group]
        variances = np.array([np.diag(each.covariance) for each in found.in_groups])[self.group]
        gaps = sample.sampling.moments_of(sample.amounts, (found.f - means) * used[:, None])
        by_rows = (sample.amounts.square * used) @ variances / sample.sampling.mass**2
        shares = np.bincount(self.group[used], sample.amounts.mass[used], len(self.targets))
        of_targets = (shares / sample.sampling.mass) ** 2 @ [
            np.diag(each.noise) for each in found.in_groups
        ]
        errors = np.sqrt(np.maximum(np.diag(gaps.noise), by_rows) + of_targets)
        z = np.abs(gaps.mean) / (errors + 1e-9 * np.abs(means).max() + 1e-300)
        if 2 * len(z) * special.stdtr(min(sample.sampling.df, 1e9), -z.max()) >= UNLIKE:
            return doubts
        cause = (
            "The pilot does not look like a random sample within the groups: its mean prediction "
            f"is {z.max():.1f} standard errors from theirs. The estimates may be far outside their "
            "intervals."
        )
        return [*doubts, Doubt("unlike pilot", cause, "Draw each group's labels at random.")]

    def estimates(self, found: Predicted, unlabelled: Array) -> list[Labelled]:
        """Estimate each function in each group that has labels, as `Powered` does."""
        design, used = self.whole.sample.sampling, (self.group >= 0) & found.counts
        if not used.any():
            return [NO_LABELS] * len(found.in_source)
        amounts, u, f = self.whole.sample.amounts[used], found.u[used], found.f[used]
        seen, place = np.unique(self.group[used], return_inverse=True)
        totals = np.bincount(place, amounts.mass)
        averaging = membership(place, len(seen), amounts.mass / totals[place]).T
        labels = totals**2 / np.bincount(place, amounts.square)
        in_groups = [found.in_groups[group].corrected for group in seen]
        gaps = np.array([each.mean for each in in_groups]) - averaging @ f

        # Rows of one cluster may agree, so with clusters the spread is taken about the estimates
        # without labels. It then includes drift, which errs on the safe side.
        df, centres = labels - 1, averaging @ u
        if design.clustered:
            df, centres = labels, unlabelled[seen] - gaps
        u_left, f_left = u - centres[place], f - (averaging @ f)[place]

        doubt = found.in_source / SLOPE_SPREAD**2 + 1e-300
        information = labels @ (averaging @ f_left**2) + doubt
        slopes = (labels @ (averaging @ (u_left * f_left)) + doubt) / information
        residuals = u_left - slopes * f_left
        own = labels[:, None] * (averaging @ residuals**2)
        variances = (SOURCE_LABELS * found.in_source + own.sum(axis=0)) / (SOURCE_LABELS + df.sum())
        # The posterior mean of each group's own variance, which allows for its being an estimate.
        spreads = np.sqrt((SOURCE_LABELS * variances + own) / (SOURCE_LABELS + df[:, None] - 2))
        values = averaging @ u + slopes * gaps

        beside = [self.whole.beside_the_pilot(self.targets[group].sampling) for group in seen]
        left = 1 - design.fractions[design.stratum[design.positions(amounts)]]
        left = np.bincount(place, amounts.square * left) / np.bincount(place, amounts.square)
        by_rows, estimates = np.diag(left / labels + beside), []
        for j, slope in enumerate(slopes):
            noise = by_rows + np.outer(gaps[:, j], gaps[:, j]) / information[j]
            if design.clustered:
                noise += np.sqrt(np.outer(left, left)) * _by_clusters(
                    amounts, place, residuals[:, j]
                )
            own_rows = slope**2 * np.array([each.noise[j, j] for each in in_groups])
            estimates.append(
                Labelled(
                    seen,
                    values[:, j],
                    noise * np.outer(spreads[:, j], spreads[:, j]),
                    own_rows,
                    variances[j],
                )
            )
        return estimates


def _by_clusters(amounts: Amounts, place: Array, residuals: Array) -> Array:
    """Return what clusters add to the covariance of the means, if a row has variance one."""
    cluster = np.unique(amounts.unit, return_inverse=True)[1]

    def over_pairs(values: Array) -> float:
        """Sum the weighted products of any two different rows of one cluster."""
        totals = np.bincount(cluster, amounts.mass * values)
        return float(totals @ totals - amounts.square @ values**2)

    variance = np.average(residuals**2, weights=amounts.mass)
    correlation = over_pairs(residuals) / max(over_pairs(np.ones(len(place))) * variance, 1e-300)
    masses, totals = (
        sparse.csr_array((amounts.mass, (place, cluster))),
        np.bincount(place, amounts.mass),
    )
    pairs = (masses @ masses.T).toarray() - np.diag(np.bincount(place, amounts.square))
    return np.asarray(np.clip(correlation, 0, 1) * pairs / np.outer(totals, totals))
