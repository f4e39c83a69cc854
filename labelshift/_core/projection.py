"""k(x): the part of an estimating function U(X, Y, theta) that the target shows by itself.

The supplement's b(x) is the one for functions of Y alone, plus

    k(x) = E*{U(x, Y) rho^2 | x} / E*{rho^2 + c rho | x}.

A part of U that is free of x is already covered by a(y). We take it out of k, so that
U = y - theta gives the mean itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import linalg

from .._errors import LabelShiftError, count
from .._formula.encoding import Rows
from .._models.base import Predictions
from .._progress import chunks
from .._sampling.design import Amounts, SamplingDesign
from .._sampling.influence import RowValues
from .._types import Array
from .features import Features
from .means import Means, Observable
from .roots import Differentiable
from .source import FittedSource
from .target import Block, Problem

# A few outcomes at which to try U(x, y, theta) for every row's covariates.
#
# As functions of y, the rows' U span few dimensions: two for a regression, whose U is linear in
# its response. U at so many outcomes then gives U at all. Any k(x) leaves an estimate
# consistent, so an error here costs a little precision at most.


TRIAL_TOLERANCE = 0.003  # the error allowed in U at a cell, relative to its size there


@dataclass(frozen=True)
class Trials:
    outcomes: pd.DataFrame  # the outcome's columns, from a source row for each trial
    of_cell: Array  # cells by trials: U at a cell is this combination of U at the trials

    @classmethod
    def of(cls, source: FittedSource) -> "Trials":
        """Try the source's outcomes that are nearest the cells."""
        outcome, sample = source.outcome, source
        nearest = outcome.nearest_codes(source.cells.points)
        tried, of_cell = np.unique(nearest, return_inverse=True)
        a_row_of = np.empty(len(outcome.support), dtype=int)
        a_row_of[outcome.codes] = np.arange(len(outcome.codes))
        rows = sample.rows.frame[sample.outcome_columns].iloc[a_row_of[tried]]
        return cls(rows, np.eye(len(tried))[of_cell])

    def thinned(self, probed: pd.DataFrame, u: Callable[[pd.DataFrame], Array]) -> "Trials":
        """Keep the trials from which the rest follow, as judged on the probed rows.

        `u` returns U for any frame, with its columns on a like scale.
        """
        values = u(self.crossed(probed)).reshape(len(probed), len(self), -1)
        by_trial = values.transpose(0, 2, 1).reshape(-1, len(self))
        sizes = np.maximum(np.linalg.norm(by_trial, axis=0), 1e-300)
        triangle, order = linalg.qr(by_trial / sizes, mode="r", pivoting=True)
        kept = order[: max(np.sum(np.abs(np.diag(triangle)) > TRIAL_TOLERANCE), 1)]
        combinations = np.linalg.lstsq(by_trial[:, kept] / sizes[kept], by_trial, rcond=None)[0]
        return Trials(self.outcomes.iloc[kept], self.of_cell @ (combinations.T / sizes[kept]))

    def __len__(self) -> int:
        return len(self.outcomes)

    def crossed(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """Return each row once with every trial's outcome."""
        rows, trials = np.divmod(np.arange(len(covariates) * len(self)), len(self))
        frame = covariates.iloc[rows].reset_index(drop=True)
        for name in self.outcomes:
            frame[name] = self.outcomes[name].array.take(trials)
        return frame


# k(x): the part of an estimating function U(X, Y, theta) that the target shows by itself.


# Given a frame and its role, returns U as a function of theta.
Bind = Callable[[pd.DataFrame, str], Callable[[Array], Array]]
TRACE = 1e-12  # of every cell in every row, so that E(U | y) is defined at all cells


class Weights(Protocol):
    """What an estimating equation needs of a `Weighting`."""

    problem: Problem
    features: Any

    @property
    def weights(self) -> Array: ...

    def projection(self) -> Features | None: ...

    def means_of_rows(self, u: RowValues, k: Observable | None = None) -> Means: ...


@dataclass(frozen=True)
class Projection:
    """What the equation and its variance need of k(x)."""

    k: Observable
    gap: Array  # its mean in the target, less its mean in the weighted source
    slope: Array  # of the gap, in theta


@dataclass(frozen=True)
class Tried:
    """U at one theta, for each row's covariates with each trial's outcome."""

    trials: Trials
    bind: Bind
    theta: Array
    steps: Array  # for a derivative, where U does not know its own

    def over(self, rows: Rows, role: str, weights: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield slices of the rows, with U by row, trial and column, and its weighted Jacobian."""
        trials = len(self.trials)
        for part in chunks(len(rows), trials * len(self.theta), f"Projecting U on the {role}"):
            with np.errstate(all="ignore"):
                function = self.bind(self.trials.crossed(rows.frame.iloc[part]), role)
                u = function(self.theta)
                slope = self._slope(function, u, weights[part].ravel())
            u = finite(u.reshape(-1, trials, len(self.theta)), role, self.theta)
            yield part, u, finite(slope[None], role, self.theta)[0]

    def _slope(self, function: Callable[[Array], Array], u: Array, weights: Array) -> Array:
        if isinstance(function, Differentiable):
            return function.jacobian(self.theta, weights)
        changes = [weights @ (function(self.theta + step) - u) for step in np.diag(self.steps)]
        return np.asarray(np.transpose(changes) / self.steps)


@dataclass(frozen=True)
class Projector:
    """The parts of k(x) that are free of theta."""

    estimator: Weights
    trials: Trials
    on_cells: Any  # the estimator's projection: weights that turn U at the cells into k
    cell_masses: Array  # the working model's distribution of the source's outcome
    in_gap: Array  # source rows by trials: the weight that U there has in the gap

    @classmethod
    def of(cls, estimator: Weights, trials: Trials) -> "Projector | None":
        """Return None if the estimator has no k."""
        source, target = estimator.problem.source, estimator.problem.target
        on_cells, held_out = estimator.projection(), source.held_out
        if on_cells is None:
            return None
        each_cell = on_cells.times(np.eye(len(trials.of_cell)))
        imbalance = target.lines.total(partial(_total, each_cell)) / target.sampling.mass
        of_cells = np.full(len(imbalance), TRACE)
        for part in chunks(len(held_out), len(of_cells), "Projecting U on the source"):
            imbalance -= estimator.weights[part] @ each_cell(held_out[part])
            of_cells += source.masses[part] @ _chances(held_out[part])

        # U at a source row enters the gap through that row's own k, and through E(U | y).
        directly = estimator.weights[:, None] * on_cells.times(trials.of_cell)(held_out)
        by_cell = (imbalance / of_cells)[:, None] * trials.of_cell
        through_y = source.masses[:, None] * held_out.rows((held_out.table + TRACE) @ by_cell)
        return cls(estimator, trials, on_cells, of_cells, -directly - through_y)

    def at(self, bind: Bind, theta: Array, steps: Array) -> Projection:
        """Return k at theta, from one pass over each sample."""
        estimator, tried = self.estimator, Tried(self.trials, bind, theta, steps)
        source, target = estimator.problem.source, estimator.problem.target
        of_cell = self.trials.of_cell
        mixing = self.on_cells.times(of_cell)

        in_source = np.empty((len(source.masses), len(theta)))
        totals, slope = np.zeros((len(of_cell), len(theta))), np.zeros((len(theta), len(theta)))
        for part, u, jacobian in tried.over(source.rows, "source", self.in_gap):
            predictions = source.held_out[part]
            in_source[part] = np.einsum("ij,ijk->ik", mixing(predictions), u)
            chances = (_chances(predictions) + TRACE) * source.masses[part, None]
            totals += np.einsum("cj,cjk->ck", of_cell, np.tensordot(chances, u, (0, 0)))
            slope += jacobian
        free_of_x = self.on_cells.times(totals / self.cell_masses[:, None])
        in_source -= free_of_x(source.held_out)

        summed = partial(
            _target_sums, tried, mixing, free_of_x, estimator.features, target.sampling
        )
        sums, jacobian = target.blocks.total(summed)
        k = Observable(RowValues(in_source), target.sampling.moments(sums))
        gap = k.in_target.mean[: len(theta)] - estimator.weights @ in_source
        return Projection(k, gap, slope + jacobian)


def _chances(predictions: Predictions) -> Array:
    return predictions.rows(predictions.table)


def _total(features: Any, lines: tuple[Predictions, Amounts]) -> Array:
    return np.asarray(lines[1].mass @ features(lines[0]))


def _target_sums(
    tried: Tried, mixing: Any, free_of_x: Any, features: Any, sampling: SamplingDesign, block: Block
) -> tuple[Any, Array]:
    mixtures, k = mixing(block.predictions), -free_of_x(block.predictions)
    weights = mixtures * (block.amounts.mass / sampling.mass)[:, None]
    slope = np.zeros((len(tried.theta), len(tried.theta)))
    for part, u, jacobian in tried.over(block.rows, "target", weights):
        k[part] += np.einsum("ij,ijk->ik", mixtures[part], u)
        slope += jacobian
    return sampling.sums(block.amounts, k, features(block.predictions)), slope


def finite(values: Array, role: str, theta: Array) -> Array:
    if not np.isfinite(values).all():
        bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        raise LabelShiftError(
            f"The estimating function is not finite for {count(bad.sum())} of the {role} at theta "
            f"= {theta.round(4)}. Look for missing values in the columns it uses; it must also be "
            "defined for every row's covariates with any of the source's outcomes."
        )
    return values
