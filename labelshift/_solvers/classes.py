"""The default solver for classes, where the integral equation is a square linear system."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize

from .._ratio import Guess
from .._types import Array
from .balance import balance
from .cells import class_means
from .problem import Problem
from .solution import Path, Solution

ROUNDS = 3
FLOOR = 0.1


def solve(problem: Problem, guess: Guess | None, looseness: float = 1.0) -> Solution:
    """Find the shares at which the classes' mean features mix to the target's."""
    outcome = problem.outcome
    classes, source_shares = len(outcome.support), outcome.counts / problem.n_source
    averaging = class_means(outcome)
    centring = np.eye(classes) - 1 / classes
    shares = source_shares * (guess.values if guess else 1)
    for _ in range(ROUNDS):
        # Features built on a share of zero would be blind to that class.
        working = (1 - FLOOR) * shares + FLOOR / classes
        ratio = working / source_shares
        state = balance(problem, np.eye(classes), ratio, ratio[outcome.codes])
        means = averaging.T @ problem.source.rows(state.values)
        # A prior of unit variance on the shares is all but flat. It acts only where the
        # covariates cannot tell classes apart, and there it makes the interval wide. Each
        # round centres it on the last, so that it leaves no trace where they can.
        slopes = looseness * (centring @ means).T
        gain = looseness * slopes.T @ np.linalg.inv(slopes @ slopes.T + np.eye(len(slopes)))
        unbounded = shares + gain @ (state.imbalance - shares @ means)
        shares = _into_simplex(unbounded, slopes)

    left = looseness * centring - gain @ slopes
    again = partial(solve, problem, guess and replace(guess, function=None))
    return Solution(
        problem=problem,
        label=f"linear system, {ROUNDS} rounds",
        weights=(shares / outcome.counts)[outcome.codes],
        ratio=shares / source_shares,
        working_ratio=ratio,
        features=state.features,
        target_covariance=state.target_covariance,
        loadings=averaging,
        gain=gain,
        bias=left @ left.T,
        unbounded=unbounded,
        path=Path("Spread of the prior on the shares", np.logspace(-3, 0, 13), 1, again),
    )


def _into_simplex(shares: Array, slopes: Array) -> Array:
    """Return the nearest shares that are not negative, as the data measure distance."""
    if shares.min() >= 0:
        return shares
    metric = np.vstack([slopes, np.eye(len(shares))])
    metric = np.vstack([metric, np.full(len(shares), 1e4 * np.abs(metric).max())])  # sum to one
    nearest = optimize.nnls(metric, metric @ shares, maxiter=100 * len(shares))[0]
    return np.asarray(nearest / nearest.sum())
