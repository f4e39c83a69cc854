"""The target's means of some functions, and their errors: what every estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import linalg, special

from .._formula.outcome import Outcome
from .._sampling.design import Moments
from .._sampling.influence import RowValues
from .._types import Array

# Errors that are a mixture of normals, and the intervals that follow.


DISTANCES = 48  # at which the tails are worked out


@dataclass(frozen=True)
class Mixture:
    """Each array has a line for each component, and a column for each estimate."""

    probabilities: Array
    offsets: Array  # of the component's mean from the estimate
    variances: Array

    @property
    def variance(self) -> Array:
        return np.asarray(np.sum(self.probabilities * (self.variances + self.offsets**2), axis=0))

    def reach(self, z: float) -> tuple[Array, Array]:
        """Return the distances below and above the estimate that leave a normal's tail past z."""
        distances, columns = self._distances, np.arange(self.offsets.shape[1])

        def side(scores: Array) -> Array:
            right = np.clip(np.sum(scores < z, axis=0), 1, len(scores) - 1)
            low, high = scores[right - 1, columns], scores[right, columns]
            near, far = distances[right - 1, columns], distances[right, columns]
            return np.maximum(near + (far - near) * (z - low) / np.maximum(high - low, 1e-9), 0)

        return side(self._scores[0]), side(self._scores[1])

    @cached_property
    def _distances(self) -> Array:
        spread = np.sqrt(self.variance) + 1e-150
        farthest = np.max(np.abs(self.offsets) + 9 * np.sqrt(self.variances), axis=0) + spread
        return np.vstack([0 * spread, np.geomspace(spread / 20, farthest, DISTANCES)])

    @cached_property
    def _scores(self) -> list[Array]:
        """The normal score of the tail past each distance, below and above."""
        spreads, tables = np.sqrt(self.variances) + 1e-150, []
        for side in -1, 1:
            each = special.ndtr((side * self.offsets - self._distances[:, None]) / spreads)
            tails = np.clip(np.sum(self.probabilities * each, axis=1), 1e-300, 1 - 1e-16)
            tables.append(-special.ndtri(tails))
        return tables


# What every estimand is built from: the target's means of some functions, and their errors.


# Given outcomes, returns some functions of them: the u of the method. It must be hashable, and
# those that are equal are summed over the source only once.
OfOutcome = Callable[[Array], RowValues]


@dataclass(frozen=True)
class SharedBias:
    """The bias from the shape of rho. Two targets share it as far as they look alike."""

    root: Array  # its crossproduct is the expected squared bias
    position: Array  # the target's mean predictions, in the source's standard deviations
    size: float  # of the weighted source, whose noise hides differences of position


@dataclass(frozen=True)
class Scores:
    """The errors that estimates for other targets share. Their crossproducts are covariances."""

    rows: Array  # a line for each source row, or for whatever else is the same for all targets
    clusters: tuple[tuple[pd.Index, Array], ...] = ()  # with a label for each line
    strata: tuple[tuple[pd.Index, Array], ...] = ()  # likewise; their crossproducts are subtracted
    bias: SharedBias | None = None

    def times(self, matrix: Array) -> "Scores":
        clusters, strata = (
            tuple((at, s @ matrix) for at, s in parts) for parts in (self.clusters, self.strata)
        )
        bias = self.bias and replace(self.bias, root=self.bias.root @ matrix)
        return Scores(self.rows @ matrix, clusters, strata, bias)


@dataclass(frozen=True)
class Means:
    values: Array
    sampling: Array  # the covariance from drawing the samples
    bias: Array  # the expected squared bias of regularisation
    scores: Callable[[], Scores]  # a recipe, since only `by` needs them
    df: float = np.inf
    mixture: Mixture | None = None  # of the errors, where they are not normal
    binomial_size: Array | None = None  # of shares, where it is not the estimator's
    by_labels: Array | None = None  # the part of each variance that a larger pilot would shrink
    by_target: Array | None = None  # the part of `sampling` that comes from drawing the target
    by_drift: Array | None = None  # and the part of each variance that is drift
    coefficients: Array | None = None  # a solver's alpha, which makes b(x) of its features
    in_target: Moments | None = None  # and the target's moments of that b(x)
    terms: dict[str, Array] | None = None  # the parts of `sampling`, by name
    leeway: Array | float = 0.0  # of shares, a move that the intervals must leave room for
    resolution: float = 0.0  # of shares, what one target row adds: less bias is immaterial

    @classmethod
    def unbiased(cls, values: Array, covariance: Array) -> "Means":
        """Return means with normal errors, infinite df, and no covariance with other groups."""
        return cls(values, covariance, 0 * covariance, partial(Scores, np.zeros((0, len(values)))))

    @property
    def covariance(self) -> Array:
        return np.asarray(self.sampling + self.bias)

    def times(self, matrix: Array) -> "Means":
        """Return some linear combinations, a column of `matrix` for each."""
        sampling, bias = (matrix.T @ part @ matrix for part in (self.sampling, self.bias))
        scores = partial(_scores_times, self.scores, matrix)
        return Means(self.values @ matrix, sampling, bias, scores, self.df)


@dataclass(frozen=True)
class VarianceFunction:
    """How the variance of m estimated shares depends on their true values.

    Under a share p, the target is a mixture of events and other rows. Within them b(x) has the
    means 1 and 0, and the variances v1 and v0. So the target's term of the variance is

        p (1 - p) / size  +  {p v1 + (1 - p) v0} / n0.

    For classes the source's term moves too: by  source_slope d + source_curvature d^2,  where d
    is p less the estimate. Each field is a number, or has an entry for each share.
    """

    size: Array | float  # n0, allowing for the sampling design and a finite population
    slope: Array | float = 0.0  # (v1 - v0) / n0
    source_slope: Array | float = 0.0
    source_curvature: Array | float = 0.0
    continuity: Array | float = 0.0  # half a row of a finite population, whose error is whole rows


def _scores_times(scores: Callable[[], Scores], matrix: Array) -> Scores:
    return scores().times(matrix)


@dataclass(frozen=True)
class Observable:
    """k(x): a part of the estimand that the target shows by itself."""

    in_source: RowValues
    in_target: Moments  # of k and the estimator's features, side by side

    def times(self, matrix: Array) -> "Observable":
        both = linalg.block_diag(matrix, np.eye(len(self.in_target.mean) - len(matrix)))
        return Observable(self.in_source.times(matrix), self.in_target.times(both))

    def with_features(self, kept: slice) -> "Observable":
        """Return k beside some of the features only."""
        size, columns = self.in_source.table.shape[1], np.eye(len(self.in_target.mean))
        return replace(
            self,
            in_target=self.in_target.times(np.c_[columns[:, :size], columns[:, size:][:, kept]]),
        )


def below(points: Array) -> OfOutcome:
    """Return u: the indicator of Y <= point, for each point."""
    return _Below(tuple(points.tolist()))


@dataclass(frozen=True)
class _Below:
    points: tuple[float, ...]

    def __call__(self, y: Array) -> RowValues:
        cuts = np.unique(self.points)
        table = np.arange(len(cuts) + 1)[:, None] <= np.searchsorted(cuts, self.points)
        return RowValues(table.astype(float), np.searchsorted(cuts, y))


def main_functions(outcome: Outcome) -> OfOutcome:
    """Return u: the outcome itself, or the indicators of its classes."""
    return _Indicators(tuple(outcome.support.tolist())) if outcome.categorical else _itself


def _itself(y: Array) -> RowValues:
    return RowValues(y[:, None])


@dataclass(frozen=True)
class _Indicators:
    classes: tuple[float, ...]

    def __call__(self, y: Array) -> RowValues:
        return RowValues(np.eye(len(self.classes)), np.searchsorted(self.classes, y))
