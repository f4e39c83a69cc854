"""The estimator of `by(pool=True)`, in which each group borrows from the others.

A `Pool` estimates some functions for all groups at once, by the model in `hierarchy`. `Pooled` is
one group's view of it, and an estimator like any other.
"""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from .._core.equations import Estimating
from .._core.estimator import Estimator, Findings, Weighting, Wording
from .._core.means import Means, Mixture, OfOutcome, Scores, VarianceFunction, below
from .._core.target import Problem
from .._errors import Doubt
from .._estimands.stacking import MAX_ESTIMATES, jointly
from .._models.base import interpolation
from .._progress import progress
from .._samples.target import Pilot
from .._sampling.design import SamplingDesign
from .._sampling.sums import correlations, square_root, standard_errors
from .._types import Array
from .few_labels import FewLabels, Predicted
from .hierarchy import NO_LABELS, Borrowed, Order, Shape, Unlabelled, borrow

MAX_GROUPS = 1000  # past these the time, which grows with their cube, is mostly the pooling's
KNOTS = 40  # the outcomes at which a CDF is pooled for its quantiles, if there is room


@dataclass(frozen=True)
class Together:
    """The pooled estimates of some functions, in all groups."""

    alone: list[Means]  # each group's, without labels
    borrowed: list[Borrowed]  # for each function

    def means(self, place: int) -> Means:
        rows = self._rows(place)
        values = np.array([each.values[place] for each in self.borrowed])
        scores = partial(self._scores, place)
        covariance = rows.T @ rows
        return Means(
            values, covariance, 0 * covariance, scores, self.alone[place].df, self._mixture(place)
        )

    def _scores(self, place: int) -> Scores:
        return Scores(self._rows(place))

    def _rows(self, place: int) -> Array:
        between, by_function = self._roots
        return np.asarray(between[:, None, :] * by_function[:, place].T).reshape(-1, len(between))

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        """The functions' errors are taken to be correlated as they are without pooling."""
        between = correlations(np.sum([each.covariance for each in self.alone], axis=0))
        between = square_root(between)
        roots = [square_root(each.errors.covariance) for each in self.borrowed]
        return between / np.linalg.norm(between, axis=0), np.array(roots)

    def _mixture(self, place: int) -> Mixture:
        """Put the functions' components side by side, filled up with some that have no chance."""
        mixtures = [each.errors.mixture for each in self.borrowed]
        parts = np.zeros((3, max(len(each.offsets) for each in mixtures), len(mixtures)))
        for j, each in enumerate(mixtures):
            own = each.probabilities, each.offsets, each.variances
            parts[:, : len(each.offsets), j] = [part[:, place] for part in own]
        return Mixture(*parts)


@dataclass(frozen=True)
class Pool:
    """It serves one request, and keeps what it has found until all groups have asked."""

    groups: list[Callable[[], Weighting]]  # recipes for their estimators without labels
    order: Order | None
    shapes: list[Shape]
    labels: FewLabels | None
    designs: list[SamplingDesign]  # of the groups' rows
    found: dict[Hashable, Together] = field(default_factory=dict, init=False)

    def of_outcome(self, u: OfOutcome, steps: bool = False) -> Together:
        if (u, steps) not in self.found:
            self.found[u, steps] = self._together(
                lambda own: (own.for_steps if steps else own).means(u),
                lambda labels: labels.of_outcome(u),
                are_shares=u(self.groups[0]().support[:1]).groups is not None,
            )
        return self.found[u, steps]

    def of_equation(self, equation: Estimating) -> Together:
        """Each group makes its own copy of an equation, so it is known by its names."""
        if (key := tuple(equation.names)) not in self.found:
            self.found[key] = self._together(
                lambda own: own.solve(equation)[0],
                lambda labels: labels.of_equation(equation),
                are_shares=equation.are_shares,
            )
        return self.found[key]

    def _together(
        self,
        estimate: Callable[[Weighting], Means],
        predict: Callable[[FewLabels], Predicted],
        are_shares: bool,
    ) -> Together:
        alone, joint = jointly(len(self.groups), lambda place: estimate(self.groups[place]()))
        values = np.array([each.values for each in alone])
        size = values.shape[1]
        labelled = [NO_LABELS] * size
        if self.labels:
            labelled = self.labels.estimates(predict(self.labels), values)
        borrowed = []
        for j in progress(range(size), size, "Pooling the groups"):
            first = self._split(alone, j, joint[j::size, j::size])
            if are_shares:
                first = replace(first, smoothed=self._smoothed(np.diag(first.own_rows), alone, j))
            borrowed.append(borrow(first, labelled[j], self.shapes, self.order))
        return Together(alone, borrowed)

    def _smoothed(self, variances: Array, alone: list[Means], j: int) -> Array:
        """Smooth the variances from the groups' own rows, as a generalised variance function does.

        Each group gets the variance of one row, averaged over all the groups, over its own size.
        """
        rows = np.array([design.effective_size for design in self.designs])
        unsampled = np.array([design.unsampled for design in self.designs])
        sizes = rows / unsampled
        for place, means in enumerate(alone):
            if means.binomial_size is not None:  # with clusters
                sizes[place] = means.binomial_size[j]
        return np.asarray(np.average(variances * sizes, weights=rows * unsampled) / sizes)

    def _split(self, alone: list[Means], j: int, joint: Array) -> Unlabelled:
        """Split the covariance of one function's estimates by where it comes from."""
        values = np.array([each.values[j] for each in alone])
        drift = np.array([0.0 if each.by_drift is None else each.by_drift[j] for each in alone])
        sampling = joint - np.diag(drift)
        total = np.maximum(np.diag(sampling), 0)
        own = np.clip([np.asarray(each.by_target)[j, j] for each in alone], 0, total)
        if not self.designs[0].clustered:  # so the groups' own rows have no errors in common
            return Unlabelled(values, np.diag(own), sampling - np.diag(own), drift)
        share = own / np.maximum(total, 1e-300)
        own_rows, source = (sampling * np.sqrt(np.outer(part, part)) for part in (share, 1 - share))
        return Unlabelled(values, own_rows, source, drift)

    def learnt(self) -> Findings:
        """Say what the groups showed of the first estimand, for the summary."""
        first = next(iter(self.found.values()))
        gain = max(1 - np.mean([each.kept for each in first.borrowed]), 0)
        rows = [("Sampling variance removed by shrinkage", f"{gain:.0%}", "")]
        note = (
            "Partial pooling shrinks each group towards the others, so the intervals cover on "
            "average over the groups, and less often for an unusual one."
        )
        if first.alone[0].by_drift is not None:
            of_shapes = np.mean([each.errors.shapes for each in first.borrowed], axis=0)
            shared, neighbours = of_shapes @ [(s.shared, s.neighbours) for s in self.shapes]
            rows.append(("Correlation of drift between any two groups", f"{shared:.2f}", ""))
            if self.order:
                between = shared + (1 - shared) * neighbours
                rows.append(("Correlation of drift between neighbours", f"{between:.2f}", ""))
        if self.labels:
            labelled = len(set(self.labels.group.tolist()) - {-1})
            factor = np.sqrt(np.median([each.errors.factor for each in first.borrowed]))
            rows.append(("Groups with pilot labels", f"{labelled:,} of {len(self.groups):,}", ""))
            rows.append(("Factor by which the labels rescale the drift", f"{factor:.2g}", ""))
        lines = [f"Pooling: {note}", *(f"{name}: {value}." for name, value, _ in rows)]
        return Findings(lines, rows=rows, notes=[note])


@dataclass(frozen=True)
class Pooled(Estimator):
    problem: Problem
    weighting: Weighting  # the group's own estimator, without labels
    pool: Pool
    place: int

    def means(self, u: OfOutcome) -> Means:
        return self._own(self.pool.of_outcome(u))

    def solve(self, equation: Estimating) -> tuple[Means, list[Doubt]]:
        return self._own(self.pool.of_equation(equation)), []

    def _own(self, together: Together) -> Means:
        means, alone = together.means(self.place), together.alone[self.place]
        kept = np.array([each.kept[self.place] for each in together.borrowed])
        size = self.weighting.binomial_size if alone.binomial_size is None else alone.binomial_size
        leeway = np.array([each.leeway[self.place] for each in together.borrowed])
        means = replace(means, binomial_size=size / np.clip(kept, 1e-3, 1), leeway=leeway)
        if self.pool.labels:
            return replace(means, df=min(means.df, self.pool.labels.whole.sample.sampling.df))
        return replace(means, sampling=means.sampling - alone.bias, bias=alone.bias)

    @property
    def support(self) -> Array:
        return self.pool.labels.whole.support if self.pool.labels else self.weighting.support

    def cdf(self, points: Array) -> Means:
        means, rank = (
            self._own(self.pool.of_outcome(below(points), steps=True)),
            points.argsort().argsort(),
        )
        return replace(means, values=np.sort(np.clip(means.values, 0, 1))[rank])

    # Each group has its quantiles elsewhere. For those the CDF is pooled at some knots, and what
    # that changes is interpolated between them.

    def cumulative(self) -> Array:
        known, places = self.weighting.support, self._places
        own = np.r_[0, self.weighting.for_steps.cumulative()]
        own = own[np.searchsorted(known, self.support, side="right")]
        change = np.r_[self._at_knots.values - own[self._knots[:-1]], 0]
        return np.asarray(own + np.interp(places, places[self._knots], change))

    def along_the_cdf(self, points: Array) -> Means:
        means, at = self._at_knots, np.searchsorted(self.support, points)
        between = interpolation(self._places[at], self._places[self._knots]).toarray()[:, :-1].T
        errors, nearest = standard_errors(means.covariance), between.argmax(axis=0)
        wanted = errors @ between  # which an average of two knots' errors would fall short of
        short = standard_errors(between.T @ means.covariance @ between)
        scale, own = wanted / np.maximum(errors[nearest], 1e-150), cast(Mixture, means.mixture)
        return replace(
            means.times(between * wanted / np.maximum(short, 1e-150)),
            values=self.cumulative()[at],
            mixture=Mixture(
                own.probabilities[:, nearest],
                own.offsets[:, nearest] * scale,
                own.variances[:, nearest] * scale**2,
            ),
            binomial_size=np.asarray(means.binomial_size)[nearest],
        )

    @cached_property
    def _places(self) -> Array:
        """Where each outcome of the support lies: halfway between its rank and its normal score."""
        scores = self.problem.outcome.to_scores(self.support)
        return np.asarray(np.linspace(0, 1, len(scores)) + (scores - scores[0]) / np.ptp(scores))

    @cached_property
    def _knots(self) -> Array:
        """Positions in the support. At the last, the CDF is one."""
        size, last = min(KNOTS, MAX_ESTIMATES // len(self.pool.groups)), len(self.support) - 1
        if last <= size:
            return np.arange(last + 1)
        even = np.searchsorted(self._places[:-2], np.linspace(0, 2, size))
        return np.unique(np.r_[even, last])

    @cached_property
    def _at_knots(self) -> Means:
        return self._own(self.pool.of_outcome(below(self.support[self._knots[:-1]]), steps=True))

    # Without labels, what the covariates cannot show of rho stays in doubt.

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        return super().step_bias(below) if self.pool.labels else self.weighting.step_bias(below)

    def between_peaks(self, points: Array) -> Array:
        return self.weighting.between_peaks(points)

    def variance_function(self, u: OfOutcome, means: Means) -> VarianceFunction:
        function = self.weighting.variance_function(u, means)
        if not self.pool.labels:
            return function
        unlabelled = self.pool.labels.whole.sample.sampling.unsampled
        return replace(
            function, slope=unlabelled * function.slope, source_slope=0.0, source_curvature=0.0
        )

    @property
    def rests_on(self) -> Collection[str]:
        return () if self.pool.labels else self.weighting.rests_on

    @property
    def further_samples(self) -> list[Pilot]:
        return self.pool.labels.whole.further_samples if self.pool.labels else []

    def wording(self) -> Wording:
        return self.weighting.wording()

    def findings(self, means: Means) -> Findings:
        return self.weighting.findings(means)
