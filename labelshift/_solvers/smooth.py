"""The default solver for a numeric outcome: Gauss-Newton steps under a prior on log rho.

docs/method.md derives each step, under the names and in the notation used here.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._fitted.source import FittedSource
from .._models.cells import splines
from .._models.patterns import SPLINES
from .._ratio import Guess
from .._types import Array
from .balance import Balance, balance
from .prior import Posterior, Prior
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
    shapes = splines(t, max(SPLINES, round(problem.sizes[0] ** 0.25)))
    prior = Prior.of(t, _log_guess(problem, guess), source.spiked_cells, looseness, source.basis)
    if problem.target.sampling.loss:
        prior = prior.with_trend(looseness * _tilt_in_the_outcome(problem))

    log_ratio = np.zeros(source.basis.size)
    for steps in range(1, MAX_STEPS + 1):
        point = linearise(problem, shapes, log_ratio)
        observed = point.state.imbalance + point.slopes @ (point.log_ratio - prior.mean)
        posterior = prior.update(point.slopes, observed)
        step = posterior.mean - point.log_ratio
        size, rise = point.size_of(step)
        if size < SETTLED or steps == MAX_STEPS:
            break
        log_ratio = point.log_ratio + step * min(1, MAX_STEP / size, MAX_RISE / rise)

    posterior = point.jackknifed(posterior)
    step = posterior.mean - point.log_ratio
    again = partial(solve, problem, guess and guess.without_function())
    solution = point.solution(
        prior.with_steps(posterior, point.slopes, observed),
        last_step=step * min(1, MAX_STEP / max(size, SETTLED)),
        label=f"smoothness prior, {steps} step{'s' * (steps > 1)}",
        path=Path("Spread of the prior, relative to the default", np.logspace(-3, 1, 13), 1, again),
    )
    return replace(solution, settled=bool(size < MAX_STEP and posterior.misfit > MISFIT))


@dataclass(frozen=True)
class Linearised:
    """The imbalance at one value of log rho, and how it falls as each coefficient rises."""

    problem: Problem
    log_ratio: Array  # the basis's coefficients, which give rho a mean of one
    cell_ratio: Array
    shares: Array  # of the source rows, under that rho
    state: Balance
    slopes: Array  # M

    def jackknifed(self, posterior: Posterior) -> Posterior:
        """Take out each row's agreement with itself, which strata make too large to ignore.

        M and the imbalance are sums over the same rows. With many features, their product
        pulls the estimate towards imputation, as many instruments pull towards least squares.
        The correction is of first order, so half of it is kept as a doubt.
        """
        source, values = self.problem.source, self.state.values
        if not source.basis.strata:
            return posterior
        from_strata = 1 - self.state.features.psi.numerator.shape[1] / max(values.shape[1], 1)
        own = from_strata * self.shares**2 / source.sample.masses.rows * np.sum(values**2, axis=1)
        score = source.basis.at_rows.T @ (own - self.shares * own.sum())
        change = (posterior.bias + posterior.gain @ posterior.gain.T) @ score
        doubt = np.outer(change / 2, change / 2)
        return replace(posterior, mean=posterior.mean + change, bias=posterior.bias + doubt)

    def size_of(self, step: Array) -> tuple[float, float]:
        """Return the weighted standard deviation of a step in log rho, and its largest rise."""
        change = self.problem.source.basis.at_rows @ step
        change -= self.shares @ change
        return np.sqrt(self.shares @ change**2), change.max()

    def solution(self, posterior: Posterior, last_step: Array, label: str, path: Path) -> Solution:
        source = self.problem.source
        # A constant added to log rho changes nothing, so take the weighted mean out of each move.
        constant = np.arange(source.basis.size) < len(self.problem.cells)
        centring = np.eye(len(constant)) - np.outer(constant, source.basis.at_rows.T @ self.shares)
        shared = posterior.shared_bias
        return Solution(
            problem=self.problem,
            solver=Solver.DEFAULT,
            label=label,
            reweigh=partial(_reweigh, source, self.log_ratio, last_step),
            working_ratio=self.cell_ratio,
            features=self.state.features,
            in_target=self.state.in_target,
            gain=centring @ posterior.gain,
            bias=centring @ posterior.bias @ centring.T,
            shared_bias=None if shared is None else centring @ shared @ centring.T,
            path=path,
            trend=posterior.trend,
            tilt=source.basis.tilt(self.log_ratio + last_step),
        )


def linearise(problem: Problem, shapes: Array, log_ratio: Array) -> Linearised:
    source, basis, cells = problem.source, problem.source.basis, len(problem.cells)
    row_ratio = np.exp(basis.at_rows @ log_ratio)
    scale = source.shares @ row_ratio
    row_ratio = row_ratio / scale
    log_ratio = log_ratio - np.log(scale) * (np.arange(basis.size) < cells)
    cell_ratio = np.exp(np.clip(log_ratio[:cells], -15, np.log(row_ratio.max()) + 5))
    state = balance(problem, shapes, cell_ratio, row_ratio, basis.tilt(log_ratio))
    shares = source.shares * row_ratio
    return Linearised(
        problem, log_ratio, cell_ratio, shares, state, basis.effects(shares, state.values)
    )


def _reweigh(source: FittedSource, log_ratio: Array, last_step: Array) -> Reweighting:
    """Take the last step linearly in the weights, which makes this the paper's estimator."""
    shares = source.shares * np.exp(source.basis.at_rows @ log_ratio)
    change = source.basis.at_rows @ last_step
    weights = shares * (1 + change - shares @ change)
    kept = np.maximum(weights, 0)
    return Reweighting(weights, kept / kept.sum() / source.shares, source.basis.loadings(shares))


def _tilt_in_the_outcome(problem: Problem) -> Array:
    """Return a trend in y itself, as free as the target's design can be costly.

    Weights and clusters move the outcome's distribution in ways that no smooth rho follows.
    With this trend, covariates that reveal the outcome give the survey's own mean.
    """
    outcome = problem.outcome
    y = np.clip(problem.cells.points, outcome.support[0], outcome.support[-1])
    like_scores = np.ptp(outcome.scores) / np.ptp(outcome.support)
    centred = (y - outcome.shares @ outcome.support) * like_scores
    return np.asarray(np.sqrt(problem.target.sampling.loss) * centred)


def _log_guess(problem: Problem, guess: Guess | None) -> Array:
    if guess is None:
        return np.zeros(len(problem.cells))
    values = np.interp(problem.cells.points, guess.support, guess.values)
    return np.log(np.maximum(values, 0.01))  # a guess of zero must remain open to correction
