"""Regression imputation, written as weights: right if Y given X is the same in both samples."""

from functools import partial

import numpy as np

from .._fitted.canonical import Canonical
from .._fitted.source import FittedSource
from .._types import Array
from .problem import Problem
from .solution import Reweighting, Solution, Solver


def solve(problem: Problem, canonical: Canonical) -> Solution:
    """Regress u on the held-out predictions in the source, and average the fit in the target."""
    in_target = problem.target.moments(canonical.predictors)
    size = len(in_target.mean)
    return Solution(
        problem=problem,
        solver=Solver.IMPUTATION,
        label="least squares",
        reweigh=partial(_reweigh, problem.source, canonical.values, in_target.mean),
        working_ratio=np.ones(len(problem.cells)),
        features=canonical.predictors,
        in_target=in_target,
        gain=np.eye(size),
        bias=np.zeros((size, size)),
    )


def _reweigh(source: FittedSource, values: Array, imbalance: Array) -> Reweighting:
    loadings = source.lines.rows(values) * source.shares[:, None]
    return Reweighting(source.shares + loadings @ imbalance, np.ones(len(loadings)), loadings)
