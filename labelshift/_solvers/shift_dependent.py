"""The shift-dependent baseline: weight the source by the guess, and trust it."""

from functools import partial

import numpy as np

from .._fitted.features import expectations
from .._ratio import Guess
from .solution import Reweighting, Solution, Solver


def solve(default: Solution, guess: Guess) -> Solution:
    problem = default.problem
    ratio, nothing = guess.values[problem.outcome.codes], np.zeros((0, 0))
    features = expectations(np.zeros((len(problem.cells), 0)))
    return Solution(
        problem=problem,
        solver=Solver.SHIFT_DEPENDENT,
        label="none",
        reweigh=partial(
            Reweighting, problem.source.shares * ratio, ratio, np.zeros((len(ratio), 0))
        ),
        working_ratio=guess.at(problem.cells.points),
        features=features,
        in_target=problem.target.moments(features),
        gain=nothing,
        bias=nothing,
        default=default,
    )
