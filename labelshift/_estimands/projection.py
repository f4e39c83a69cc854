"""k(x): the part of an estimating function U(X, Y, theta) that the target shows by itself.

The supplement's b(x) is the one for functions of Y alone, plus

    k(x) = E*{U(x, Y) rho^2 | x} / E*{rho^2 + c rho | x}.

A part of U that is free of x is already covered by a(y). We take it out of k, so that
U = y - theta gives the mean itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count
from .._fitted.source import FittedSource
from .._fitted.target import Block
from .._inputs.design import Rows
from .._progress import chunks
from .._sampling.design import SamplingDesign
from .._solvers.means import Observable, Weighting
from .._types import Array

# Given a frame and its role, returns U as a function of theta.
Bind = Callable[[pd.DataFrame, str], Callable[[Array], Array]]


@dataclass(frozen=True)
class Trials:
    """U for each row's covariates, tried with each of a few outcomes."""

    outcomes: pd.DataFrame  # the outcome's columns, from a source row for each trial
    of_cell: Array  # how much of each cell's probability goes to each trial
    bind: Bind
    thetas: Array  # U's columns at each of these stand side by side

    @classmethod
    def of(cls, source: FittedSource, bind: Bind, thetas: Array) -> "Trials":
        """Try the source's outcomes that are nearest the cells."""
        outcome, sample = source.outcome, source.sample
        positions = np.arange(len(outcome.support))
        nearest = np.rint(np.interp(source.cells.points, outcome.support, positions))
        tried, of_cell = np.unique(nearest.astype(int), return_inverse=True)
        a_row_of = np.empty(len(positions), dtype=int)
        a_row_of[outcome.codes] = np.arange(len(outcome.codes))
        rows = sample.rows.frame[sample.outcome_columns].iloc[a_row_of[tried]]
        return cls(rows, np.eye(len(tried))[of_cell], bind, thetas)

    def over(self, rows: Rows, role: str) -> Iterator[tuple[slice, Array]]:
        """Yield slices of the rows, each with U by row, trial and column."""
        trials = len(self.outcomes)
        width = trials * max(2, self.thetas.size // 10)
        for part in chunks(len(rows), width, f"Projecting U on the {role}"):
            covariates = rows.frame.iloc[part]
            n = len(covariates)
            frame = covariates.iloc[np.repeat(np.arange(n), trials)].reset_index(drop=True)
            for name in self.outcomes:
                frame[name] = self.outcomes[name].array.take(np.tile(np.arange(trials), n))
            with np.errstate(all="ignore"):
                values = np.hstack(list(map(self.bind(frame, role), self.thetas)))
            yield part, finite(values.reshape(n, trials, -1), role, self.thetas[0])


@dataclass(frozen=True)
class Projection:
    """What the equation and its variance need of k(x)."""

    k: Observable
    gap: Array  # its mean in the target, less its mean in the weighted source
    slope: Array  # of the gap, in theta


def project(estimator: Weighting, bind: Bind, theta: Array, steps: Array) -> Projection | None:
    """Return k at theta, with its slope over the given steps; None if the estimator has no k."""
    source, target, size = estimator.problem.source, estimator.problem.target, len(theta)
    weights_on_cells = estimator.projection()
    if weights_on_cells is None:
        return None
    trials = Trials.of(source, bind, np.vstack([theta, theta + np.diag(steps)]))
    mixing = weights_on_cells.times(trials.of_cell)

    # One pass over the source gives k, and the model's E(U | y) to take out of it.
    in_source = np.empty((len(source.shares), trials.thetas.size))
    totals, masses = (
        np.zeros((len(trials.outcomes), trials.thetas.size)),
        np.zeros(len(trials.outcomes)),
    )
    for part, u in trials.over(source.sample.rows, "source"):
        predictions = source.held_out[part]
        in_source[part] = np.einsum("ij,ijk->ik", mixing(predictions), u)
        chances = (predictions.rows(predictions.table @ trials.of_cell) + 1e-12) * source.shares[
            part, None
        ]
        totals += np.einsum("ij,ijk->jk", chances, u)
        masses += chances.sum(axis=0)
    free_of_x = totals / masses[:, None]
    in_source -= mixing.times(free_of_x)(source.held_out)

    summed = partial(_target_sums, trials, mixing, free_of_x, estimator.features, target.sampling)
    means, sums = target.blocks.total(summed)
    gaps = (means - estimator.weights @ in_source).reshape(-1, size)
    k = Observable(in_source[:, :size], target.sampling.moments(sums))
    return Projection(k, gaps[0], (gaps[1:] - gaps[0]).T / steps)


def _target_sums(
    trials: Trials,
    mixing: Any,
    free_of_x: Array,
    features: Any,
    sampling: SamplingDesign,
    block: Block,
) -> tuple[Array, Any]:
    means, at_theta = np.zeros(trials.thetas.size), []
    for part, u in trials.over(block.rows, "target"):
        k = np.einsum("ij,ijk->ik", mixing(block.predictions[part]), u - free_of_x)
        means += block.masses.mass[part] @ k / sampling.mass
        at_theta.append(k[:, : trials.thetas.shape[1]].copy())
    return means, sampling.sums(block.masses, np.concatenate(at_theta), features(block.predictions))


def finite(values: Array, role: str, theta: Array) -> Array:
    bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if bad.any():
        raise LabelShiftError(
            f"The estimating function is not finite for {count(bad.sum())} of the {role} at theta "
            f"= {theta.round(4)}. Look for missing values in the columns it uses; it must also be "
            "defined for every row's covariates with any of the source's outcomes."
        )
    return values
