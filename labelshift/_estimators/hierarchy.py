"""The model by which groups borrow from each other, for one number in each group.

A group's estimate without labels has three errors: from drawing its own rows, from the source, and
from drift. The first shrinks, since the groups' values are likely to be alike. The other two are
what labels observe. docs/method.md gives the model in full.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from .._core.means import Mixture
from .._sampling.sums import gram, moments
from .._types import Array

SHARED = (0.0, 0.5, 0.9)  # the shares of drift's variance that all groups may have in common
SMOOTH = 0.8  # of the rest, the share that is like the neighbours', if any is
OWN_SIZE = 0.4  # the share of a group's drift that goes by its own check, and not by the average
UNUSUAL = 0.05  # the chance that a group is unlike the others,
WIDER = 9.0  # and the variance of its own part then, against theirs
HIDDEN_SIZE = 0.4  # of a drift that only labels show, in standard deviations of a label's residual
IMPLAUSIBLE = 1e-3  # the chance under which a size is left out


class Sizes(NamedTuple):
    """A grid of factors for a variance."""

    factors: Array
    log_odds: Array


_LOGS = np.arange(-3, 6, 0.2)  # of a standard deviation
DRIFT_SIZES = Sizes(
    np.exp(2 * _LOGS), stats.t.logpdf(_LOGS, 4, scale=0.25)
)  # near one, or anything
SPREADS = Sizes(np.exp(2 * (_LOGS - 2)), _LOGS)  # flat in the standard deviation


@dataclass(frozen=True)
class Order:
    """Where the groups lie, if their keys have an order."""

    positions: Array
    series: Array  # groups are neighbours only if they have one code here

    @cached_property
    def spacing(self) -> float:
        return float(np.median(np.diff(np.unique(self.positions))))

    @property
    def reaches(self) -> list[float]:
        """The distances over which likeness may fade: between neighbours, and over the range."""
        return [2 * self.spacing, max(np.ptp(self.positions) / 4, 6 * self.spacing)]

    def likeness(self, reach: float) -> Array:
        near = np.exp(-np.abs(self.positions[:, None] - self.positions) / reach)
        return np.asarray(near * (self.series[:, None] == self.series))


@dataclass(frozen=True)
class Shape:
    """One way in which the groups may be correlated."""

    shared: float
    neighbours: float  # the correlation of two next to each other, beside the shared part
    correlation: Array
    log_odds: float

    def scaled(self, variances: Array) -> Array:
        return np.asarray(self.correlation * np.sqrt(np.outer(variances, variances)))


def shapes_of(groups: int, order: Order | None) -> list[Shape]:
    """Return every shape. If there is an order, it is as likely to matter as not."""
    apart = [(0.0, np.eye(groups), 1.0)]
    for reach in order.reaches if order else ():
        assert order
        alike = SMOOTH * order.likeness(reach) + (1 - SMOOTH) * np.eye(groups)
        apart.append((SMOOTH * np.exp(-order.spacing / reach), alike, 0.5))
    return [
        Shape(shared, neighbours, shared + (1 - shared) * alike, np.log(odds))
        for shared, (neighbours, alike, odds) in product(SHARED, apart)
    ]


def weighed_by_gaps(shapes: list[Shape], gaps: Array, noise: Array) -> list[Shape]:
    """Favour the shapes in which the covariates have drifted.

    `gaps` has a column for each covariate. They depend on each other, and only hint at how the
    outcome drifts, so together they count as one.
    """
    white, weighed = gaps / np.sqrt(noise)[:, None], []
    unit = _sizes(np.mean(gaps**2, axis=1)) / noise
    for shape in shapes:
        values, axes = np.linalg.eigh(shape.scaled(unit))
        evidence = _evidence(values, np.mean((axes.T @ white) ** 2, axis=1), DRIFT_SIZES)
        weighed.append(replace(shape, log_odds=shape.log_odds + special.logsumexp(evidence)))
    return weighed


@dataclass(frozen=True)
class Unlabelled:
    """The groups' estimates without labels, and their errors."""

    values: Array
    own_rows: Array  # the covariance from drawing the groups' rows
    source: Array  # that from the source, and from regularisation
    drift: Array  # the variance of each one's drift
    smoothed: Array | None = None  # for shares: the variances from the rows, at the average share


@dataclass(frozen=True)
class Labelled:
    """The pilot's estimates, for the groups that have labels."""

    groups: Array
    values: Array
    noise: Array  # the covariance from drawing the labels
    own_rows: Array  # the variance from drawing the group's rows, which its predictions bring
    residual: float  # the variance of one label about its prediction


NO_LABELS = Labelled(np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, 0)), np.zeros(0), 0.0)


@dataclass(frozen=True)
class Errors:
    """What is known of some errors, after the data."""

    mean: Array
    covariance: Array
    mixture: Mixture
    shapes: Array  # the chance of each
    factor: float  # the median, for their variance


@dataclass(frozen=True)
class Borrowed:
    values: Array
    errors: Errors
    kept: Array  # the share that is left of the variance from each group's own rows
    leeway: Array  # the way back to a share of zero or one, for the groups whose rows give that


def borrow(
    first: Unlabelled, labels: Labelled, shapes: list[Shape], order: Order | None
) -> Borrowed:
    """Shrink the estimates without labels, and then correct them by the labels."""
    shift, left, own = _shrunk_estimates(first, shapes, order)
    kept = np.divide(np.diag(left), own, out=np.ones(len(own)), where=own > 0)

    # The pilot's estimate has some of the same error from the group's rows, which cancels.
    seen, own = labels.groups, np.maximum(own, 1e-300)
    alike = np.sqrt(np.clip(labels.own_rows, 0, own[seen]) / own[seen])
    noise = labels.noise + np.diag(np.maximum(labels.own_rows - own[seen], 0))
    cross = first.source[:, seen] + left[:, seen] * (1 - alike)
    in_labels = first.source[np.ix_(seen, seen)] + noise
    in_labels += left[np.ix_(seen, seen)] * np.outer(1 - alike, 1 - alike)
    observed = labels.values - first.values[seen] - (1 - alike) * shift[seen]

    model = Model(left + first.source, cross, _whitening(in_labels), seen, True)
    errors = model.conditioned(observed, shapes, *_prior_of_drift(first.drift, labels.residual))

    # However common the events are elsewhere, a group whose rows have none may be free of them.
    no_events = first.smoothed is not None and np.diag(first.own_rows) < 1e-4 * first.smoothed
    return Borrowed(first.values + shift + errors.mean, errors, kept, -shift * no_events)


def _shrunk_estimates(
    first: Unlabelled, shapes: list[Shape], order: Order | None
) -> tuple[Array, Array, Array]:
    """Return the change, the covariance left of the rows' error, and the variances that it had.

    A share's own estimate of its variance is zero if the group has no events, which would make that
    group certain. So shares are shrunk under the smoothed variances. Afterwards each variance is
    taken at the shrunk share, by moving it towards the smoothed one as far as the share moved.
    """
    own = np.diag(first.own_rows)
    if first.smoothed is None:
        return *_shrunk(first, shapes, order), own
    noise = _with_variances(first.own_rows, first.smoothed)
    shift, left = _shrunk(replace(first, own_rows=noise), shapes, order)
    kept = np.diag(left) / np.maximum(first.smoothed, 1e-300)
    at_estimates = first.smoothed + np.minimum(kept, 1) * (own - first.smoothed)
    return shift, _with_variances(left, kept * at_estimates), at_estimates


def _with_variances(covariance: Array, variances: Array) -> Array:
    """Scale a covariance down to some variances. Where they are larger, the rest is independent."""
    scale = np.sqrt(np.minimum(variances / np.maximum(np.diag(covariance), 1e-300), 1))
    scaled = covariance * np.outer(scale, scale)
    np.fill_diagonal(scaled, variances)
    return np.asarray(scaled)


def _prior_of_drift(drift: Array, residual: float) -> tuple[Array, Sizes]:
    """Return each group's variance, and the prior of the factor that multiplies them all.

    Labels must be able to overrule quiet covariates, so with them half of it is vague.
    """
    if not residual:
        return _sizes(drift), DRIFT_SIZES
    hidden = HIDDEN_SIZE**2 * residual
    unit = _sizes(drift) + hidden / 400  # which keeps that size within the grid
    vague = stats.norm.pdf(_LOGS, np.log(hidden / unit.mean()) / 2)
    return unit, Sizes(DRIFT_SIZES.factors, np.log(np.exp(DRIFT_SIZES.log_odds) + vague))


def _sizes(drift: Array) -> Array:
    """A group whose own check passes by luck must not look certain."""
    return np.asarray(OWN_SIZE * drift + (1 - OWN_SIZE) * drift.mean())


def _shrunk(first: Unlabelled, shapes: list[Shape], order: Order | None) -> tuple[Array, Array]:
    """Shrink the estimates to their mean, or their line, as Fay and Herriot do.

    Return the change, and the covariance that is left of the error from the groups' own rows.
    """
    values, noise, groups = first.values, first.own_rows, len(first.values)
    if not noise.any():  # the rows are the whole population
        return np.zeros(groups), noise
    free = np.ones((groups, 1))
    if order:
        free = np.c_[free, (order.positions - order.positions.mean()) / np.ptp(order.positions)]
    white = _whitening(noise)
    white = white @ linalg.null_space(free.T @ white / np.abs(white).max())
    model = Model(noise, -noise, white, np.arange(groups), False)
    unit = np.full(groups, values.var() + np.diag(noise).mean())
    plain = [replace(s, log_odds=-np.log(1 + (s.neighbours > 0))) for s in shapes if not s.shared]
    errors = model.conditioned(values - values.mean(), plain, unit, SPREADS)
    return errors.mean, errors.covariance


def _whitening(covariance: Array) -> Array:
    """Unlike `whitening`, keep every direction: one with no noise is the most informative."""
    floor = 1e-8 * np.diag(covariance).max(initial=0) + 1e-100
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes / np.sqrt(np.maximum(variances, floor)))


def _evidence(values: Array, squares: Array, sizes: Sizes) -> Array:
    """Return each size's log posterior, given whitened data along the axes of a shape."""
    variances = 1 + np.outer(sizes.factors, np.maximum(values, 0))
    return np.asarray(sizes.log_odds - np.sum(np.log(variances) + squares / variances, axis=1) / 2)


@dataclass(frozen=True)
class Model:
    """Normal errors and observations. The latter have a further part, of unknown size and shape."""

    covariance: Array  # of the errors, without that part
    cross: Array  # of the errors with the observations
    white: Array  # gives the observations a covariance of I, without that part
    seen: Array  # the group of each observation
    in_errors: bool  # whether the errors have that part too

    def conditioned(
        self, observed: Array, shapes: list[Shape], unit: Array, sizes: Sizes
    ) -> Errors:
        """Average over the shapes, and over sizes relative to the variances `unit`."""
        # Along these axes the observations are independent, whatever the size.
        axes, evidence = [], []
        for shape in shapes:
            part = shape.scaled(unit)[np.ix_(self.seen, self.seen)]
            values, turn = np.linalg.eigh(self.white.T @ part @ self.white)
            axes.append((np.maximum(values, 0), self.white @ turn))
            evidence.append(
                shape.log_odds + _evidence(values, (observed @ axes[-1][1]) ** 2, sizes)
            )
        chances = special.softmax(evidence)
        chances[:, chances.sum(axis=0) < IMPLAUSIBLE] = 0
        chances[chances < IMPLAUSIBLE * chances.max()] = 0
        chances /= chances.sum()

        parts = [
            self._given(observed, shape.scaled(unit), *own, sizes.factors[p > 0], p[p > 0])
            for shape, own, p in zip(shapes, axes, chances, strict=True)
            if p.any()
        ]
        probabilities, means, variances, plain = (
            np.concatenate(each) for each in zip(*(part[1:] for part in parts), strict=True)
        )
        mean = np.sum(probabilities * means, axis=0)
        mixture = Mixture(probabilities, means - mean, variances)

        # The correlations are those with no unusual group, whose further variance is its own.
        usual = sum(part[0] for part in parts) + moments(gram(plain, chances[chances > 0]))[1]
        covariance = _with_variances(usual, mixture.variance)
        median = sizes.factors[np.searchsorted(np.cumsum(chances.sum(axis=0)), 0.5)]
        return Errors(mean, covariance, mixture, chances.sum(axis=1), float(median))

    def _given(
        self,
        observed: Array,
        part: Array,
        values: Array,
        axes: Array,
        factors: Array,
        chances: Array,
    ) -> tuple[Array, ...]:
        """Condition on the observations under one shape. The arrays have a line for each size.

        Return the covariance, summed under the chances; the chances, means and variances of each
        group if it is usual and if it is not; and the means if all are usual.
        """
        size = factors[:, None]
        precision = 1 / (1 + size * values)
        # The errors' covariance with the axes is  size * growing + fixed.
        growing, fixed = self.in_errors * part[:, self.seen] @ axes, self.cross @ axes
        weighed = precision * (observed @ axes)
        means = size * weighed @ growing.T + weighed @ fixed.T
        terms = [(growing, growing, size**2), (growing, fixed, 2 * size), (fixed, fixed, size**0)]
        variances = np.diag(self.covariance) + self.in_errors * size * np.diag(part)
        covariance = chances.sum() * self.covariance + self.in_errors * (chances @ factors) * part
        for first, second, power in terms:
            variances = variances - (power * precision) @ (first * second).T
            covariance -= (first * (chances @ (power * precision))) @ second.T
        variances = np.maximum(variances, 0)

        # Let each group in turn be unusual. That adds to one variance, so it is a rank-one update.
        surprise, known, say = np.zeros((3, *means.shape))
        surprise[:, self.seen], known[:, self.seen] = weighed @ axes.T, precision @ (axes**2).T
        say[:, self.seen] = size * precision @ (growing[self.seen] * axes).T
        say[:, self.seen] += precision @ (fixed[self.seen] * axes).T
        added = (WIDER - 1) * size * np.diag(part)
        left, rest = added / (1 + added * known), self.in_errors - say
        unusual = special.expit(
            special.logit(UNUSUAL) + (left * surprise**2 - np.log1p(added * known)) / 2
        )
        return (
            (covariance + covariance.T) / 2,
            np.r_[1 - unusual, unusual] * np.tile(chances, 2)[:, None],
            np.r_[means, means + left * rest * surprise],
            np.r_[variances, variances + left * rest**2],
            means,
        )
