"""The target's mean, class shares, CDF and quantiles."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import shown
from .._inputs.outcome import Outcome
from .._solvers.solution import Solution, Variance
from .._types import Array
from .inference import Inference, ShareInterval, standard_errors

THRESHOLDS = 100  # the CDF's standard error is exact at this many values, and interpolated between
HARMFUL_BIAS = 0.65  # in standard errors: a 95% interval then covers 90%
Z95 = 1.959963984540054


@dataclass(frozen=True)
class _Band:
    """Intervals for the CDF, stretched towards where it would be if rho had a step there."""

    plain: ShareInterval
    leeway: Array

    @property
    def shares(self) -> Array:
        return self.plain.shares

    def __call__(self, z: float) -> tuple[Array, Array]:
        def stretched(bias: Array) -> tuple[Array, Array]:
            return replace(self.plain, variances=self.plain.variances + bias**2)(z)

        return stretched(np.minimum(self.leeway, 0))[0], stretched(np.maximum(self.leeway, 0))[1]


@dataclass(frozen=True)
class _Fieller:
    """Intervals for shares, stretched to where the variance at the trial value would put them."""

    plain: ShareInterval
    linear: Array
    quadratic: Array

    def __call__(self, z: float) -> tuple[Array, Array]:
        def stretched(side: int) -> tuple[Array, Array]:
            a, b = np.maximum(1 - z**2 * self.quadratic, 1e-9), side * z * self.linear
            reach = (b + np.sqrt(b**2 + a * self.plain.variances)) / a
            return replace(self.plain, variances=np.maximum(reach**2, self.plain.variances))(z)

        return stretched(-1)[0], stretched(1)[1]


def mean_or_shares(solution: Solution) -> tuple[Inference, Variance]:
    outcome = solution.problem.outcome
    if not outcome.categorical:
        variance = solution.variance(outcome.values[:, None])
        values = np.array([solution.weights @ outcome.values])
        source = outcome.values.mean(keepdims=True)
        return Inference("Mean", ["mean"], values, variance.total, source), variance

    classes, size = len(outcome.support), _binomial_size(solution)
    variance = solution.variance(np.eye(classes), outcome.codes)
    shares = np.maximum(np.bincount(outcome.codes, solution.weights), 0)
    shares, source = shares / shares.sum(), outcome.counts / outcome.counts.sum()
    slopes = solution.variance_slopes(variance.total)
    names = list(outcome.levels or outcome.support)
    absent = ", ".join(f"{outcome.name} = {shown(names[k])}" for k in np.flatnonzero(shares == 0))
    notes = (
        f"The share of {absent} is at the boundary: the data point to zero or less. Read its "
        "interval, and not its standard error.",
    ) * bool(absent)
    if outcome.levels:
        interval = _Fieller(ShareInterval(shares, np.diag(variance.total), size), *slopes)
        inference = Inference(
            "Class shares", names, shares, variance.total, source, interval, notes=notes
        )
        return inference, variance
    low, high = outcome.support
    plain = ShareInterval(shares[1:], variance.total[1, 1:], size, (low, high))
    interval = _Fieller(plain, *(part[1:] for part in slopes))
    values, source = np.array([shares, source]) @ outcome.support[:, None]
    covariance = variance.total[1:, 1:] * (high - low) ** 2
    return Inference("Mean", ["mean"], values, covariance, source, interval, notes=notes), variance


def cdf(solution: Solution, points: Array, names: list[Any]) -> Inference:
    solution, outcome = solution.stepwise or solution, solution.problem.outcome
    last = np.searchsorted(outcome.support, points, side="right") - 1
    values = np.r_[0, cumulative(solution)][last + 1]
    source = np.r_[0, np.cumsum(outcome.counts)][last + 1] / len(outcome.values)
    covariance = _cdf_variance(solution, last).total
    band = ShareInterval(values, np.diag(covariance), _binomial_size(solution))
    interval = _Band(band, solution.step_bias(*_below(solution, last))[0])
    beyond = (points < outcome.support[0]) & (not outcome.bounded[0])
    beyond |= (points >= outcome.support[-1]) & (not outcome.bounded[1])
    warnings = [
        f"The source's {outcome.name} runs from {outcome.support[0]:.4g} to "
        f"{outcome.support[-1]:.4g}. It cannot show how much of the target lies past "
        f"{shown(point)}, so the CDF there may be far from its interval."
        for point in points[beyond][:1]
    ] + _lone_step(solution, last, covariance)
    return Inference("CDF", names, values, covariance, source, interval, warnings=tuple(warnings))


def cumulative(solution: Solution) -> Array:
    """Return the CDF at the source's distinct outcomes, rearranged to rise from 0 to 1."""
    outcome = solution.problem.outcome
    masses = np.bincount(outcome.codes, solution.weights)
    if outcome.categorical:
        masses = np.maximum(masses, 0)
    return np.r_[np.sort(np.clip(np.cumsum(masses)[:-1] / masses.sum(), 0, 1)), 1]


def cdf_band(solution: Solution) -> _Band:
    """Return pointwise intervals for the CDF at every distinct outcome of the source."""
    solution, outcome = solution.stepwise or solution, solution.problem.outcome
    size = len(outcome.support)
    at = np.arange(size)
    if size > THRESHOLDS:
        grid = outcome.even_scores(THRESHOLDS)
        at = np.unique(np.r_[np.searchsorted(outcome.scores, grid[:-1]), size - 2, size - 1])
    variances = np.interp(np.arange(size), at, np.diag(_cdf_variance(solution, at).total))
    leeway = np.interp(np.arange(size), at, solution.step_bias(*_below(solution, at))[0])
    return _Band(ShareInterval(cumulative(solution), variances, _binomial_size(solution)), leeway)


@dataclass(frozen=True)
class _QuantileInterval:
    """The outcomes at which the CDF's interval, each with its own width, holds q."""

    outcome: Outcome
    band: _Band
    q: Array

    def positions(self, z: float) -> tuple[Array, Array]:
        lower, upper = self.band(z)
        lower[-1] = 1
        first = np.searchsorted(np.maximum.accumulate(upper), self.q)
        return first, np.searchsorted(np.minimum.accumulate(lower[::-1])[::-1], self.q)

    def __call__(self, z: float) -> tuple[Array, Array]:
        support, (floor, cap) = self.outcome.support, self.outcome.bounded
        first, last = self.positions(z)
        lower = np.where((first == 0) & (not floor), -np.inf, support[first])
        return lower, np.where((last == len(support) - 1) & (not cap), np.inf, support[last])


def quantiles(solution: Solution, q: Array) -> Inference:
    outcome, band = solution.problem.outcome, cdf_band(solution)
    at = np.searchsorted(band.shares, q - 1e-12)
    interval = _QuantileInterval(outcome, band, q)

    # The standard error is the one that the 95% interval implies, as in R's survey.
    first, last = interval.positions(Z95)
    errors = (outcome.support[last] - outcome.support[first]) / (2 * Z95)
    variance = _cdf_variance(solution.stepwise or solution, np.minimum(at, len(band.shares) - 2))
    scale = errors / np.maximum(standard_errors(variance.total), 1e-150)
    covariance = variance.total * np.outer(scale, scale)
    np.fill_diagonal(covariance, errors**2)

    open_ended = ~np.isfinite(interval(Z95)).all(axis=0)
    at_edge = open_ended & ((at == 0) | (at == len(band.shares) - 1))
    notes = [
        f"The 95% interval of the {p:g} quantile reaches the edge of the source's {outcome.name}, "
        "so it is open-ended. The standard error stops at that edge: report the interval."
        for p in q[open_ended]
    ]
    if not errors.all():
        notes.append("A standard error of zero means that the 95% interval holds one value only.")
    warnings = [
        f"The {p:g} quantile is estimated at the source's most extreme {outcome.name}. The truth "
        "may lie far past it; ask for a quantile nearer the middle."
        for p in q[at_edge][:1]
    ] + _lone_step(solution, np.minimum(at, len(band.shares) - 2), variance.total)
    return Inference(
        title="Quantiles",
        names=q.tolist(),
        values=outcome.support[at],
        covariance=covariance,
        source_values=np.quantile(outcome.values, q, method="inverted_cdf"),
        interval=interval,
        levels=outcome.levels,
        warnings=tuple(warnings),
        notes=tuple(notes[-3:]),
    )


def _lone_step(solution: Solution, last: Array, covariance: Array) -> list[str]:
    """Warn where a step at the very value asked for explains the shift as well as a trend."""
    outcome, bias = solution.problem.outcome, solution.step_bias(*_below(solution, last))[1]
    harmful = (np.abs(bias) > HARMFUL_BIAS * standard_errors(covariance)) & (not outcome.discrete)
    return [
        f"The data cannot tell a smooth shift from a cut-off at {outcome.name} = {value:.4g}. With "
        "a cut-off there, the estimate at that value is biased and may lie outside its interval. "
        "If the target was not selected by one, ignore this; if it was, give the step as rho=."
        for value in outcome.support[last[harmful]][:1]
    ]


def _cdf_variance(solution: Solution, last: Array) -> Variance:
    """Return the covariance of the CDF at the outcomes with these positions in the support."""
    return solution.variance(*_below(solution, last))


def _below(solution: Solution, last: Array) -> tuple[Array, Array]:
    cuts = np.unique(last)
    positions = np.arange(len(solution.problem.outcome.support))
    groups = np.searchsorted(cuts, positions)[solution.problem.outcome.codes]
    below = np.arange(len(cuts) + 1)[:, None] <= np.searchsorted(cuts, last)
    return below.astype(float), groups


def _binomial_size(solution: Solution) -> float:
    if solution.working_ratio is None:  # weighting alone: the target's size plays no part
        return solution.effective_size
    return solution.problem.n_target
