"""The shift-dependent baseline: weight the source by the guess, and trust it."""

import numpy as np
from scipy import sparse

from .._ratio import Guess
from .problem import Features, Problem
from .solution import Solution


def solve(problem: Problem, guess: Guess) -> Solution:
    cells, nothing = len(problem.cells), np.zeros((0, 0))
    return Solution(
        problem=problem,
        label="none",
        weights=guess.values[problem.outcome.codes] / problem.n_source,
        ratio=guess.values,
        working_ratio=None,
        features=Features(np.zeros((cells, 0)), np.ones(cells)),
        target_covariance=nothing,
        loadings=sparse.csr_array((problem.n_source, 0)),
        gain=nothing,
        bias=nothing,
    )
