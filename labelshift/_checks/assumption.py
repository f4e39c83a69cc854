"""The test of label shift that needs no target labels.

Under label shift the weighted source matches the target in every function of X. The
weights were fitted to match a few; the covariates' ranks are tested for the rest.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._inputs.columns import Column
from .._inputs.design import Rows
from .._inputs.samples import Samples
from .._models.base import Predictions
from .._solvers.problem import Features, gram, moments, whitening
from .._solvers.solution import Solution
from .._types import Array
from .chisquare import ChiSquareTest, chi_square
from .covariates import Covariate, covariates, ranks
from .omnibus import ROWS_PER_GAP, omnibus, plus

HYPOTHESIS = "X given Y is the same in both samples"
SPENT = 0.5  # the share of its variance by which the fit must move a direction to have used it
ABSORBED = 0.05  # a direction with less of its variance left was used up by the fit
FEW_ROWS = 5  # the normal approximation needs this many rows away from a covariate's median


@dataclass(frozen=True)
class Assumption:
    """The test, and an entry per covariate for the rest."""

    test: ChiSquareTest
    labels: list[str]
    source: Array  # means
    weighted: Array
    target: Array
    spread: Array  # the source's standard deviation
    z: Array
    outside: Array  # the target's share past the source's range
    far: Array  # and past it by more than that range again

    def gap(self, means: Array) -> Array:
        return np.asarray((self.target - means) / np.where(self.spread > 0, self.spread, np.inf))


def test_assumption(samples: Samples, solution: Solution, added: list[Column]) -> Assumption:
    """Test the formula's covariates, and any `added` columns with them."""
    source, n0 = samples.source.with_columns(added, "source"), samples.n_target
    of = covariates([*samples.design.columns.values(), *added], source)
    size, in_source = len(of), ranks(of, source)
    products, tallies = solution.problem.target.total(partial(_sums, of, added, solution.features))
    mean, covariance = moments(products)
    own = covariance[:size, :size]

    difference = mean[:size] - solution.weights @ in_source
    noise = solution.variance(-in_source, k=(in_source, covariance))
    share, effective = solution.row_ratio / samples.n_source, solution.effective_size
    before_fit = moments(gram(in_source, share))[1] / effective + own / n0

    described = np.array([_describe(c, source, share) for c in of]).reshape(-1, 4)
    common = np.maximum(described[:, 3], tallies[3] / n0) * min(n0, effective) >= FEW_ROWS
    # The target's covariance is pooled with the source's, so the source's counts twice.
    in_noise = 1 / effective + effective / (n0 + effective) / n0, 1 / (n0 + effective)
    sample_df = sum(in_noise) ** 2 / (in_noise[0] ** 2 / effective + in_noise[1] ** 2 / n0)
    axes = np.eye(size)[:, common & (np.diag(before_fit) > 1e-20)]
    white = axes @ whitening(axes.T @ before_fit @ axes, floor=1e-20)
    if sample_df < ROWS_PER_GAP * white.shape[1]:
        scale = axes / np.sqrt(np.diag(axes.T @ before_fit @ axes))
    else:
        scale = white
    spare = _spare(scale, solution.coefficients(in_source), before_fit)
    if solution.problem.saturated and solution.problem.outcome.categorical and not added:
        tested = axes[:, :0]
    elif np.trace(spare.T @ before_fit @ spare) > ABSORBED:
        tested = spare
    else:  # the fit used every covariate, but a rank is not quite the function that it matched
        plain = solution.variance(-in_source, k=(in_source, covariance), unseen_rows=False)
        left, directions = np.linalg.eigh(white.T @ plain.sampling @ white)
        tested = white @ directions[:, left > ABSORBED]
    free = solution.weights
    if solution.unbounded is not None:
        outcome = solution.problem.outcome
        free = (solution.unbounded / outcome.counts)[outcome.codes]
    gaps = (mean[:size] - free @ in_source) @ tested
    test = omnibus(HYPOTHESIS, gaps, tested.T @ noise.total @ tested, sample_df)
    test = plus(test, *_past_the_simplex(solution))
    variance = np.maximum(np.diag(noise.total), ABSORBED * np.diag(before_fit))
    return Assumption(
        test=test,
        labels=[covariate.label for covariate in of],
        source=described[:, 0],
        weighted=described[:, 1],
        target=tallies[0] / n0,
        spread=described[:, 2],
        z=np.where(common, difference / np.sqrt(np.maximum(variance, 1e-300)), 0.0),
        outside=tallies[1] / n0,
        far=tallies[2] / n0,
    )


def _spare(scale: Array, alpha: Array, before_fit: Array) -> Array:
    """Return the directions at right angles to those in which the fit moves the weighted means.

    In the others a gap reflects how the working model was trained, and little else.
    """
    moves = alpha @ scale
    spent, directions = np.linalg.eigh(moves.T @ moves)
    directions = scale @ directions
    return np.asarray(
        directions[:, spent <= SPENT * np.diag(directions.T @ before_fit @ directions) + 1e-9]
    )


def _past_the_simplex(solution: Solution) -> tuple[float, int]:
    """Return the squared distance of the shares from those that are possible, and its df."""
    if solution.unbounded is None or solution.unbounded.min() >= -1e-9:
        return 0.0, 0
    outcome, absent = solution.problem.outcome, solution.ratio == 0
    covariance = solution.variance(np.eye(len(absent))[:, absent], outcome.codes).total
    test = chi_square(HYPOTHESIS, solution.unbounded[absent], covariance)
    return test.statistic, test.df


def _describe(covariate: Covariate, source: Rows, share: Array) -> list[Any]:
    values = covariate.values(source)
    return [values.mean(), share @ values, values.std(), share @ (values != covariate.median)]


def _sums(
    of: list[Covariate], added: list[Column], features: Features, block: tuple[Rows, Predictions]
) -> tuple[Array, Array]:
    rows, predictions = block[0].with_columns(added, "target"), block[1]
    tallies = np.zeros((4, len(of)))
    for column, covariate in zip(tallies.T, of, strict=True):
        values, (low, high) = covariate.values(rows), covariate.limits
        past = values[(values < low) | (values > high)]
        far = (past < 2 * low - high) | (past > 2 * high - low)
        column[:] = values.sum(), len(past), far.sum(), np.sum(values != covariate.median)
    return gram(ranks(of, rows), np.ones(len(rows)), features(predictions)), tallies
