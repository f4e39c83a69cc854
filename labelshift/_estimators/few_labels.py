"""A pilot with a few rows in each group, which share a slope and a typical variance."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._core.equations import Estimating, trials_for
from .._core.means import OfOutcome
from .._core.projection import Tried
from .._core.roots import Equation
from .._core.target import PredictedTarget
from .._sampling.design import Amounts, Moments
from .._sampling.influence import RowValues
from .._sampling.sums import membership
from .._types import Array
from .hierarchy import Labelled
from .pilot import SLOPE_SPREAD, Powered, predicted_in

SOURCE_LABELS = 10  # a variance that is known from elsewhere counts as this many labels


@dataclass(frozen=True)
class Predicted:
    """Some functions u and their predictions f. Each array has a column for each function."""

    u: Array  # at the pilot's rows
    f: Array
    in_groups: list[Moments]  # of f
    offsets: Array  # for each group: its estimand less its mean of u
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
            in_groups=[target.moments(f) for target in self.targets],
            offsets=np.zeros((len(self.targets), len(spread))),
            in_source=spread,
        )

    def of_equation(
        self, estimating: Estimating, roots: Array, weights: Iterable[Array]
    ) -> Predicted:
        """Linearise it at each group's root, which some weights on the source gave."""
        source, sample, bind = self.whole.problem.source, self.whole.sample, estimating.bind
        rows, size = bind(source.rows.frame, "source"), len(estimating.start)
        names, nothing = list(map(str, estimating.names)), np.zeros((size, size))
        trials = trials_for(source, bind, roots[0], rows(roots[0]))
        (u, f), in_groups, spreads = np.zeros((2, len(self.group), size)), [], []
        for place, (theta, own, target) in enumerate(
            zip(roots, weights, self.targets, strict=True)
        ):
            equation = Equation(rows, own, names, nothing[0], nothing)
            scale = -equation.inverse_jacobian(theta).T
            predict = self.whole.predictor(Tried(trials, bind, theta, equation.steps(theta)))
            in_groups.append(predicted_in(target, predict).times(scale))
            spreads.append(np.abs(own) @ (rows(theta) @ scale) ** 2)
            if len(at := np.flatnonzero(self.group == place)):
                u[at] = bind(sample.rows.frame.iloc[at], "pilot")(theta) @ scale
                f[at] = predict(sample.rows[at], self.whole.predictions[at], "pilot") @ scale
        return Predicted(u, f, in_groups, roots, np.median(spreads, axis=0))

    def estimates(self, found: Predicted, unlabelled: Array) -> list[Labelled]:
        """Estimate each function in each group that has labels, as `Powered` does."""
        design, used = self.whole.sample.sampling, self.group >= 0
        amounts, u, f = self.whole.sample.amounts[used], found.u[used], found.f[used]
        seen, place = np.unique(self.group[used], return_inverse=True)
        totals = np.bincount(place, amounts.mass)
        averaging = membership(place, len(seen), amounts.mass / totals[place]).T
        worth = totals**2 / np.bincount(place, amounts.square)
        in_groups = [found.in_groups[group].corrected for group in seen]
        gaps = np.array([each.mean for each in in_groups]) - averaging @ f

        # Rows of one cluster may agree, so with clusters the spread is taken about the estimates
        # without labels. It then includes drift, which errs on the safe side.
        df, centres = worth - 1, averaging @ u
        if design.clustered:
            df, centres = worth, (unlabelled - found.offsets)[seen] - gaps
        u_left, f_left = u - centres[place], f - (averaging @ f)[place]

        doubt = found.in_source / SLOPE_SPREAD**2 + 1e-300
        information = worth @ (averaging @ f_left**2) + doubt
        slopes = (worth @ (averaging @ (u_left * f_left)) + doubt) / information
        residuals = u_left - slopes * f_left
        own = worth[:, None] * (averaging @ residuals**2)
        variances = (SOURCE_LABELS * found.in_source + own.sum(axis=0)) / (SOURCE_LABELS + df.sum())
        # The posterior mean of each group's own variance, which allows for its being an estimate.
        spreads = np.sqrt((SOURCE_LABELS * variances + own) / (SOURCE_LABELS + df[:, None] - 2))
        values = found.offsets[seen] + averaging @ u + slopes * gaps

        beside = [self.whole.beside_the_pilot(self.targets[group].sampling) for group in seen]
        by_rows, estimates = np.diag(design.unsampled / worth + beside), []
        for j, slope in enumerate(slopes):
            noise = by_rows + np.outer(gaps[:, j], gaps[:, j]) / information[j]
            if design.clustered:
                noise += design.unsampled * _by_clusters(amounts, place, residuals[:, j])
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
