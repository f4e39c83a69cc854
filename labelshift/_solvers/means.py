"""What every estimand is built from: the target's means of some functions, and their errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._fitted.features import Features
from .._sampling.design import Moments
from .._sampling.influence import RowValues
from .._sampling.mixture import Mixture
from .._types import Array
from .problem import Problem

# Given outcomes, returns some functions of them: the u of the method.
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
    scores: Callable[[], Scores]
    df: float = np.inf
    mixture: Mixture | None = None  # of the errors, where they are not normal
    binomial_size: Array | None = None  # of shares, where it is not the estimator's
    by_labels: Array | None = None  # the part of each variance that a larger pilot would shrink
    coefficients: Array | None = None  # a solver's alpha, which makes b(x) of its features
    in_target: Moments | None = None  # and the target's moments of that b(x)

    @property
    def covariance(self) -> Array:
        return np.asarray(self.sampling + self.bias)

    def times(self, matrix: Array) -> "Means":
        """Return some linear combinations, a column of `matrix` for each."""
        sampling, bias = (matrix.T @ part @ matrix for part in (self.sampling, self.bias))
        scores = partial(_scores_times, self.scores, matrix)
        return Means(self.values @ matrix, sampling, bias, scores, self.df)


def _scores_times(scores: Callable[[], Scores], matrix: Array) -> Scores:
    return scores().times(matrix)


@dataclass(frozen=True)
class Observable:
    """k(x): a part of the estimand that the target shows by itself."""

    in_source: Array
    in_target: Moments  # of k and the estimator's features, side by side

    def times(self, matrix: Array) -> "Observable":
        both = linalg.block_diag(matrix, np.eye(len(self.in_target.mean) - len(matrix)))
        return Observable(self.in_source @ matrix, self.in_target.times(both))

    def with_features(self, kept: slice) -> "Observable":
        """Return k beside some of the features only."""
        size, columns = self.in_source.shape[1], np.eye(len(self.in_target.mean))
        return replace(
            self,
            in_target=self.in_target.times(np.c_[columns[:, :size], columns[:, size:][:, kept]]),
        )


def below(points: Array) -> OfOutcome:
    """Return u: the indicator of Y <= point, for each point."""
    return partial(_below, points)


def _below(points: Array, y: Array) -> RowValues:
    cuts = np.unique(points)
    table = np.arange(len(cuts) + 1)[:, None] <= np.searchsorted(cuts, points)
    return RowValues(table.astype(float), np.searchsorted(cuts, y))


class Estimator(ABC):
    """A way to estimate the target's mean of any function of the outcome."""

    problem: Problem

    @abstractmethod
    def means(self, u: OfOutcome) -> Means:
        """Estimate the target's mean of each column of u(Y)."""

    def cumulative(self) -> Array:
        """Return the estimate of the CDF at `support`. It need not rise, nor stay in [0, 1]."""
        return self._means_of_indicators

    @property
    def support(self) -> Array:
        """The outcomes at which the estimated CDF can step."""
        return self.problem.outcome.support

    @property
    def source_shares(self) -> Array:
        """The source's distribution of the outcome, to show beside the estimates."""
        return self.problem.outcome.shares

    @property
    def binomial_size(self) -> float:
        """The number of rows whose binomial error a share's variance includes."""
        return self.problem.sizes[1]

    @property
    def for_steps(self) -> "Estimator":
        """The estimator to use where u is a step function."""
        return self

    @cached_property
    def _means_of_indicators(self) -> Array:
        parts = np.array_split(self.support, -(-len(self.support) // 100))
        return np.concatenate([self.means(below(part)).values for part in parts])

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        """Return the CDF's bias if rho has a step right there: beside a trend, and alone."""
        nothing = np.zeros(below(self.support[:1]).table.shape[1])
        return nothing, nothing

    def between_peaks(self, points: Array) -> Array:
        """Mark the outcomes that lie between two peaks of the target's fitted density."""
        return np.zeros(len(points), dtype=bool)

    def variance_slopes(self, covariance: Array) -> tuple[Array, Array]:
        """Return c and q: were a class's share d higher, its variance would be 2 c d + q d^2 so."""
        return np.zeros(len(covariance)), np.zeros(len(covariance))


class Weighting(Estimator):
    """An estimator of the form  sum_i w_i u_i + mean_target k(x),  with weights free of u."""

    features: Any  # gives the functions of x that the weights balance

    @property
    @abstractmethod
    def weights(self) -> Array:
        """w: one for each source row, summing to one. Some may be negative."""

    @property
    @abstractmethod
    def row_ratio(self) -> Array:
        """The ratio of the target's density to the source's at each source row, of mean one."""

    @property
    @abstractmethod
    def ratio(self) -> Array:
        """rho at the source's distinct outcomes."""

    def corrected_chances(self) -> Features:
        """Return each cell's probability given x in the target, by Bayes' rule."""
        ratio = np.interp(self.problem.cells.points, self.support, self.ratio) + 1e-9
        return cell_weights(ratio, ratio)

    @abstractmethod
    def means_of_rows(self, u: RowValues, k: Observable | None = None) -> Means:
        """Estimate the target's mean of u + k, given u at the source rows."""

    @abstractmethod
    def projection(self) -> Features | None:
        """Return the weights on the cells that turn U(x, y) into k(x), or None for no k."""

    def means(self, u: OfOutcome) -> Means:
        return self.means_of_rows(u(self.problem.outcome.values))

    def cumulative(self) -> Array:
        masses = np.bincount(self.problem.outcome.codes, self.weights)
        if self.problem.outcome.categorical:
            masses = np.maximum(masses, 0)
        return np.asarray(np.cumsum(masses) / masses.sum())


def cell_weights(numerator: Array, denominator: Array) -> Features:
    """Return, for each cell, its term in E*{numerator | x} / E*{denominator | x}."""
    return Features(np.diag(numerator), denominator)
