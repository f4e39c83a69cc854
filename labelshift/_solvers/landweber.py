"""The paper's solver: Landweber's iteration on the discretised integral equation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from .._errors import LabelShiftError, between, count, one_of, shown, whole
from .._fitted.features import Features
from .._fitted.target import PredictedTarget
from .._models.cells import interpolation
from .._models.kernel import NadarayaWatson
from .._progress import chunks
from .._ratio import Guess
from .._types import Array
from . import quadrature
from .problem import Problem
from .solution import Path, Reweighting, Solution, Solver

# A smooth estimand wants a long run and a step function a short one. Classes give a
# well-posed system, which is best solved outright.
TOLERANCES = {"smooth": 1e-8, "step": 3e-5, "classes": 1e-16}
EVALUATION_POINTS = 200
MAX_STEPS = 10**15


@dataclass(frozen=True)
class Landweber:
    """The paper's solver, with its settings.

    Parameters
    ----------
    tolerance : float, optional
        Stop when the squared relative change in a(.) falls below this, in the equation for
        the mean. The default is 1e-8, with 3e-5 for the CDF and quantiles, and 1e-16 for
        classes. A number applies to all of them.
    nodes : int
        The number of quadrature nodes.
    interval : (float, float), optional
        The range of integration, in the outcome's units. By default the nodes are laid on
        the outcome's normal scores, out to two standard deviations past the source's range,
        and a discrete outcome's values are the nodes.
    rule : {"gauss-legendre", "equal"}
        The quadrature rule. A kernel working model needs none: its nodes are source points.
    bandwidth : float, optional
        Of the Gaussian kernel for E(. | y), in the outcome's units. The default is
        n1 ** (-1 / 3) in normal scores, and a mean within each value if they are few.
    literal : bool
        Follow the supplement to the letter: a unit step, an uncentred outcome, densities
        at the nodes, no binning, and each source row predicted by a model that saw it.
        The result then depends on the outcome's units, and a narrow kernel biases it.

    Examples
    --------
    >>> from labelshift import Landweber, Tilt, datasets, labelshift
    >>> source, target = datasets.paper_design(1000, seed=0)
    >>> solver = Landweber(tolerance=1e-9, nodes=50, interval=(-5, 5))
    >>> fit = labelshift("y ~ x1 + x2 + x3", source, target, rho=Tilt(1.2), solver=solver)
    >>> fit.params.round(1).to_dict()
    {'mean': 0.9}
    """

    tolerance: float | None = None
    nodes: int = 50
    interval: tuple[float, float] | None = None
    rule: str = "gauss-legendre"
    bandwidth: float | None = None
    literal: bool = False

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            between("tolerance", self.tolerance, 0, 1)
        if self.bandwidth is not None:
            between("bandwidth", self.bandwidth, 0)
        between("nodes", whole("nodes", self.nodes, 2), 1, 1001)
        one_of("rule", self.rule, ["gauss-legendre", "equal"])
        if self.interval is not None:
            if np.shape(self.interval) != (2,):
                raise LabelShiftError(f"interval must be (low, high), not {shown(self.interval)}.")
            low = between("The interval's start", self.interval[0], -np.inf)
            between("The interval's end", self.interval[1], low)


def solve(settings: Landweber, default: Solution, guess: Guess) -> Solution:
    """Solve with rho* held at `guess`. The variance needs the true rho: `default` estimates it."""
    problem, measure = _discretised(settings, default.problem)
    source, outcome = problem.source, problem.outcome
    cell_ratio, row_ratio = guess.at(problem.cells.points), guess.values[outcome.codes]
    features = Features(np.diag(cell_ratio), problem.denominator(cell_ratio))  # b = F a
    table = features.of_table(source.held_out.table)

    # The equation is evaluated at `points`, each standing for the source rows next to it.
    points = outcome.support
    if len(points) > EVALUATION_POINTS and not settings.literal:
        points = outcome.from_scores(outcome.even_scores(EVALUATION_POINTS))
    loadings = (
        sparse.diags_array(source.shares) @ interpolation(outcome.support, points)[outcome.codes]
    )
    used = loadings.sum(axis=0) > 1e-9 * source.shares.min()
    points, loadings = points[used], loadings[:, used]
    mass = loadings.sum(axis=0)
    operator = _smoothed(settings, problem, table, points)

    # With these weights on both sides, a step of the iteration is a plain gradient step.
    left, singular, right = np.linalg.svd(
        np.sqrt(mass)[:, None] * operator / np.sqrt(measure), full_matrices=False
    )
    keep = singular > 1e-13 * singular[0]
    left, singular, right = left[:, keep], singular[keep], right[keep].T / np.sqrt(measure)[:, None]
    rates = singular**2 / (1 if settings.literal else singular[0] ** 2)
    if rates[0] >= 2:
        raise LabelShiftError(
            f"With a unit step Landweber's iteration diverges here: the largest squared singular "
            f"value is {rates[0]:.3g}, above 2. Drop literal=True, or rescale the outcome."
        )

    features = features.times(right)
    in_target, guessed = problem.target.moments(features), source.shares * row_ratio
    imbalance = in_target.mean - source.lines.add(guessed) @ features(source.lines.predictions)
    # From L'u to the right-hand side at the points, centred on its rho*-weighted mean.
    to_points = np.diag(1 / mass)
    if not settings.literal:
        to_points -= loadings.T @ row_ratio / mass
    misfit = loadings.T @ (default.row_ratio - row_ratio)
    start = Solution(
        problem=problem,
        solver=Solver.LANDWEBER,
        label="Landweber",
        reweigh=partial(Reweighting, guessed, default.row_ratio, loadings),
        working_ratio=cell_ratio,
        features=features,
        in_target=in_target,
        gain=to_points.T @ (np.sqrt(mass)[:, None] * left) / singular,
        bias=np.zeros((len(points), len(points))),
        default=default,
    )
    iteration = _Iteration(start, rates, imbalance, misfit @ to_points, misfit @ operator @ right)

    own = np.eye(len(points)) if outcome.categorical else points[:, None]
    limit = start.gain.T @ (mass[:, None] * own)

    def run(kind: str) -> Solution:
        return iteration.after(_steps(rates, limit, right, settings.tolerance or TOLERANCES[kind]))

    if outcome.categorical:
        return run("classes")
    smooth, stepwise = run("smooth"), None if settings.tolerance else run("step")
    if stepwise and stepwise.path:
        steps = count(int(stepwise.path.chosen), "step")
        smooth = replace(smooth, label=f"{smooth.label}; {steps} for the CDF and quantiles")
    return replace(smooth, stepwise=stepwise)


def _discretised(settings: Landweber, problem: Problem) -> tuple[Problem, Array]:
    """Return the problem on the supplement's nodes, and the weight of each node in a norm."""
    outcome = problem.outcome
    if isinstance(problem.source.model, NadarayaWatson) and not outcome.categorical:
        cells, measure = quadrature.source_points(outcome, settings.literal)
    else:
        cells, measure = quadrature.nodes(
            outcome, settings.nodes, settings.interval, settings.rule, settings.literal
        )
    source = problem.source.on(cells, settings.literal)
    return Problem(source, PredictedTarget.of(problem.target.sample, source)), measure


@dataclass(frozen=True)
class _Iteration:
    """Any number of steps at once, as a filter on the singular values."""

    start: Solution  # with the weights of no steps, and the gain of infinitely many
    rates: Array
    imbalance: Array
    misfit: Array  # the error of rho*, as it acts on u
    misfit_in_features: Array  # and on b

    def after(self, steps: int) -> Solution:
        start, gain = self.start, self.start.gain * _reached(self.rates, steps)
        bias = self.misfit - gain @ self.misfit_in_features
        tried = np.unique(np.geomspace(1, min(1000 * steps, MAX_STEPS), 25).astype(int))
        rows = start.reweigh()
        weights = rows.weights + rows.loadings @ (gain @ self.imbalance)
        return replace(
            start,
            label=f"Landweber, {count(steps, 'step')}",
            reweigh=partial(Reweighting, weights, rows.ratio, rows.loadings),
            gain=gain,
            bias=np.outer(bias, bias),
            path=Path("Landweber steps", tried, steps, self.after),
            settled=steps < MAX_STEPS,
        )


def _smoothed(settings: Landweber, problem: Problem, table: Array, points: Array) -> Array:
    """Estimate E(F | y) at the points by Nadaraya-Watson."""
    outcome, lines = problem.outcome, problem.source.held_out.index[:, 0]
    knots = points if len(points) == len(outcome.support) else _fine_knots(problem)
    spread = interpolation(outcome.support, knots)[outcome.codes].tocoo()
    joint = sparse.coo_array(
        (spread.data * problem.source.shares[spread.row], (spread.col, lines[spread.row])),
        (len(knots), len(table)),
    )
    sums = joint @ np.c_[np.ones(len(table)), table]
    if not outcome.categorical and (settings.bandwidth or not outcome.discrete):
        bandwidth = settings.bandwidth or problem.sizes[0] ** (-1 / 3)
        if not (settings.bandwidth or settings.literal):
            points, knots = outcome.to_scores(points), outcome.to_scores(knots)
        knots, sums = knots[sums[:, 0] > 0], sums[sums[:, 0] > 0]
        parts = []
        for part in chunks(len(points), len(knots), "Smoothing on the outcome"):
            distance = ((points[part, None] - knots) / bandwidth) ** 2
            parts.append(np.exp((distance.min(axis=1, keepdims=True) - distance) / 2) @ sums)
        sums = np.concatenate(parts)
    return np.asarray(sums[:, 1:] / sums[:, :1])


def _fine_knots(problem: Problem) -> Array:
    support = problem.outcome.support
    if len(support) <= 2000:
        return support
    return problem.outcome.from_scores(problem.outcome.even_scores(2000))


def _reached(rates: Array, steps: int) -> Array:
    """Return 1 - (1 - rate)^steps: how much of each singular direction the steps recover."""
    small = np.minimum(rates, 0.5)
    return np.where(rates < 0.5, -np.expm1(steps * np.log1p(-small)), 1 - (1 - rates) ** steps)


def _steps(rates: Array, limit: Array, right: Array, tolerance: float) -> int:
    """Find the step at which the paper's loop stops, by bisection instead of running it.

    `limit` is the unregularised a(.) along the singular directions, which `right` holds.
    """

    def stops(step: int) -> bool:
        before = _reached(rates, step - 1)[:, None]
        change = right @ (rates[:, None] * (1 - before) * limit)
        return bool(np.sum(change**2) <= tolerance * np.sum((right @ (before * limit)) ** 2))

    low, high = 1, 2
    while high < MAX_STEPS and not stops(high):
        low, high = high, min(2 * high, MAX_STEPS)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if stops(middle) else (middle, high)
    return high
