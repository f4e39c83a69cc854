"""The default solver for classes, where the integral equation is a square linear system."""

from functools import partial

import numpy as np
from scipy import optimize

from .._fitted.source import FittedSource
from .._ratio import Guess
from .._types import Array
from .balance import balance
from .problem import Problem
from .solution import Path, Reweighting, Solution, Solver

ROUNDS = 3
FLOOR = 0.1


def solve(problem: Problem, guess: Guess | None, looseness: float = 1.0) -> Solution:
    """Find the shares at which the classes' mean features mix to the target's."""
    source, outcome = problem.source, problem.outcome
    classes = len(outcome.support)
    centring = np.eye(classes) - 1 / classes
    shares = outcome.shares * (guess.values if guess else 1)

    for _ in range(ROUNDS):
        # Features built on a share of zero would be blind to that class.
        ratio = ((1 - FLOOR) * shares + FLOOR / classes) / outcome.shares
        state = balance(problem, np.eye(classes), ratio, ratio[outcome.codes])
        means = source.class_means.T @ source.lines.rows(state.values)
        # A prior of unit variance on the shares is all but flat. It acts only where the
        # covariates cannot tell classes apart, and there it makes the interval wide. Each
        # round centres it on the last, so that it leaves no trace where they can.
        slopes = looseness * (centring @ means).T
        gain = looseness * slopes.T @ np.linalg.inv(slopes @ slopes.T + np.eye(len(slopes)))
        unbounded = shares + gain @ (state.imbalance - shares @ means)
        shares = _into_simplex(unbounded, slopes)

    unexplained = looseness * centring - gain @ slopes
    again = partial(solve, problem, guess and guess.without_function())
    return Solution(
        problem=problem,
        solver=Solver.DEFAULT,
        label=f"linear system, {ROUNDS} steps",
        reweigh=partial(_reweigh, source, shares),
        working_ratio=ratio,
        features=state.features,
        in_target=state.in_target,
        gain=gain,
        bias=unexplained @ unexplained.T,
        unbounded=unbounded,
        path=Path("Spread of the prior on the shares", np.logspace(-3, 0, 13), 1, again),
    )


def _reweigh(source: FittedSource, shares: Array) -> Reweighting:
    ratio = (shares / source.outcome.shares)[source.outcome.codes]
    return Reweighting(source.shares * ratio, ratio, source.class_means)


def _into_simplex(shares: Array, slopes: Array) -> Array:
    """Return the nearest shares that are not negative, as the data measure distance."""
    if shares.min() >= 0:
        return shares
    metric = np.vstack([slopes, np.eye(len(shares))])
    metric = np.vstack([metric, np.full(len(shares), 1e4 * np.abs(metric).max())])  # sum to one
    nearest = optimize.nnls(metric, metric @ shares, maxiter=100 * len(shares))[0]
    return np.asarray(nearest / nearest.sum())
