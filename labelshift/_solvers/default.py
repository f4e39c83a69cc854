"""The default solver. It always runs, since the checks need its estimate of rho."""

from .._ratio import Guess
from . import classes, smooth, stratified_classes
from .problem import Problem
from .solution import Solution


def solve(problem: Problem, guess: Guess | None) -> Solution:
    if not problem.outcome.categorical:
        return smooth.solve(problem, guess)
    return (stratified_classes if problem.source.sample.strata else classes).solve(problem, guess)
