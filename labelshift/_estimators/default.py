"""The default estimator: the paper's, with the density ratio fitted to the data under a prior.

It always runs, since the checks need its estimate of rho. docs/method.md derives each step, in
the notation used here. Start at `_solve_number` or `_solve_classes`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._checks.verdicts import judge_solver
from .._core.balance import Balance, MomentConditions
from .._core.estimator import Findings, Path, Wording
from .._core.features import cell_weights
from .._core.guess import Guess
from .._core.means import Means, OfOutcome, SharedBias, VarianceFunction, main_functions
from .._core.prior import GIVEN, INTERACTIONS, Posterior, Prior, TrendFit
from .._core.solution import Reweighting, Solution
from .._core.source import FittedSource
from .._core.target import Problem
from .._errors import count
from .._sampling.sums import membership, square_root
from .._types import Array

MAX_STEP = 0.7  # the largest change of log rho in one step, as a weighted standard deviation
MAX_RISE = 2.0  # and at any one row, or a row in a tail can take all the weight
TOLERANCE = 0.05  # a step shorter than this is the last
MAX_STEPS = 50
LACK_OF_FIT = 0.005  # the p-value under which the weights have failed to balance the samples
TROUGH = 0.1  # the depth, against the highest peak, from which a dip counts

ROUNDS = 3  # for classes
FLOOR = 0.1  # of an equal share: features built on a share of zero would be blind to that class
FLAT = 1e6
LEAST_TO_POOL = 3  # shrinking fewer contrasts than this gains nothing, as Stein showed

OTHER_SOLVER = {"drift": ["The curve is the default solver's, since only that allows for drift."]}


def solve_default(problem: Problem, guess: Guess | None, scale: float = 1.0) -> "Default":
    """`scale` multiplies the prior's standard deviations."""
    if not problem.outcome.categorical:
        return _solve_number(problem, guess, scale)
    if problem.source.given:
        return _solve_classes_with_given(problem, guess, scale)
    return _solve_classes(problem, guess, scale)


@dataclass(frozen=True, kw_only=True)
class Default(Solution):
    guess: Guess | None
    label: str
    converged: bool = True
    balanced: bool = True  # the weights match the features' means, up to sampling error

    def wording(self) -> Wording:
        guess = f"{self.guess.label}, as a first guess" if self.guess else None
        return Wording(flexible_facts(self.problem, guess, self.label))

    def findings(self, means: Means) -> Findings:
        return judge_solver(self.label, self.converged, self.balanced, means)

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


# A numeric outcome: penalised moment conditions, solved by Gauss-Newton steps


def _solve_number(problem: Problem, guess: Guess | None, scale: float) -> "Smooth":
    """Fit g = log rho at the cells, under a smoothness prior."""
    source, smoothness = problem.source, problem.source.smoothness_prior
    prior = smoothness.about(_log_guess(source, guess), scale)
    if loss := problem.target.sampling.loss:
        # Weights and clusters move the outcome's distribution in ways that no smooth rho follows.
        # With a trend in y itself, covariates that reveal the outcome give the survey's own mean.
        prior = prior.with_trend(scale * np.sqrt(loss) * _outcome_as_trend(source))

    conditions = MomentConditions.of(problem, source.fixed_features)
    last = gauss_newton(conditions, np.zeros(source.basis.size), lambda shares, g: prior)
    posterior = last.posterior

    correction = _jackknife_correction(conditions, last)
    from_steps = scale**2 * smoothness.bias_from_steps(posterior)
    step = (last.step + correction) * MAX_STEP / max(last.size, MAX_STEP)
    solution = Smooth.of(
        conditions,
        last,
        step,
        squared_bias=posterior.squared_bias + from_steps + np.outer(correction, correction) / 4,
        guess=guess,
        label=f"smoothness prior, {count(last.number, 'step')}",
    )
    return replace(
        solution,
        balanced=posterior.lack_of_fit > LACK_OF_FIT,
        bias_from_shape=scale**2 * smoothness.bias_from_shapes(posterior) + from_steps,
        trend=smoothness.trend_fit(posterior),
    )


@dataclass(frozen=True)
class Iteration:
    """The moment conditions, linearised at one value of g, and the step that they call for."""

    number: int
    g: Array  # (p,): the coefficients of log rho, which give rho a mean of one
    cell_ratio: Array  # rho at the cells
    weights: Array  # of the table's nodes under rho, summing to one
    balance: Balance
    posterior: Posterior
    step: Array  # (p,)
    size: float  # the step's standard deviation in the weighted source


def gauss_newton(
    conditions: MomentConditions, g: Array, prior_at: Callable[[Array, Array], Prior]
) -> Iteration:
    """Minimise  d(g)' d(g) + (g - g0)' S^-1 (g - g0),  and return the last iteration.

    Here d(g) is the whitened imbalance of the fixed features, and g0 and S are the prior's. As in
    iteratively reweighted least squares, the whitening and the probabilities of the prior's
    components follow g. `prior_at` is given the weighted source's share of each cell, and g.
    """
    source, psi = conditions.problem.source, conditions.psi
    table, basis, cells = source.table, source.basis, len(source.cells)
    damping, previous = 1.0, np.zeros(len(table.node_masses))
    for number in range(1, MAX_STEPS + 1):
        # Scale rho = exp(H g) to a mean of one.
        ratio = np.exp(basis.values(g))
        mean = table.node_masses @ ratio
        ratio, g = ratio / mean, g - np.log(mean) * (np.arange(basis.size) < cells)
        cell_ratio = np.exp(np.clip(g[:cells], -15, np.log(ratio.max()) + 5))
        weights = table.node_masses * ratio

        # Linearise: a small change in g lowers the imbalance d by M times that change.
        balance = conditions.balance(ratio, cell_ratio, basis.tilt(g))
        mean_of_basis = basis.sums(weights)
        slopes = basis.sums(ratio[:, None] * psi.by_node) - np.outer(mean_of_basis, balance.centre)
        slopes = (slopes @ balance.white).T

        # The linear problem's solution is the posterior mean.
        prior = prior_at(mean_of_basis[:cells], g)
        posterior = Posterior.of(prior, slopes, balance.imbalance + slopes @ (g - prior.mean))
        step = posterior.mean - g
        if source.outcome.categorical:  # the logarithm of a share of zero is never reached
            least = np.log(FLOOR / cells / mean_of_basis[:cells])
            step[:cells] = np.maximum(step[:cells], least)

        change = basis.values(step)
        change -= weights @ change
        size = float(np.sqrt(weights @ change**2))
        last = Iteration(number, g, cell_ratio, weights, balance, posterior, step, size)
        if size < TOLERANCE:
            break
        if weights @ (change * previous) < 0:  # the last step overshot
            damping /= 2
        g, previous = g + step * min(damping, MAX_STEP / size, MAX_RISE / change.max()), change
    return last


def _jackknife_correction(conditions: MomentConditions, last: Iteration) -> Array:
    """Return the change in g that takes out each row's agreement with itself.

    M and the imbalance are sums over the same rows. With the many features of conditioning
    variables, their product pulls the estimate towards imputation, as many instruments pull
    two-stage least squares towards least squares. The correction is of first order, so the square
    of half of it joins the squared bias.
    """
    source, balance, weights = conditions.problem.source, last.balance, last.weights
    if not source.given:
        return np.zeros(len(last.g))
    psi = (conditions.psi.at_lines - balance.centre) @ balance.white
    from_given = 1 - conditions.psi.main / max(psi.shape[1], 1)
    own_terms = from_given * weights**2 / source.amounts.rows * np.sum(psi**2, axis=1)
    score = source.basis.sums(own_terms - weights * own_terms.sum())
    return np.asarray(last.posterior.covariance @ score)


@dataclass(frozen=True, kw_only=True)
class Smooth(Default):
    """The solution at the end of `gauss_newton`."""

    log_ratio: Array  # g
    last_step: Array
    centring: Array  # takes the weighted mean out of a change in g, since a constant does nothing
    bias_from_shape: Array | None = None  # the part of the squared bias that groups may share
    trend: TrendFit | None = None

    @classmethod
    def of(
        cls,
        conditions: MomentConditions,
        last: Iteration,
        step: Array,
        squared_bias: Array,
        guess: Guess | None,
        label: str,
    ) -> "Smooth":
        basis, white = conditions.problem.source.basis, last.balance.white
        constant = np.arange(basis.size) < len(last.cell_ratio)
        centring = np.eye(basis.size) - np.outer(constant, basis.sums(last.weights))
        return cls(
            problem=conditions.problem,
            guess=guess,
            label=label,
            converged=last.size < TOLERANCE,
            log_ratio=last.g,
            last_step=step,
            centring=centring,
            working_ratio=last.cell_ratio,
            features=conditions.psi.features.times(white),
            in_target=last.balance.in_target.times(white),
            gain=centring @ last.posterior.gain,
            bias=centring @ squared_bias @ centring.T,
            tilt=basis.tilt(last.g + step),
        )

    def reweigh(self) -> Reweighting:
        """Take the last step linearly in the weights, which makes this the paper's estimator."""
        table, basis = self.table, self.table.basis
        ratio = np.exp(basis.values(self.log_ratio))
        moved = ratio * (1 + basis.values(self.centring @ self.last_step))
        kept = np.maximum(moved, 0) / (table.node_masses @ np.maximum(moved, 0))
        loadings = table.loadings(table.masses * ratio[table.node])
        return Reweighting(table.masses * moved[table.node], kept[table.node], loadings)

    def shared_bias(self, loaded: Array) -> SharedBias | None:
        """Each group has a trend of its own. What the source cannot show of the rest is shared."""
        if self.bias_from_shape is None:
            return None
        root = square_root(self.centring @ self.bias_from_shape @ self.centring.T)
        position = self.problem.target.moments(self.problem.source.landmarks).mean
        return SharedBias(root @ loaded, position, self.effective_size)

    def step_bias(self, below: OfOutcome) -> tuple[Array, Array]:
        if self.trend is None:
            return super().step_bias(below)
        u, masses = self.table.of_outcome(below), self.entry_masses
        cdf, alpha = u.weighted_sums(masses), self.influence(u).coefficients
        effects = u.weighted_sums(masses[:, None] * self.centred_features)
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


def _outcome_as_trend(source: FittedSource) -> Array:
    """Return y at the cells, centred, and with the range of the normal scores."""
    outcome = source.outcome
    low, high = outcome.support[[0, -1]]
    centred = np.clip(source.cells.points, low, high) - outcome.shares @ outcome.support
    return np.asarray(centred * np.ptp(outcome.scores) / (high - low))


def _log_guess(source: FittedSource, guess: Guess | None) -> Array:
    """Return g0: the coefficients of the guess's logarithm, or zeros."""
    g = np.zeros(source.basis.size)
    if guess:
        values = np.interp(source.cells.points, guess.support, guess.values)
        g[: len(values)] = np.log(np.maximum(values, 0.01))  # so that zero can be corrected
    return g


# Classes: the integral equation is a square linear system


def _solve_classes(problem: Problem, guess: Guess | None, scale: float) -> "Mixed":
    """Find the shares q at which the classes' mean features mix to the target's."""
    source, outcome = problem.source, problem.outcome
    classes = len(outcome.support)
    centring = np.eye(classes) - 1 / classes
    shares = outcome.shares * (guess.values if guess else 1)
    for _ in range(ROUNDS):
        # The features span the paper's b(x), at the last round's shares.
        ratio = ((1 - FLOOR) * shares + FLOOR / classes) / outcome.shares
        v = problem.denominator(ratio)
        psi = source.evaluated(source.informative(cell_weights(v, v)))
        balance = MomentConditions.of(problem, psi).balance(ratio[source.table.node_classes], ratio)
        class_means = source.table.lines_by_class @ psi.at_lines
        imbalance = (balance.in_target.mean - shares @ class_means) @ balance.white

        # A prior of unit variance on the shares is all but flat. It acts only where the
        # covariates cannot tell classes apart, and there it makes the interval wide. Each
        # round centres it on the last, so that it leaves no trace where they can.
        slopes = scale * (centring @ class_means @ balance.white).T
        gain = scale * slopes.T @ np.linalg.inv(slopes @ slopes.T + np.eye(len(slopes)))
        unbounded = shares + gain @ imbalance
        shares = _into_simplex(unbounded, slopes)

    unexplained = scale * centring - gain @ slopes
    return Mixed(
        problem=problem,
        guess=guess,
        label=f"linear system, {ROUNDS} steps",
        shares=shares,
        working_ratio=ratio,
        features=psi.features.times(balance.white),
        in_target=balance.in_target.times(balance.white),
        gain=gain,
        bias=unexplained @ unexplained.T,
        unbounded=unbounded,
    )


@dataclass(frozen=True, kw_only=True)
class Mixed(Default):
    """The solution for classes: the target as a mixture of the source's classes."""

    shares: Array

    def reweigh(self) -> Reweighting:
        table = self.table
        ratio = (self.shares / self.problem.outcome.shares)[table.classes]
        return Reweighting(table.masses * ratio, ratio, table.class_means)

    def variance_function(self, u: OfOutcome, means: Means) -> VarianceFunction:
        """The source's term is  sum_k q_k^2 var(class k's mean of b),  and moves with the shares q.

        As one estimate moves, the classes' shares follow by their regression on it.
        """
        table, outcome = self.table, self.problem.outcome
        of_classes, by_class = main_functions(outcome), u(outcome.support).dense()
        covariance = (means if u == of_classes else self.means(of_classes)).covariance
        with_classes = covariance @ by_class
        variances = np.sum(by_class * with_classes, axis=0)
        varies = variances > 1e-12 * np.trace(covariance)  # as the sum of all shares does not
        moves = with_classes / np.where(varies, variances, np.inf)

        b = self.centred_features @ self.gain.T @ by_class
        squares = (b - (table.class_means.T @ b)[table.classes]) ** 2
        weights = table.square_masses / outcome.shares[table.classes] ** 2
        of_class_means = membership(table.classes, len(covariance), weights).T @ squares
        return replace(
            super().variance_function(u, means),
            source_slope=2 * self.shares @ (moves * of_class_means),
            source_curvature=np.sum(moves**2 * of_class_means, axis=0),
        )


def _into_simplex(shares: Array, slopes: Array) -> Array:
    """Return the nearest shares that are not negative, as the data measure distance."""
    if shares.min() >= 0:
        return shares
    metric = np.vstack([slopes, np.eye(len(shares))])
    metric = np.vstack([metric, np.full(len(shares), 1e4 * np.abs(metric).max())])  # sum to one
    nearest = optimize.nnls(metric, metric @ shares, maxiter=100 * len(shares))[0]
    return np.asarray(nearest / nearest.sum())


# Classes with conditioning variables: the steps for a numeric outcome, under another prior


def _solve_classes_with_given(problem: Problem, guess: Guess | None, scale: float) -> Smooth:
    """Fit log rho = g(y) + h(z) + sum_j z_j g_j(y).

    The prior on g is all but flat. That on the g_j shrinks the levels of Z towards each other,
    as far as the data favour.
    """
    source, basis, classes = problem.source, problem.source.basis, len(problem.cells)
    lengths = basis.given, basis.size - classes - basis.given
    pools = basis.rank * (classes - 1) >= LEAST_TO_POOL
    by_given = [np.full(sum(lengths), FLAT)]
    if pools:
        by_given = [np.repeat([GIVEN**2, size**2], lengths) for size in INTERACTIONS]

    def prior_at(shares: Array, g: Array) -> Prior:
        """A flat part of the prior is centred on the present value, so that it leaves no trace."""
        mean = np.r_[g[:classes], np.zeros(sum(lengths))] if pools else g
        covariances = np.array([np.diag(np.r_[shares**-2.0, each]) for each in by_given])
        return Prior(mean, scale**2 * covariances, np.ones(len(by_given)))

    # The best features depend on rho. As in two-step GMM, a first estimate fixes them.
    g, steps = _log_guess(source, guess), 0
    for _ in range(2):
        v = problem.denominator(np.exp(g[:classes]))
        features = replace(source.informative(cell_weights(v, v)), tilt=basis.tilt(g))
        conditions = MomentConditions.of(problem, source.crossed(features, features))
        last = gauss_newton(conditions, g, prior_at)
        g, steps = last.g, steps + last.number

    correction = _jackknife_correction(conditions, last) if pools else np.zeros(basis.size)
    solution = Smooth.of(
        conditions,
        last,
        last.posterior.mean - last.g + correction,
        squared_bias=last.posterior.squared_bias + np.outer(correction, correction) / 4,
        guess=guess,
        label=f"{'pooled' if pools else 'separate'} conditioning levels, {count(steps, 'step')}",
    )
    return replace(solution, unbounded=np.bincount(source.outcome.codes, solution.weights))
