"""The default solver for a numeric outcome: Gauss-Newton steps under a prior on log rho.

docs/method.md derives each step, under the names and in the notation used here.
"""

from functools import partial

import numpy as np

from .._fitted.source import FittedSource
from .._models.cells import splines
from .._models.patterns import SPLINES
from .._ratio import Guess
from .._types import Array
from .balance import balance
from .prior import Prior
from .problem import Problem
from .solution import Path, Reweighting, Solution, Solver

MAX_STEP = 0.7  # the largest change of log rho in one step, as a weighted standard deviation
MAX_RISE = 2.0  # and at any one row, or a row in a tail can take all the weight
SETTLED = 0.05
MAX_STEPS = 20
MISFIT = 0.005  # the p-value under which the weights have failed to balance the samples


def solve(problem: Problem, guess: Guess | None, looseness: float = 1.0) -> Solution:
    """Fit g = log rho at the cells' scores t. `looseness` scales the prior's spread."""
    source, t = problem.source, problem.cells.scores
    basis, shapes = source.basis, splines(t, max(SPLINES, round(problem.sizes[0] ** 0.25)))
    prior = Prior.of(t, _log_guess(problem, guess), source.spiked_cells, looseness)

    log_ratio, steps = np.zeros(len(t)), 0
    while True:
        # Features and imbalance, at the present rho.
        row_ratio = np.exp(basis.at_rows @ log_ratio)
        scale = source.shares @ row_ratio
        row_ratio, log_ratio = row_ratio / scale, log_ratio - np.log(scale)
        cell_ratio = np.exp(np.clip(log_ratio, -15, np.log(row_ratio.max()) + 5))
        state = balance(problem, shapes, cell_ratio, row_ratio)

        # Linearise: M says how the imbalance falls as each coefficient of log rho rises.
        shares = source.shares * row_ratio
        slopes = basis.effects(shares, state.values)
        posterior = prior.update(slopes, state.imbalance + slopes @ (log_ratio - prior.mean))

        # Step towards the posterior mean.
        step = posterior.mean - log_ratio
        change = basis.at_rows @ step
        change -= shares @ change
        size, steps = np.sqrt(shares @ change**2), steps + 1
        if size < SETTLED or steps == MAX_STEPS:
            break
        log_ratio = log_ratio + step * min(1, MAX_STEP / size, MAX_RISE / change.max())

    centring = np.eye(len(step)) - (basis.at_rows.T @ shares)[:, None]
    again = partial(solve, problem, guess and guess.without_function())
    return Solution(
        problem=problem,
        solver=Solver.DEFAULT,
        label=f"smoothness prior, {steps} step{'s' * (steps > 1)}",
        reweigh=partial(_reweigh, source, log_ratio, step * min(1, MAX_STEP / max(size, SETTLED))),
        working_ratio=cell_ratio,
        features=state.features,
        in_target=state.in_target,
        gain=centring.T @ posterior.gain,
        bias=centring.T @ posterior.bias @ centring,
        path=Path("Spread of the prior, relative to the default", np.logspace(-3, 1, 13), 1, again),
        settled=bool(size < MAX_STEP and posterior.misfit > MISFIT),
        rough=posterior.rough,
        trend=posterior.trend,
    )


def _reweigh(source: FittedSource, log_ratio: Array, last_step: Array) -> Reweighting:
    """Take the last step linearly in the weights, which makes this the paper's estimator."""
    shares = source.shares * np.exp(source.basis.at_rows @ log_ratio)
    change = source.basis.at_rows @ last_step
    weights = shares * (1 + change - shares @ change)
    kept = np.maximum(weights, 0)
    return Reweighting(weights, kept / kept.sum() / source.shares, source.basis.loadings(shares))


def _log_guess(problem: Problem, guess: Guess | None) -> Array:
    if guess is None:
        return np.zeros(len(problem.cells))
    values = np.interp(problem.cells.points, guess.support, guess.values)
    return np.log(np.maximum(values, 0.01))  # a guess of zero must remain open to correction
