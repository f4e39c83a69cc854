"""The default estimator: the paper's, with rho fitted to the data under a prior.

It always runs, since the checks need its estimate of rho. docs/method.md derives each step, in
the notation used here. The solvers take a `Batch` of targets, so their arrays have a first axis
with a place for each. For one fit it has one place.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._checks.verdicts import judge_solver
from .._core.balance import Balance, balance
from .._core.batch import Batch, batches, picked
from .._core.estimator import Findings, Path, Wording
from .._core.guess import Guess
from .._core.means import Means, OfOutcome, SharedBias
from .._core.prior import GIVEN, INTERACTIONS, Posterior, Prior, TrendFit, averaged
from .._core.solution import Reweighting, Solution
from .._core.source import FittedSource
from .._core.target import Problem
from .._errors import count
from .._models.base import splines
from .._models.training import SPLINES
from .._sampling.sums import applied, flipped, membership, square_root
from .._types import Array

MAX_STEP = 0.7  # the largest change of log rho in one step, as a weighted standard deviation
MAX_RISE = 2.0  # and at any one row, or a row in a tail can take all the weight
SETTLED = 0.05
MAX_STEPS = 20
MISFIT = 0.005  # the p-value under which the weights have failed to balance the samples
TROUGH = 0.1  # the depth, against the highest peak, from which a dip counts

ROUNDS = 3  # for classes
FLOOR = 0.1  # of an equal share: features built on a share of zero would be blind to that class
FLAT = 1e6
LEAST_TO_POOL = 3  # shrinking fewer contrasts than this gains nothing, as Stein showed

OTHER_SOLVER = {"drift": ["The curve is the default solver's, since only that allows for drift."]}


def solve_default(problem: Problem, guess: Guess | None, looseness: float = 1.0) -> "Default":
    """`looseness` scales the prior's spread."""
    return solve_together([problem], guess, looseness)[0]


def solve_together(
    problems: list[Problem], guess: Guess | None, looseness: float = 1.0
) -> list["Default"]:
    """Solve for several targets of one source. Each gets the solution that it would have alone."""
    source = problems[0].source
    solve = _solve_classes_with_given if source.given else _solve_classes
    solve = solve if source.outcome.categorical else _solve_number
    return [each for batch in batches(problems) for each in solve(batch, guess, looseness)]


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


def _solve_number(batch: Batch, guess: Guess | None, looseness: float) -> list[Default]:
    """Fit g = log rho at the cells' scores t."""
    source, t = batch.source, batch.source.cells.scores
    shapes = splines(t, max(SPLINES, round(batch.sizes[0] ** 0.25)))
    prior = Prior.of(t, _log_guess(source, guess), source.spiked_cells, looseness, source.basis)

    def aim(point: Linearised) -> tuple[Posterior, Array]:
        trends = looseness * _tilts_in_the_outcome(point.batch)
        own = prior.with_trend(trends) if trends.any() else prior
        posterior = own.update(point.slopes, point.observed(prior.mean))
        return posterior, posterior.mean - point.log_ratio

    def finish(point: Linearised, posterior: Posterior, size: Array, steps: int) -> list[Smooth]:
        observed = point.observed(prior.mean)
        posterior = prior.with_steps(point.jackknifed(posterior), point.slopes, observed)
        last_step = (
            (posterior.mean - point.log_ratio) * MAX_STEP / np.maximum(size, MAX_STEP)[:, None]
        )
        settled = (size < MAX_STEP) & (posterior.misfit > MISFIT)
        label = f"smoothness prior, {count(steps, 'step')}"
        return point.solutions(posterior, last_step, settled, guess, label)

    return gauss_newton(batch, shapes, np.zeros(source.basis.size), aim, finish)


def gauss_newton(
    batch: Batch,
    shapes: Array,
    start: Array,
    aim: Callable[["Linearised"], tuple[Posterior, Array]],
    finish: Callable[["Linearised", Posterior, Array, int], list["Smooth"]],
) -> list[Default]:
    """Step towards where `aim` points. A target that is near is finished, and leaves."""
    places, log_ratio = np.arange(len(batch)), np.tile(start, (len(batch), 1))
    found: dict[int, Default] = {}
    for steps in range(1, MAX_STEPS + 1):
        point = linearise(batch[places], shapes, log_ratio)
        posterior, step = aim(point)
        size, rise = point.size_of(step)
        done = (size < SETTLED) | (steps == MAX_STEPS)
        if len(near := np.flatnonzero(done)):
            solutions = finish(picked(point, near), picked(posterior, near), size[near], steps)
            found.update(zip(places[near].tolist(), solutions, strict=True))
        if done.all():
            break
        too_long = np.maximum(np.maximum(size / MAX_STEP, rise / MAX_RISE), 1)
        places, log_ratio = places[~done], (point.log_ratio + step / too_long[:, None])[~done]
    return [found[place] for place in range(len(batch))]


def linearise(batch: Batch, shapes: Array, log_ratio: Array) -> "Linearised":
    table, basis, cells = batch.source.table, batch.source.basis, len(batch.source.cells)
    ratio = np.exp(basis.values(log_ratio))
    scale = (ratio @ table.node_masses)[:, None]
    ratio, log_ratio = ratio / scale, log_ratio - np.log(scale) * (np.arange(basis.size) < cells)
    highest = np.log(ratio.max(axis=1, keepdims=True)) + 5
    cell_ratio = np.exp(np.clip(log_ratio[:, :cells], -15, highest))
    state = balance(batch, shapes, cell_ratio, ratio, basis.tilt(log_ratio))
    masses, slopes = table.node_masses * ratio, table.effects(ratio, state.values)
    return Linearised(batch, log_ratio, cell_ratio, masses, state, slopes)


@dataclass(frozen=True)
class Linearised:
    """The imbalance at one value of log rho, and how it falls as each coefficient rises."""

    batch: Batch
    log_ratio: Array  # the basis's coefficients, which give rho a mean of one
    cell_ratio: Array
    masses: Array  # of the table's nodes, under that rho
    state: Balance
    slopes: Array  # M

    def observed(self, centre: Array) -> Array:
        """Return o: the imbalance that would be left at other coefficients, to first order."""
        return np.asarray(self.state.imbalance + applied(self.slopes, self.log_ratio - centre))

    def size_of(self, step: Array) -> tuple[Array, Array]:
        """Return the weighted standard deviation of a step in log rho, and its largest rise."""
        change = self.batch.source.basis.values(step)
        change -= np.sum(self.masses * change, axis=1, keepdims=True)
        return np.sqrt(np.sum(self.masses * change**2, axis=1)), change.max(axis=1)

    def jackknifed(self, posterior: Posterior) -> Posterior:
        """Take out each row's agreement with itself, which is large with given variables.

        M and the imbalance are sums over the same rows. With many features, their product
        pulls the estimate towards imputation, as many instruments pull towards least squares.
        The correction is of first order, so half of it is kept as a doubt.
        """
        source, values = self.batch.source, self.state.values
        if not source.basis.given:
            return posterior
        psi, every = (
            m.any(axis=1).sum(axis=1) for m in (self.state.features.psi.numerator, values)
        )
        from_given = (1 - psi / np.maximum(every, 1))[:, None]
        own = from_given * self.masses**2 / source.amounts.rows * np.sum(values**2, axis=2)
        score = source.basis.sums(own - self.masses * own.sum(axis=1, keepdims=True))
        change = applied(posterior.bias + posterior.gain @ flipped(posterior.gain), score)
        doubt = change[:, :, None] * change[:, None, :] / 4
        return replace(posterior, mean=posterior.mean + change, bias=posterior.bias + doubt)

    def solutions(
        self,
        posterior: Posterior,
        last_step: Array,
        settled: Array,
        guess: Guess | None,
        label: str,
    ) -> list["Smooth"]:
        # A constant added to log rho changes nothing, so take the weighted mean out of each move.
        basis = self.batch.source.basis
        constant = np.arange(basis.size) < len(self.batch.source.cells)
        centring = np.eye(basis.size) - constant[:, None] * basis.sums(self.masses)[:, None]
        gain, bias = centring @ posterior.gain, centring @ posterior.bias @ flipped(centring)
        shared = posterior.shared_bias
        shared = None if shared is None else centring @ shared @ flipped(centring)
        return [
            Smooth(
                problem=problem,
                guess=guess,
                label=label,
                settled=bool(settled[place]),
                log_ratio=self.log_ratio[place],
                last_step=last_step[place],
                working_ratio=self.cell_ratio[place],
                features=picked(self.state.features, place),
                in_target=self.state.in_target(place, problem),
                gain=gain[place],
                bias=bias[place],
                from_shape=picked(shared, place),
                trend=picked(posterior.trend, place),
                tilt=basis.tilt(self.log_ratio[place] + last_step[place]),
            )
            for place, problem in enumerate(self.batch.problems)
        ]


@dataclass(frozen=True, kw_only=True)
class Smooth(Default):
    log_ratio: Array
    last_step: Array
    from_shape: Array | None  # the part of `bias` that other targets may have too
    trend: TrendFit | None

    def reweigh(self) -> Reweighting:
        """Take the last step linearly in the weights, which makes this the paper's estimator."""
        table, basis = self.table, self.table.basis
        ratio, change = np.exp(basis.values(self.log_ratio)), basis.values(self.last_step)
        moved = ratio * (1 + change - (table.node_masses * ratio) @ change)
        kept = np.maximum(moved, 0) / (table.node_masses @ np.maximum(moved, 0))
        loadings = table.loadings(table.masses * ratio[table.node])
        return Reweighting(table.masses * moved[table.node], kept[table.node], loadings)

    def shared_bias(self, loaded: Array) -> SharedBias | None:
        if self.from_shape is None:
            return None
        position = self.problem.target.moments(self.problem.source.landmarks).mean
        return SharedBias(square_root(self.from_shape) @ loaded, position, self.effective_size)

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        if self.trend is None:
            return super().step_bias(below)
        u, masses = self.table.of_outcome(below), self.entry_masses
        cdf, alpha = u.weighted_sums(masses), self.influence(u).coefficients
        effects = u.weighted_sums(masses[:, None] * self.centred[0])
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


def _tilts_in_the_outcome(batch: Batch) -> Array:
    """Return a trend in y itself, as free as each target's design can be costly.

    Weights and clusters move the outcome's distribution in ways that no smooth rho follows.
    With this trend, covariates that reveal the outcome give the survey's own mean.
    """
    outcome, points = batch.source.outcome, batch.source.cells.points
    low, high = outcome.support[[0, -1]]
    like_scores = (outcome.scores[-1] - outcome.scores[0]) / (high - low)
    centred = (np.clip(points, low, high) - outcome.shares @ outcome.support) * like_scores
    return np.outer(np.sqrt([each.target.sampling.loss for each in batch.problems]), centred)


def _log_guess(source: FittedSource, guess: Guess | None) -> Array:
    if guess is None:
        return np.zeros(len(source.cells))
    values = np.interp(source.cells.points, guess.support, guess.values)
    return np.log(np.maximum(values, 0.01))  # a guess of zero must remain open to correction


# Classes: the integral equation is a square linear system


def _solve_classes(batch: Batch, guess: Guess | None, looseness: float) -> list[Default]:
    """Find the shares at which the classes' mean features mix to the target's."""
    table, outcome = batch.source.table, batch.source.outcome
    classes = len(outcome.support)
    centring = np.eye(classes) - 1 / classes
    shares = np.tile(outcome.shares * (guess.values if guess else 1), (len(batch), 1))
    for _ in range(ROUNDS):
        ratio = ((1 - FLOOR) * shares + FLOOR / classes) / outcome.shares
        state = balance(batch, np.eye(classes), ratio, ratio[:, table.node_classes])
        means = flipped(table.lines_by_class @ state.values)
        # A prior of unit variance on the shares is all but flat. It acts only where the
        # covariates cannot tell classes apart, and there it makes the interval wide. Each
        # round centres it on the last, so that it leaves no trace where they can.
        slopes = looseness * means @ centring
        precision = np.linalg.inv(slopes @ flipped(slopes) + np.eye(slopes.shape[1]))
        gain = looseness * flipped(slopes) @ precision
        unbounded = shares + applied(gain, state.imbalance - applied(means, shares))
        shares = np.array(list(map(_into_simplex, unbounded, slopes)))

    unexplained = looseness * centring - gain @ slopes
    return [
        Mixed(
            problem=problem,
            guess=guess,
            label=f"linear system, {ROUNDS} steps",
            shares=shares[place],
            working_ratio=ratio[place],
            features=picked(state.features, place),
            in_target=state.in_target(place, problem),
            gain=gain[place],
            bias=unexplained[place] @ unexplained[place].T,
            unbounded=unbounded[place],
        )
        for place, problem in enumerate(batch.problems)
    ]


@dataclass(frozen=True, kw_only=True)
class Mixed(Default):
    shares: Array  # of the classes in the target

    def reweigh(self) -> Reweighting:
        table = self.table
        ratio = (self.shares / self.problem.outcome.shares)[table.classes]
        return Reweighting(table.masses * ratio, ratio, table.class_means)

    def variance_slopes(self, covariance: Array) -> tuple[Array, Array]:
        table, outcome = self.table, self.problem.outcome
        b = self.centred[0] @ self.gain.T  # for the classes' indicators
        squares = (b - (table.class_means.T @ b)[table.classes]) ** 2
        weights = table.square_masses / outcome.shares[table.classes] ** 2
        of_class_means = membership(table.classes, len(covariance), weights).T @ squares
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


def _solve_classes_with_given(batch: Batch, guess: Guess | None, looseness: float) -> list[Default]:
    """Fit log rho = g(y) + h(z) + sum_j z_j g_j(y).

    The prior on g is all but flat. That on the g_j shrinks the levels of Z towards each other,
    as far as the data favour.
    """
    source, basis, classes = batch.source, batch.source.basis, len(batch.source.cells)
    crossed, pools = basis.size - classes - basis.given, basis.rank * (classes - 1) >= LEAST_TO_POOL
    odds, variances = np.ones(1), [np.full(basis.given + crossed, FLAT)]
    if pools:
        odds = np.ones(len(INTERACTIONS))
        variances = [np.repeat([GIVEN**2, sd**2], [basis.given, crossed]) for sd in INTERACTIONS]

    def aim(point: Linearised) -> tuple[Posterior, Array]:
        """A flat part of the prior is centred on the present value, so that it leaves no trace."""
        shares, centre = basis.sums(point.masses)[:, :classes], point.log_ratio.copy()
        if pools:
            centre[:, classes:] = 0
        diagonals = np.array([[np.r_[own**-2.0, each] for each in variances] for own in shares])
        prior = looseness**2 * diagonals[..., None] * np.eye(basis.size)
        posterior = averaged(centre, prior, odds, point.slopes, point.observed(centre))
        step = posterior.mean - point.log_ratio
        step[:, :classes] = np.maximum(step[:, :classes], np.log(FLOOR / classes / shares))
        return posterior, step

    def finish(point: Linearised, posterior: Posterior, size: Array, steps: int) -> list[Smooth]:
        posterior = point.jackknifed(posterior) if pools else posterior
        label = f"{'pooled' if pools else 'separate'} given levels, {count(steps, 'step')}"
        last_step, settled = posterior.mean - point.log_ratio, np.full(len(size), True)
        return [
            replace(each, unbounded=np.bincount(source.outcome.codes, each.weights))
            for each in point.solutions(posterior, last_step, settled, guess, label)
        ]

    start = np.pad(_log_guess(source, guess), (0, basis.size - classes))
    return gauss_newton(batch, np.eye(classes), start, aim, finish)
