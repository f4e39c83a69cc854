"""What every estimand is built from: the target's means of some functions, and their errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._fitted.features import Features
from .._sampling.design import Moments
from .._sampling.influence import RowValues
from .._types import Array
from .problem import Problem

# Given outcomes, returns some functions of them: the u of the method.
OfOutcome = Callable[[Array], RowValues]


@dataclass(frozen=True)
class Scores:
    """The errors that estimates for other targets share. Their crossproducts are covariances."""

    rows: Array  # a line for each source row, or for whatever else is the same for all targets
    clusters: tuple[tuple[pd.Index, Array], ...] = ()  # with a label for each line

    def times(self, matrix: Array) -> "Scores":
        return Scores(self.rows @ matrix, tuple((at, s @ matrix) for at, s in self.clusters))


@dataclass(frozen=True)
class Means:
    values: Array
    sampling: Array  # the covariance from drawing the samples
    bias: Array  # the expected squared bias of regularisation
    scores: Callable[[], Scores]
    df: float = np.inf

    @property
    def covariance(self) -> Array:
        return np.asarray(self.sampling + self.bias)

    def times(self, matrix: Array) -> "Means":
        """Return some linear combinations, a column of `matrix` for each."""
        sampling, bias = (matrix.T @ part @ matrix for part in (self.sampling, self.bias))
        scores = partial(_scores_times, self.scores, matrix)
        return replace(
            self, values=self.values @ matrix, sampling=sampling, bias=bias, scores=scores
        )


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


class Estimator(ABC):
    """A way to estimate the target's mean of any function of the outcome."""

    problem: Problem

    @abstractmethod
    def means(self, u: OfOutcome) -> Means:
        """Estimate the target's mean of each column of u(Y)."""

    @abstractmethod
    def cumulative(self) -> Array:
        """Return the estimate of the CDF at `support`. It need not rise, nor stay in [0, 1]."""

    @property
    def support(self) -> Array:
        """The outcomes at which the estimated CDF can step."""
        return self.problem.outcome.support

    @property
    def binomial_size(self) -> float:
        """The number of rows whose binomial error a share's variance includes."""
        return self.problem.sizes[1]

    @property
    def for_steps(self) -> "Estimator":
        """The estimator to use where u is a step function."""
        return self

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        """Return the CDF's bias if rho has a step right there: beside a trend, and alone."""
        nothing = np.zeros(below(self.support[:1]).table.shape[1])
        return nothing, nothing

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
