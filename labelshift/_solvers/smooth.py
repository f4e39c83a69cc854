"""The default solver for a numeric outcome: Gauss-Newton steps under a prior on log rho.

docs/method.md derives each step, in the notation used here.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from .._models.patterns import SPLINES
from .._ratio import Guess
from .._types import Array
from .balance import balance
from .cells import interpolation, splines
from .prior import Prior
from .problem import Problem
from .solution import Path, Solution

MAX_STEP = 0.7  # the largest change of log rho in one step, as a weighted standard deviation
MAX_RISE = 2.0  # and at any one row, or a row in a tail can take all the weight
SETTLED = 0.05
MAX_STEPS = 20
MISFIT = 0.005  # the p-value under which the weights have failed to balance the samples


def solve(problem: Problem, guess: Guess | None, looseness: float = 1.0) -> Solution:
    """Fit g = log rho at the cells' scores t. `looseness` scales the prior's spread."""
    outcome, t, n1 = problem.outcome, problem.cells.scores, problem.n_source
    at_values = interpolation(outcome.scores, t)
    at_rows = at_values[outcome.codes].tocoo()  # H
    lines = problem.source.index[at_rows.row, 0]
    basis = splines(t, max(SPLINES, round(n1**0.25)))
    prior = Prior.of(t, _log_guess(problem, guess), _spikes(problem), looseness)

    log_ratio, steps = np.zeros(len(t)), 0
    while True:
        ratio = np.exp(at_values @ log_ratio)
        scale = ratio @ outcome.counts / n1
        ratio, log_ratio = ratio / scale, log_ratio - np.log(scale)
        row_ratio, share = ratio[outcome.codes], ratio * outcome.counts / n1
        cell_ratio = np.exp(np.clip(log_ratio, -15, np.log(ratio.max()) + 5))
        state = balance(problem, basis, cell_ratio, row_ratio)

        # M: how the imbalance falls as log rho rises at each cell.
        loadings = at_rows.data * row_ratio[at_rows.row] / n1
        joint = sparse.coo_array((loadings, (at_rows.col, lines)), (len(t), len(state.values)))
        slopes = (joint @ state.values).T
        posterior = prior.update(slopes, state.imbalance + slopes @ (log_ratio - prior.mean))

        change = at_values @ (posterior.mean - log_ratio)
        change -= share @ change
        size, steps = np.sqrt(share @ change**2), steps + 1
        if size < SETTLED or steps == MAX_STEPS:
            break
        log_ratio += (posterior.mean - log_ratio) * min(1, MAX_STEP / size, MAX_RISE / change.max())

    # The last step is linear in the weights, which makes this the paper's estimator.
    final = ratio * (1 + change * min(1, MAX_STEP / max(size, SETTLED)))
    fitted = np.maximum(final, 0)
    centring = np.eye(len(t)) - np.outer(at_values.T @ share, np.ones(len(t)))
    again = partial(solve, problem, guess and replace(guess, function=None))
    return Solution(
        problem=problem,
        label=f"smoothness prior, {steps} step{'s' * (steps > 1)}",
        weights=final[outcome.codes] / n1,
        ratio=fitted / (fitted @ outcome.counts / n1),
        working_ratio=cell_ratio,
        features=state.features,
        target_covariance=state.target_covariance,
        loadings=sparse.coo_array((loadings, (at_rows.row, at_rows.col)), at_rows.shape).tocsr(),
        gain=centring.T @ posterior.gain,
        bias=centring.T @ posterior.bias @ centring,
        path=Path("Spread of the prior, relative to the default", np.logspace(-3, 1, 13), 1, again),
        settled=bool(size < MAX_STEP and posterior.misfit > MISFIT),
        rough=posterior.rough,
        trend=posterior.trend,
    )


def _spikes(problem: Problem) -> Array:
    """Mark the cells of values on which rows pile up, such as the zeros of spending."""
    rows = problem.outcome.spikes[problem.outcome.codes]
    return np.bincount(problem.cells.members[rows], minlength=len(problem.cells)) > 0


def _log_guess(problem: Problem, guess: Guess | None) -> Array:
    if guess is None:
        return np.zeros(len(problem.cells))
    values = np.interp(problem.cells.points, guess.support, guess.values)
    return np.log(np.maximum(values, 0.01))  # a guess of zero must remain open to correction
