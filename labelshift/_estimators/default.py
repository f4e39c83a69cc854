"""The default estimator: the paper's, with rho fitted to the data under a prior.

It always runs, since the checks need its estimate of rho. docs/method.md derives each step, in
the notation used here.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._checks.verdicts import judge_solver
from .._core.balance import Balance, balance
from .._core.estimator import Findings, Path, Wording
from .._core.guess import Guess
from .._core.means import Means, OfOutcome, SharedBias
from .._core.prior import GIVEN, INTERACTIONS, Posterior, Prior, TrendFit, averaged
from .._core.solution import Reweighting, Solution
from .._core.target import Problem
from .._errors import count
from .._models.base import splines
from .._models.training import SPLINES
from .._sampling.influence import RowValues
from .._sampling.sums import membership
from .._types import Array

MAX_STEP = 0.7  # the largest change of log rho in one step, as a weighted standard deviation
MAX_RISE = 2.0  # and at any one row, or a row in a tail can take all the weight
SETTLED = 0.05
MAX_STEPS = 20
MISFIT = 0.005  # the p-value under which the weights have failed to balance the samples
TROUGH = 0.1  # the depth, against the highest peak, from which a dip counts

ROUNDS = 3  # for classes
FLOOR = 0.02  # of an equal share: features built on a share of zero would be blind to that class
FLAT = 1e6
LEAST_TO_POOL = 3  # shrinking fewer contrasts than this gains nothing, as Stein showed

OTHER_SOLVER = {"drift": ["The curve is the default solver's, since only that allows for drift."]}


def solve_default(problem: Problem, guess: Guess | None, looseness: float = 1.0) -> "Default":
    """`looseness` scales the prior's spread."""
    if not problem.outcome.categorical:
        return _solve_number(problem, guess, looseness)
    if problem.source.given:
        return _solve_classes_with_given(problem, guess, looseness)
    return _solve_classes(problem, guess, looseness)


@dataclass(frozen=True, kw_only=True)
class Default(Solution):
    guess: Guess | None
    label: str
    settled: bool = True

    def wording(self) -> Wording:
        guess = f"{self.guess.label}, as a first guess" if self.guess else None
        return Wording(flexible_facts(self.problem, guess, self.label))

    def findings(self, means: Means) -> Findings:
        return judge_solver(self.label, self.settled, means)

    def path(self) -> Path:
        label, settings = "Spread of the prior, relative to the default", np.logspace(-3, 1, 13)
        if self.problem.outcome.categorical:
            label, settings = "Spread of the prior on the shares", np.logspace(-3, 0, 13)
        solutions = [solve_default(self.problem, self.guess, each) for each in settings]
        return Path(label, settings, 1, solutions)


def flexible_facts(problem: Problem, guess: str | None, solver: str) -> dict[str, str]:
    """Return the summary's lines about an estimator of the paper's form."""
    model = problem.source.model
    return {
        "Estimator": f"{'doubly' if model.parametric else 'singly'} flexible",
        "Working rho": guess or "fitted, with no guess",
        "Working model": model.label,
        "Solver": solver,
    }


# A number: Gauss-Newton steps under a smoothness prior on log rho


def _solve_number(problem: Problem, guess: Guess | None, looseness: float) -> "Smooth":
    """Fit g = log rho at the cells' scores t."""
    source, t = problem.source, problem.cells.scores
    shapes = splines(t, max(SPLINES, round(problem.sizes[0] ** 0.25)))
    prior = Prior.of(t, _log_guess(problem, guess), source.spiked_cells, looseness, source.basis)
    if problem.target.sampling.loss:
        prior = prior.with_trend(looseness * _tilt_in_the_outcome(problem))

    def aim(point: Linearised) -> tuple[Posterior, Array]:
        posterior = prior.update(point.slopes, point.observed(prior.mean))
        return posterior, posterior.mean - point.log_ratio

    start = np.zeros(source.basis.size)
    point, posterior, size, steps = gauss_newton(problem, shapes, start, aim)
    posterior = prior.with_steps(
        point.jackknifed(posterior), point.slopes, point.observed(prior.mean)
    )
    last_step = (posterior.mean - point.log_ratio) * min(1, MAX_STEP / max(size, SETTLED))
    solution = point.solution(
        posterior, last_step, guess, f"smoothness prior, {count(steps, 'step')}"
    )
    return replace(solution, settled=bool(size < MAX_STEP and posterior.misfit > MISFIT))


def gauss_newton(
    problem: Problem,
    shapes: Array,
    log_ratio: Array,
    aim: Callable[["Linearised"], tuple[Posterior, Array]],
) -> tuple["Linearised", Posterior, float, int]:
    """Step towards where `aim` points until that is near. Return the last step's size too."""
    for steps in range(1, MAX_STEPS + 1):  # noqa: B007
        point = linearise(problem, shapes, log_ratio)
        posterior, step = aim(point)
        size, rise = point.size_of(step)
        if size < SETTLED:
            break
        log_ratio = point.log_ratio + step * min(1, MAX_STEP / size, MAX_RISE / rise)
    return point, posterior, size, steps


def linearise(problem: Problem, shapes: Array, log_ratio: Array) -> "Linearised":
    source, basis, cells = problem.source, problem.source.basis, len(problem.cells)
    row_ratio = np.exp(basis.at_rows @ log_ratio)
    scale = source.masses @ row_ratio
    row_ratio = row_ratio / scale
    log_ratio = log_ratio - np.log(scale) * (np.arange(basis.size) < cells)
    cell_ratio = np.exp(np.clip(log_ratio[:cells], -15, np.log(row_ratio.max()) + 5))
    state = balance(problem, shapes, cell_ratio, row_ratio, basis.tilt(log_ratio))
    masses = source.masses * row_ratio
    return Linearised(
        problem, log_ratio, cell_ratio, masses, state, basis.effects(masses, state.values)
    )


@dataclass(frozen=True)
class Linearised:
    """The imbalance at one value of log rho, and how it falls as each coefficient rises."""

    problem: Problem
    log_ratio: Array  # the basis's coefficients, which give rho a mean of one
    cell_ratio: Array
    masses: Array  # of the source rows, under that rho
    state: Balance
    slopes: Array  # M

    def observed(self, centre: Array) -> Array:
        """Return o: the imbalance that would be left at other coefficients, to first order."""
        return np.asarray(self.state.imbalance + self.slopes @ (self.log_ratio - centre))

    def size_of(self, step: Array) -> tuple[float, float]:
        """Return the weighted standard deviation of a step in log rho, and its largest rise."""
        change = self.problem.source.basis.at_rows @ step
        change -= self.masses @ change
        return np.sqrt(self.masses @ change**2), change.max()

    def jackknifed(self, posterior: Posterior) -> Posterior:
        """Take out each row's agreement with itself, which strata make too large to ignore.

        M and the imbalance are sums over the same rows. With many features, their product
        pulls the estimate towards imputation, as many instruments pull towards least squares.
        The correction is of first order, so half of it is kept as a doubt.
        """
        source, values = self.problem.source, self.state.values
        if not source.basis.given:
            return posterior
        from_given = 1 - self.state.features.psi.numerator.shape[1] / max(values.shape[1], 1)
        own = from_given * self.masses**2 / source.amounts.rows * np.sum(values**2, axis=1)
        score = source.basis.at_rows.T @ (own - self.masses * own.sum())
        change = (posterior.bias + posterior.gain @ posterior.gain.T) @ score
        doubt = np.outer(change / 2, change / 2)
        return replace(posterior, mean=posterior.mean + change, bias=posterior.bias + doubt)

    def solution(
        self, posterior: Posterior, last_step: Array, guess: Guess | None, label: str
    ) -> "Smooth":
        basis = self.problem.source.basis
        # A constant added to log rho changes nothing, so take the weighted mean out of each move.
        constant = np.arange(basis.size) < len(self.problem.cells)
        centring = np.eye(basis.size) - np.outer(constant, basis.at_rows.T @ self.masses)
        shared = posterior.shared_bias
        return Smooth(
            problem=self.problem,
            guess=guess,
            label=label,
            log_ratio=self.log_ratio,
            last_step=last_step,
            working_ratio=self.cell_ratio,
            features=self.state.features,
            in_target=self.state.in_target,
            gain=centring @ posterior.gain,
            bias=centring @ posterior.bias @ centring.T,
            from_shape=None if shared is None else centring @ shared @ centring.T,
            trend=posterior.trend,
            tilt=basis.tilt(self.log_ratio + last_step),
        )


@dataclass(frozen=True, kw_only=True)
class Smooth(Default):
    log_ratio: Array
    last_step: Array
    from_shape: Array | None  # the part of `bias` that other targets may have too
    trend: TrendFit | None

    def reweigh(self) -> Reweighting:
        """Take the last step linearly in the weights, which makes this the paper's estimator."""
        source = self.problem.source
        masses = source.masses * np.exp(source.basis.at_rows @ self.log_ratio)
        change = source.basis.at_rows @ self.last_step
        weights = masses * (1 + change - masses @ change)
        kept = np.maximum(weights, 0)
        return Reweighting(
            weights, kept / kept.sum() / source.masses, source.basis.loadings(masses)
        )

    def shared_bias(self, loaded: Array) -> SharedBias | None:
        if self.from_shape is None:
            return None
        variances, axes = np.linalg.eigh(self.from_shape)
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        position = self.problem.target.moments(self.problem.source.landmarks).mean
        return SharedBias(root @ loaded, position, self.effective_size)

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        if self.trend is None:
            return super().step_bias(below)
        u = below(self.problem.outcome.values)
        cdf, alpha = u.weighted_sums(self.masses), self.influence(u).coefficients
        effects = u.weighted_sums(self.masses[:, None] * self.centred[0])
        missed = cdf * (1 - cdf) - np.einsum("ij,ij->j", alpha, effects)
        return missed * self.trend.steps_beside(effects), missed * self.trend.steps_alone(effects)

    def between_peaks(self, points: Array) -> Array:
        cells = self.problem.cells
        density = self.working_ratio * np.exp(-(cells.scores**2) / 2)  # of the normal scores
        left, right = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
        rim = np.minimum(left, right)
        if not np.any(rim - density > TROUGH * density.max()):
            return super().between_peaks(points)
        inside = np.flatnonzero(rim > density)
        return (cells.points[inside[0] - 1] < points) & (points < cells.points[inside[-1] + 1])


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


# Classes: the integral equation is a square linear system


def _solve_classes(problem: Problem, guess: Guess | None, looseness: float) -> "Mixed":
    """Find the shares at which the classes' mean features mix to the target's."""
    source, outcome = problem.source, problem.outcome
    classes = len(outcome.support)
    centring = np.eye(classes) - 1 / classes
    shares = outcome.shares * (guess.values if guess else 1)
    for _ in range(ROUNDS):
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
    return Mixed(
        problem=problem,
        guess=guess,
        label=f"linear system, {ROUNDS} steps",
        shares=shares,
        working_ratio=ratio,
        features=state.features,
        in_target=state.in_target,
        gain=gain,
        bias=unexplained @ unexplained.T,
        unbounded=unbounded,
    )


@dataclass(frozen=True, kw_only=True)
class Mixed(Default):
    shares: Array  # of the classes in the target

    def reweigh(self) -> Reweighting:
        source = self.problem.source
        ratio = (self.shares / source.outcome.shares)[source.outcome.codes]
        return Reweighting(source.masses * ratio, ratio, source.class_means)

    def variance_slopes(self, covariance: Array) -> tuple[Array, Array]:
        source, classes = self.problem.source, len(covariance)
        codes = source.outcome.codes
        b = self.centred[0] @ self.influence(RowValues(np.eye(classes), codes)).coefficients
        squares = (b - (source.class_means.T @ b)[codes]) ** 2
        weights = source.square_masses / source.outcome.shares[codes] ** 2
        of_class_means = membership(codes, classes, weights).T @ squares
        moves = covariance / np.maximum(np.diag(covariance), 1e-300)
        return self.shares @ (moves * of_class_means), np.sum(moves**2 * of_class_means, axis=0)


def _into_simplex(shares: Array, slopes: Array) -> Array:
    """Return the nearest shares that are not negative, as the data measure distance."""
    if shares.min() >= 0:
        return shares
    metric = np.vstack([slopes, np.eye(len(shares))])
    metric = np.vstack([metric, np.full(len(shares), 1e4 * np.abs(metric).max())])  # sum to one
    nearest = optimize.nnls(metric, metric @ shares, maxiter=100 * len(shares))[0]
    return np.asarray(nearest / nearest.sum())


# Classes with given variables: the steps for a number, under another prior


def _solve_classes_with_given(problem: Problem, guess: Guess | None, looseness: float) -> "Smooth":
    """Fit log rho = g(y) + h(z) + sum_j z_j g_j(y).

    The prior on g is all but flat. That on the g_j shrinks the levels of Z towards each other,
    as far as the data favour.
    """
    classes, basis = len(problem.cells), problem.source.basis
    crossed, pools = basis.size - classes - basis.given, basis.rank * (classes - 1) >= LEAST_TO_POOL
    odds, variances = np.ones(1), [np.full(basis.given + crossed, FLAT)]
    if pools:
        odds = np.ones(len(INTERACTIONS))
        variances = [np.repeat([GIVEN**2, sd**2], [basis.given, crossed]) for sd in INTERACTIONS]

    def aim(point: Linearised) -> tuple[Posterior, Array]:
        """A flat part of the prior is centred on the present value, so that it leaves no trace."""
        shares, centre = np.bincount(problem.outcome.codes, point.masses), point.log_ratio.copy()
        if pools:
            centre[classes:] = 0
        prior = looseness**2 * np.array([np.diag(np.r_[shares**-2.0, each]) for each in variances])
        posterior = averaged(centre, prior, odds, point.slopes, point.observed(centre))
        step = posterior.mean - point.log_ratio
        step[:classes] = np.maximum(step[:classes], np.log(FLOOR / classes / shares))
        return posterior, step

    start = np.pad(_log_guess(problem, guess), (0, basis.size - classes))
    point, posterior, _, steps = gauss_newton(problem, np.eye(classes), start, aim)
    if pools:
        posterior = point.jackknifed(posterior)
    label = f"{'pooled' if pools else 'separate'} given levels, {count(steps, 'step')}"
    solution = point.solution(posterior, posterior.mean - point.log_ratio, guess, label)
    return replace(solution, unbounded=np.bincount(problem.outcome.codes, solution.weights))
