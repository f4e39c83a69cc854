"""The paper's estimator, as Lee, Ma and Zhao give it. Start at `algorithm_1`.

Its variance is that of every `Solution`, in `_core/solution.py`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._checks.reference import optimism_of
from .._checks.verdicts import judge_solver
from .._core.estimator import Estimator, Findings, Path, Wording
from .._core.features import Features
from .._core.guess import Guess
from .._core.means import Means, OfOutcome
from .._core.solution import Reweighting, Solution
from .._core.table import SourceTable
from .._core.target import PredictedTarget, Problem
from .._errors import Doubt, LabelShiftError, between, count, one_of, shown, whole
from .._formula.outcome import Outcome
from .._models.base import Cells, grouped_cells, interpolation
from .._models.kernel import NadarayaWatson
from .._progress import chunks
from .._types import Array
from .default import OTHER_SOLVER, Default, flexible_facts

# A smooth estimand wants a long run and a step function a short one. Classes give a
# well-posed system, which is best solved outright.
TOLERANCES = {"smooth": 1e-8, "step": 3e-5, "classes": 1e-16}
OPTIMISM = 0.1  # the share of its fit that a model may owe to having seen the row
EVALUATION_POINTS = 200
MAX_ITERATIONS = 10**15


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

    References
    ----------
    Lee, Ma and Zhao (2025). Doubly flexible estimation under label shift.
    https://arxiv.org/abs/2307.04250

    Landweber, L. (1951). An iteration formula for Fredholm integral equations of the first kind.
    *American Journal of Mathematics* 73(3), 615-624.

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


def algorithm_1(settings: Landweber, default: Default, guess: Guess | None) -> "Paper":
    """The paper's Algorithm 1; with a kernel or a learner as the working model, its Algorithm 2.

    The variance needs the true rho, which the `default` solution estimates.
    """
    # (a) Adopt a working model rho*(y): the user's guess, or else the default's estimate.
    working = guess or Guess("fitted", default.support, default.ratio)
    row_ratio = working.values[default.problem.outcome.codes]

    # (b) Adopt a working model of Y given X. It gives E*(. | x) as a sum over the nodes.
    problem, measure = _discretised(settings, default.problem)
    source, node_ratio = problem.source, working.at(problem.cells.points)

    # (c) Compute w_i = 1 / E*{rho*^2 + c rho* | x_i}. Then b = F a for any a(.) at the nodes,
    #     where F holds each node's term in w_i E*{a rho* | x_i}.
    by_node = Features(np.diag(node_ratio), problem.denominator(node_ratio))

    # (d) Obtain a(.) from the integral equation E{b(X) | y} = u(y), by Landweber's iteration.
    #     It is linear in u, so one `gain` serves every estimand.
    equation = IntegralEquation.of(settings, problem, by_node, measure, row_ratio, default)
    steps = equation.steps("classes" if problem.outcome.categorical else "smooth")
    gain = equation.gain(steps)

    # (e) Compute b(x) = features(x) gain' L' u in both samples.
    features = by_node.times(equation.directions)
    lines = source.row_table.lines
    in_source, in_target = features(lines.predictions), problem.target.moments(features)

    # (f) Obtain theta = mean_source rho* (u - b) + mean_target b, which is a weighted sum of u.
    guessed = source.masses * row_ratio
    imbalance = in_target.mean - lines.add(guessed) @ in_source
    return Paper(
        problem=problem,
        working_ratio=node_ratio,
        features=features,
        in_target=in_target,
        gain=gain,
        bias=equation.bias(gain),
        guessed=guessed,
        imbalance=imbalance,
        equation=equation,
        steps=steps,
        default=default,
        guess=guess,
    )


@dataclass(frozen=True, kw_only=True)
class Paper(Solution):
    guessed: Array  # the source's masses under rho*
    imbalance: Array  # the features' mean in the target, less that under those masses
    equation: "IntegralEquation"
    steps: int
    default: Default
    guess: Guess | None

    @property
    def table(self) -> SourceTable:
        return self.problem.source.row_table

    def reweigh(self) -> Reweighting:
        loadings = self.equation.loadings
        weights = self.guessed + loadings @ (self.gain @ self.imbalance)
        return Reweighting(weights, self.default.row_ratio, loadings)

    def after(self, steps: int) -> "Paper":
        """Return the solution at another number of steps."""
        gain = self.equation.gain(steps)
        return replace(self, steps=steps, gain=gain, bias=self.equation.bias(gain))

    @cached_property
    def for_steps(self) -> "Paper":
        if self.problem.outcome.categorical or self.equation.tolerance:
            return self
        return self.after(self.equation.steps("step"))

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        return self.default.step_bias(below)

    def between_peaks(self, points: Array) -> Array:
        return self.default.between_peaks(points)

    def path(self) -> Path:
        tried = np.unique(np.geomspace(1, min(1000 * self.steps, MAX_ITERATIONS), 25).astype(int))
        return Path("Landweber steps", tried, self.steps, [self.after(each) for each in tried])

    @property
    def label(self) -> str:
        label, short = f"Landweber, {count(self.steps, 'step')}", self.for_steps
        more = f"; {count(short.steps, 'step')} for the CDF and quantiles"
        return label if short is self else label + more

    def wording(self) -> Wording:
        guess = f"{self.guess.label}, held fixed" if self.guess else None
        return Wording(flexible_facts(self.problem, guess, self.label), notes=OTHER_SOLVER)

    def findings(self, means: Means) -> Findings:
        settled = self.steps < MAX_ITERATIONS and self.default.settled
        optimism = optimism_of(self.default.problem.source) if self.problem.source.literal else 0.0
        own_outcome = Doubt(
            "optimism",
            "With literal=True the working model predicts each source row from its own outcome, "
            f"which here makes {optimism:.0%} of its fit. That biases the estimate towards the "
            "guess.",
            "Drop literal=True, or use a smoother model.",
        )
        found = judge_solver(self.label, settled, means)
        return found + Findings(doubts=[own_outcome] if optimism > OPTIMISM else [])

    def rivals(self) -> dict[str, Estimator]:
        return {"flexible": self}

    @property
    def second_opinion(self) -> Estimator:
        return self.default


@dataclass(frozen=True)
class IntegralEquation:
    """E{b(X) | y} = u(y) at some points, taken apart by its singular values.

    Any number of Landweber's steps is then a filter on those values, and needs no loop.
    """

    loadings: Any  # L: source rows by points
    directions: Array  # the singular directions of a(.)
    rates: Array  # at which the iteration recovers each
    full_gain: Array  # that of infinitely many steps
    of_the_mean: Array  # and the a(.) that they would give, along the directions
    misfit: Array  # the error of rho*, as it acts on u
    misfit_in_features: Array  # and on b
    tolerance: float | None

    @classmethod
    def of(
        cls,
        settings: Landweber,
        problem: Problem,
        by_node: Features,
        measure: Array,
        row_ratio: Array,
        default: Default,
    ) -> "IntegralEquation":
        source, outcome = problem.source, problem.outcome

        # The equation is evaluated at `points`, each standing for the source rows next to it.
        points = outcome.support
        if len(points) > EVALUATION_POINTS and not settings.literal:
            points = outcome.from_scores(outcome.even_scores(EVALUATION_POINTS))
        spread = interpolation(outcome.support, points)[outcome.codes]
        loadings = sparse.diags_array(source.masses) @ spread
        used = loadings.sum(axis=0) > 1e-9 * source.masses.min()
        points, loadings = points[used], loadings[:, used]
        mass = loadings.sum(axis=0)
        operator = _smoothed(settings, problem, by_node.of_table(source.held_out.table), points)

        # With these weights on both sides, a step of the iteration is a plain gradient step.
        left, singular, right = np.linalg.svd(
            np.sqrt(mass)[:, None] * operator / np.sqrt(measure), full_matrices=False
        )
        keep = singular > 1e-13 * singular[0]
        left, singular = left[:, keep], singular[keep]
        directions = right[keep].T / np.sqrt(measure)[:, None]
        rates = singular**2 / (1 if settings.literal else singular[0] ** 2)
        if rates[0] >= 2:
            raise LabelShiftError(
                "With a unit step Landweber's iteration diverges here: the largest squared "
                f"singular value is {rates[0]:.3g}, above 2. Drop literal=True, or rescale the "
                "outcome."
            )

        # From L'u to the right-hand side at the points, centred on its rho*-weighted mean.
        to_points = np.diag(1 / mass)
        if not settings.literal:
            to_points -= loadings.T @ row_ratio / mass
        gain = to_points.T @ (np.sqrt(mass)[:, None] * left) / singular
        u = np.eye(len(points)) if outcome.categorical else points[:, None]
        misfit = loadings.T @ (default.row_ratio - row_ratio)
        return cls(
            loadings=loadings,
            directions=directions,
            rates=rates,
            full_gain=gain,
            of_the_mean=gain.T @ (mass[:, None] * u),
            misfit=misfit @ to_points,
            misfit_in_features=misfit @ operator @ directions,
            tolerance=settings.tolerance,
        )

    def steps(self, kind: str) -> int:
        """Return the step at which the paper's loop stops, for this kind of estimand."""
        return _steps(
            self.rates, self.of_the_mean, self.directions, self.tolerance or TOLERANCES[kind]
        )

    def gain(self, steps: int) -> Array:
        return np.asarray(self.full_gain * _reached(self.rates, steps))

    def bias(self, gain: Array) -> Array:
        """Stopping early leaves a bias towards rho*. Return its square."""
        left = self.misfit - gain @ self.misfit_in_features
        return np.outer(left, left)


def _discretised(settings: Landweber, problem: Problem) -> tuple[Problem, Array]:
    """Return the problem on the supplement's nodes, and the weight of each node in a norm."""
    outcome = problem.outcome
    if isinstance(problem.source.model, NadarayaWatson) and not outcome.categorical:
        cells, measure = source_points(outcome, settings.literal)
    else:
        cells, measure = nodes(
            outcome, settings.nodes, settings.interval, settings.rule, settings.literal
        )
    source = problem.source.on(cells, settings.literal)
    return Problem(source, PredictedTarget.of(problem.target, source)), measure


def _smoothed(settings: Landweber, problem: Problem, table: Array, points: Array) -> Array:
    """Estimate E(F | y) at the points by Nadaraya-Watson."""
    outcome, lines = problem.outcome, problem.source.held_out.index[:, 0]
    knots = points if len(points) == len(outcome.support) else _fine_knots(problem)
    spread = interpolation(outcome.support, knots)[outcome.codes].tocoo()
    joint = sparse.coo_array(
        (spread.data * problem.source.masses[spread.row], (spread.col, lines[spread.row])),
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
    while high < MAX_ITERATIONS and not stops(high):
        low, high = high, min(2 * high, MAX_ITERATIONS)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if stops(middle) else (middle, high)
    return high


# The supplement's two discretisations. Each returns cells, and the weight of each in a norm.


SOURCE_GROUPS = 100
LITERAL_ROWS = 3000  # the literal form holds matrices of n1 by n1


def nodes(
    outcome: Outcome, size: int, interval: tuple[float, float] | None, rule: str, literal: bool
) -> tuple[Cells, Array]:
    """Quadrature nodes, each with the cell that its weight covers."""
    _limit(outcome, literal)
    support = outcome.support
    if outcome.categorical or (outcome.discrete and interval is None):
        return grouped_cells(outcome, np.arange(len(support))), np.ones(len(support))
    # By default the nodes are laid on the normal scores, which suits a skewed outcome too.
    on_scores = interval is None and not literal
    span, spread = (outcome.scores, 1.0) if on_scores else (support, outcome.values.std())
    room = 2 * spread * ~np.array(outcome.bounded)
    low, high = (span[0] - room[0], span[-1] + room[1]) if interval is None else interval
    outside = outcome.counts[(span < low) | (span > high)].sum()
    if outside > outcome.counts.sum() / 20:
        raise LabelShiftError(
            f"The interval ({low:g}, {high:g}) leaves out {count(outside)} of the source, where "
            f"{outcome.name} runs from {support[0]:g} to {support[-1]:g}. Widen it."
        )
    if rule == "equal":  # the trapezoid rule
        unit, weights = np.linspace(-1, 1, size), np.r_[1, [2] * (size - 2), 1] / (size - 1)
    else:
        unit, weights = np.polynomial.legendre.leggauss(size)
    points, widths = low + (unit + 1) * (high - low) / 2, weights * (high - low) / 2
    edges = low + np.cumsum(widths)[:-1]
    if on_scores:
        points, edges = outcome.from_scores(points), outcome.from_scores(edges)
    cells = Cells(
        points=points,
        edges=edges,
        scores=outcome.to_scores(points),
        score_edges=outcome.to_scores(edges),
        members=np.searchsorted(edges, outcome.values),
        widths=widths if literal else None,
    )
    return cells, widths


def source_points(outcome: Outcome, literal: bool) -> tuple[Cells, Array]:
    """The source's own outcomes as nodes. Unless `literal`, neighbours share one a(y)."""
    _limit(outcome, literal)
    if literal:
        order = np.argsort(outcome.values, kind="stable")
        y, z = outcome.values[order], outcome.scores[outcome.codes[order]]
        cells = Cells(y, (y[1:] + y[:-1]) / 2, z, (z[1:] + z[:-1]) / 2, np.argsort(order))
        return cells, np.ones(len(y))
    groups = np.arange(len(outcome.support))
    if len(groups) > SOURCE_GROUPS:
        edges = outcome.even_scores(SOURCE_GROUPS)[1:-1]
        groups = np.unique(np.searchsorted(edges, outcome.scores), return_inverse=True)[1]
    cells = grouped_cells(outcome, groups)
    return cells, np.bincount(cells.members).astype(float)


def _limit(outcome: Outcome, literal: bool) -> None:
    if literal and len(outcome.values) > LITERAL_ROWS:
        raise LabelShiftError(
            f"Landweber(literal=True) takes at most {count(LITERAL_ROWS)} of source, not "
            f"{len(outcome.values):,}: its matrices grow with their square. Drop literal=True."
        )
