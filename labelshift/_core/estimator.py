"""The one interface of every estimator. Nothing outside an estimator asks which one it is.

An estimator writes `means`, says what it `rests_on`, and names a `weighting`, which may be the
default's. docs/contributing.md builds a whole one as an example.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import Doubt, LabelShiftError
from .._samples.target import Pilot
from .._sampling.influence import RowValues
from .._types import Array
from .equations import Estimating, solve_by_weights
from .features import Features, cell_weights
from .means import Means, Observable, OfOutcome, VarianceFunction, below
from .target import Problem

# What an estimate may rest on. A doubt about anything else is no reason to warn.
LABEL_SHIFT = "label shift"
SOURCE = "the source's outcomes"
GUESS = "the user's rho"


# A row of the summary's table of diagnostics: the name, the value and the verdict, which may be ""
Diagnostic = tuple[str, str, str]


@dataclass(frozen=True)
class Findings:
    """What some checks found."""

    lines: list[str] = field(default_factory=list)  # each check in sentences, for `check()`
    figures: dict[str, float] = field(default_factory=dict)  # likewise, as numbers
    doubts: list[Doubt] = field(default_factory=list)
    rows: list[Diagnostic] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what the summary must say beside the table

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            self.lines + other.lines,
            self.figures | other.figures,
            self.doubts + other.doubts,
            self.rows + other.rows,
            self.notes + other.notes,
        )


class Estimator(ABC):
    """A way to estimate the target's mean of any function of the outcome."""

    problem: Problem
    weighting: "Weighting"  # its part that needs no target labels, for weights and predictions

    # What it estimates

    @abstractmethod
    def means(self, u: OfOutcome) -> Means:
        """Estimate the target's mean of each column of u(Y)."""

    def solve(self, equation: Estimating) -> tuple[Means, list[Doubt]]:
        """Estimate the root of an estimating equation."""
        raise LabelShiftError(f"{type(self).__name__} cannot solve an estimating equation.")

    def cdf(self, points: Array) -> Means:
        """Estimate P(Y <= point) for each point, with values that rise from 0 to 1."""
        rising = np.r_[0, self.rearranged()][np.searchsorted(self.support, points, side="right")]
        return replace(self.along_the_cdf(points), values=rising)

    def along_the_cdf(self, points: Array) -> Means:
        """Return the errors of `cumulative` at some outcomes."""
        return self.means(below(points))

    def rearranged(self) -> Array:
        """Return `cumulative`, rearranged to rise from 0 to 1."""
        return np.r_[np.sort(np.clip(self.cumulative()[:-1], 0, 1)), 1]

    def cumulative(self) -> Array:
        """Return the estimate of the CDF at `support`. It need not rise, nor stay in [0, 1]."""
        return self._means_of_indicators

    @cached_property
    def _means_of_indicators(self) -> Array:
        parts = np.array_split(self.support, -(-len(self.support) // 100))
        return np.concatenate([self.means(below(part)).values for part in parts])

    @property
    def support(self) -> Array:
        """The outcomes at which the estimated CDF can step."""
        return self.problem.outcome.support

    @property
    def source_shares(self) -> Array:
        """The source's distribution of the outcome, to show beside the estimates, or NaN."""
        shares = self.problem.outcome.shares
        return shares * np.nan if self.problem.source.accuracy else shares

    @property
    def level(self) -> dict[Hashable, Any]:
        """The values of conditioning variables to which it is restricted, if any."""
        return {}

    def like(self, other: "Weighting") -> "Weighting":
        """Return another estimator, restricted to the rows that this one describes."""
        return other

    # What shapes its intervals

    @property
    def binomial_size(self) -> float:
        """The number of rows whose binomial error a share's variance includes."""
        return self.problem.sizes[1] / self.problem.target.sampling.unsampled

    @property
    def for_steps(self) -> "Estimator":
        """The estimator to use where u is a step function."""
        return self

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        """Return the CDF's bias if rho has a step right there: beside a trend, and alone."""
        nothing = np.zeros(below(self.support[:1]).table.shape[1])
        return nothing, nothing

    def between_peaks(self, points: Array) -> Array:
        """Mark the outcomes that lie between two peaks of the target's fitted density."""
        return np.zeros(len(points), dtype=bool)

    def variance_function(self, u: OfOutcome, means: Means) -> VarianceFunction:
        """Return how the variance of `means`, those of some indicators, depends on their values."""
        size = self.binomial_size if means.binomial_size is None else means.binomial_size
        return VarianceFunction(size)

    def label_costs(self, u: OfOutcome) -> tuple[Array, Array] | None:
        """Return the variance that one label leaves and that none removes, if it can tell."""
        return None

    # What it says of itself

    @property
    def rests_on(self) -> Collection[str]:
        return LABEL_SHIFT, SOURCE

    def wording(self) -> "Wording":
        return Wording({"Estimator": type(self).__name__})

    def findings(self, means: Means) -> Findings:
        """Return its own checks, given its means of the main estimand."""
        return Findings()

    def rivals(self) -> dict[str, "Estimator"]:
        """Return the rows that it adds to `compare()`, or replaces there."""
        return {}

    @property
    def second_opinion(self) -> "Estimator | None":
        """An estimator that it must agree with, or else be doubted."""
        return None

    @property
    def further_samples(self) -> list[Pilot]:
        """The labelled samples that it uses, beside the source."""
        return []


@dataclass(frozen=True)
class Wording:
    """How summaries and plots speak of an estimator."""

    facts: dict[str, str]  # lines for the head of the summary
    qualifier: str = ""  # follows "Target" or "Estimate" in a legend
    if_rejected: str = "The fit assumes it, and may be far off."  # follows a rejected check
    # What takes the place of label shift, in an estimator that does not rest on it
    assumes: str = "The estimates rest on the pilot's being a random sample of the target."
    drift: float = 0.0  # where it stands on the plot of drift
    notes: dict[str, list[str]] = field(default_factory=dict)  # for a kind of plot, or for "by"


@dataclass(frozen=True)
class Path:
    """An estimator's solutions at other strengths of regularisation."""

    label: str
    settings: Array
    chosen: float
    solutions: Sequence["Weighting"]


class Weighting(Estimator):
    """An estimator of the form  sum_i w_i u_i + mean_target k(x),  with weights free of u."""

    features: Any  # gives the functions of x that the weights balance

    @property
    def weighting(self) -> "Weighting":  # type: ignore[override]
        return self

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

    @property
    @abstractmethod
    def effective_size(self) -> float:
        """Kish's effective sample size of the source, once it is weighted by rho."""

    @abstractmethod
    def means_of_rows(self, u: RowValues, k: Observable | None = None) -> Means:
        """Estimate the target's mean of u + k, given u at the source rows."""

    @abstractmethod
    def projection(self) -> Features | None:
        """Return the weights on the cells that turn U(x, y) into k(x), or None for no k."""

    @abstractmethod
    def excess_variance(self, events: RowValues, inside: Array | None = None) -> Array:
        """Return v1 - v0: the variance of b(x) among events, less that among the other rows.

        `events` holds indicators at the source's rows. Only the rows `inside` count.
        """

    @abstractmethod
    def path(self) -> Path:
        """Return the solutions of the integral equation on which it is built."""

    def means(self, u: OfOutcome) -> Means:
        return self.means_of_rows(self.at_source(u))

    def variance_function(self, u: OfOutcome, means: Means) -> VarianceFunction:
        # A census of the target still has the error of b(x), so this part ignores `fpc`.
        size, design = super().variance_function(u, means).size, self.problem.target.sampling
        slope = self.excess_variance(self.at_source(u)) / (size * design.unsampled)
        rows = self.binomial_size * design.unsampled
        return VarianceFunction(size, slope, continuity=design.fraction / (2 * rows))

    def at_source(self, u: OfOutcome) -> RowValues:
        """Return u at the source's rows, summed as far as this estimator allows."""
        return u(self.problem.outcome.values)

    def solve(self, equation: Estimating) -> tuple[Means, list[Doubt]]:
        return solve_by_weights(self, equation)

    def cumulative(self) -> Array:
        masses = np.bincount(self.problem.outcome.codes, self.weights)
        if self.problem.outcome.categorical:
            masses = np.maximum(masses, 0)
        return np.asarray(np.cumsum(masses) / masses.sum())

    def corrected_chances(self) -> Features:
        """Return each cell's probability given x in the target, by Bayes' rule."""
        ratio = np.interp(self.problem.cells.points, self.support, self.ratio) + 1e-9
        return cell_weights(ratio, ratio)
