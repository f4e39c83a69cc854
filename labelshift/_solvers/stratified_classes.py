"""The default solver for classes within strata: the steps of `smooth`, under another prior.

log rho = g(y) + h(z) + sum_j z_j g_j(y). The prior on g is all but flat, and that on the g_j
shrinks the strata towards each other, as far as the data favour.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._errors import count
from .._ratio import Guess
from .._types import Array
from . import smooth
from .prior import INTERACTION_ODDS, INTERACTIONS, STRATA, Posterior, averaged
from .problem import Problem
from .solution import Path, Solution

ROUNDS = 10
FLOOR = 0.02  # of an equal share: features built on a share of zero would be blind to that class
FLAT = 1e6
LEAST_TO_POOL = 3  # shrinking fewer contrasts than this gains nothing, as Stein showed


def solve(problem: Problem, guess: Guess | None, looseness: float = 1.0) -> Solution:
    classes, basis = len(problem.cells), problem.source.basis
    log_ratio = np.zeros(basis.size)
    log_ratio[:classes] = np.log(np.maximum(guess.values, 0.01)) if guess else 0

    for rounds in range(1, ROUNDS + 1):
        point = smooth.linearise(problem, np.eye(classes), log_ratio)
        shares = np.bincount(problem.outcome.codes, point.shares)
        posterior = _posterior(problem, point, shares, looseness)
        step = posterior.mean - point.log_ratio
        allowed = step.copy()
        allowed[:classes] = np.maximum(step[:classes], np.log(FLOOR / classes / shares))
        size, rise = point.size_of(allowed)
        if size < smooth.SETTLED or rounds == ROUNDS:
            break
        log_ratio = point.log_ratio + allowed * min(
            1, smooth.MAX_STEP / size, smooth.MAX_RISE / rise
        )

    if _pools(problem):
        posterior = point.jackknifed(posterior)
    again = partial(solve, problem, guess and guess.without_function())
    path = Path("Spread of the prior on the shares", np.logspace(-3, 0, 13), 1, again)
    label = f"{'pooled' if _pools(problem) else 'separate'} strata, {count(rounds, 'step')}"
    solution = point.solution(posterior, posterior.mean - point.log_ratio, label, path)
    return replace(solution, unbounded=np.bincount(problem.outcome.codes, solution.weights))


def _pools(problem: Problem) -> bool:
    return problem.source.basis.rank * (len(problem.cells) - 1) >= LEAST_TO_POOL


def _posterior(
    problem: Problem, point: smooth.Linearised, shares: Array, looseness: float
) -> Posterior:
    """A flat part of the prior is centred on the present value, so that it leaves no trace."""
    basis, classes = problem.source.basis, len(shares)
    crossed, mean = basis.size - classes - basis.strata, point.log_ratio.copy()
    if not _pools(problem):
        odds, variances = np.ones(1), [np.full(basis.strata + crossed, FLAT)]
    else:
        odds, mean[classes:] = INTERACTION_ODDS, 0
        variances = [
            np.repeat([STRATA**2, size**2], [basis.strata, crossed]) for size in INTERACTIONS
        ]
    covariances = looseness**2 * np.array(
        [np.diag(np.r_[shares**-2.0, each]) for each in variances]
    )
    observed = point.state.imbalance + point.slopes @ (point.log_ratio - mean)
    return averaged(mean, covariances, odds, point.slopes, observed)
