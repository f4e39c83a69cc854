"""Any theta with E_target U(X, Y, theta) = 0: the supplement's Algorithms S.1 and S.2.

The supplement's b(x) is the one for functions of Y alone, plus

    k(x) = E*{U(x, Y) rho^2 | x} / E*{rho^2 + c rho | x},

so theta solves  sum_i w_i (U_i - k_i) + mean_target k = 0.  A part of U that is free of x
is already covered by a(y). We take it out of k, so that U = y - theta gives the mean itself.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count
from .._inputs.design import Rows
from .._inputs.samples import Samples
from .._models.base import Predictions
from .._progress import chunks
from .._solvers.problem import Features, gram, moments
from .._solvers.solution import Solution, Variance
from .._types import Array
from .inference import Inference, standard_errors
from .roots import Equation, NoRoot

# Given a frame and its role, returns U as a function of theta.
Bind = Callable[[pd.DataFrame, str], Callable[[Array], Array]]

MAX_ROUNDS = 8


def user_function(fn: Any, size: int) -> Bind:
    """Wrap the user's `fn(frame, theta)` in checks."""
    if not callable(fn):
        raise LabelShiftError(
            "fn must be a function fn(frame, theta) that returns an (n, k) array."
        )

    def bind(frame: pd.DataFrame, role: str) -> Callable[[Array], Array]:
        narrow = [
            c for c, t in frame.dtypes.items() if t.kind in "iu" and getattr(t, "itemsize", 8) < 8
        ]
        frame = frame.astype(dict.fromkeys(narrow, float)) if narrow else frame  # no overflow

        def rows(theta: Array) -> Array:
            try:
                # fn may write into what it gets, or reuse what it returns.
                values = np.array(fn(frame.copy(), theta.copy()), dtype=float)
            except Exception as error:
                raise LabelShiftError(
                    f"fn failed on rows of the {role} with {type(error).__name__}: {error}. It "
                    "gets frames of any length, and may use the outcome and any column that "
                    "both samples have."
                ) from error
            if values.shape == (len(frame),) and size == 1:
                return values[:, None]
            if values.shape != (len(frame), size):
                raise LabelShiftError(
                    f"fn returned the shape {values.shape}, but must return ({len(frame)}, {size}):"
                    " a line for each row, and a column for each entry of start. "
                    "Build it with np.column_stack."
                )
            return values

        return rows

    return bind


def solve(
    samples: Samples, solution: Solution, bind: Bind, start: Array, names: list[Any]
) -> tuple[Inference, Variance]:
    with np.errstate(all="ignore"):
        frame = samples.source.frame
        rows = bind(frame, "source")
        _require_row_by_row(bind, frame, _finite(rows(start), "source", start), start)
        size = len(start)
        labels = list(map(str, names))
        equation = Equation(rows, solution.weights, labels, np.zeros(size), np.zeros((size, size)))
        theta = equation.root(start)
        beside = theta + equation.steps(theta)  # a zero in the start may have hidden a term
        _require_row_by_row(bind, frame, rows(beside), beside)

        # k(x) costs a pass over both samples, so take it as linear in theta, solve, and repeat.
        for _ in range(MAX_ROUNDS):
            k = _projection(samples, solution, bind, theta, equation.steps(theta))
            equation = replace(equation, offset=k.gap - k.slope @ theta, slope=k.slope)
            previous, theta = theta, equation.root(theta)
            bread = equation.inverse_jacobian(theta)
            meat = solution.variance(rows(theta) - k.in_source, k=k.for_variance)
            variance = Variance(bread @ meat.sampling @ bread.T, bread @ meat.bias @ bread.T)
            enough = 0.01 * standard_errors(variance.total) + 1e-9 * np.abs(theta)
            if np.all(np.abs(theta - previous) <= enough):
                break
        else:
            raise NoRoot(
                f"The estimating equation has no root that both samples agree on: theta still "
                f"moved from {previous.round(4)} to {theta.round(4)}. Check the equation."
            )
        linear = _near_linear(equation, theta, bread, variance.total)
    doubt = (
        "The estimating equation is far from linear within a standard error of its root, so the "
        "intervals may be wrong. Make it smooth in its parameters, or simplify it."
    )
    inference = Inference("Estimating equation", names, theta, variance.total, tested=True)
    return replace(inference, warnings=() if linear else (doubt,)), variance


@dataclass(frozen=True)
class _Imagined:
    """U for each row's covariates joined with an outcome from each cell."""

    outcomes: pd.DataFrame  # the outcome's columns, from a source row near each cell
    bind: Bind
    thetas: Array  # U's columns at each of these stand side by side

    def over(self, rows: Rows, role: str) -> Iterator[tuple[slice, Array]]:
        cells = len(self.outcomes)
        width = cells * max(2, self.thetas.size // 10)
        for part in chunks(len(rows), width, f"Projecting U on the {role}"):
            covariates = rows.frame.iloc[part]
            n = len(covariates)
            frame = covariates.iloc[np.repeat(np.arange(n), cells)].reset_index(drop=True)
            for name in self.outcomes:
                frame[name] = self.outcomes[name].array.take(np.tile(np.arange(cells), n))
            values = np.hstack(list(map(self.bind(frame, role), self.thetas)))
            yield part, _finite(values.reshape(n, cells, -1), role, self.thetas[0])


@dataclass(frozen=True)
class _Projection:
    """What the equation and its variance need of k(x)."""

    in_source: Array
    gap: Array  # its mean in the target, less its mean in the weighted source
    slope: Array  # of the gap, in theta
    for_variance: tuple[Array, Array] | None


def _projection(
    samples: Samples, solution: Solution, bind: Bind, theta: Array, steps: Array
) -> _Projection:
    problem, ratio, size = solution.problem, solution.working_ratio, len(theta)
    in_source = np.zeros((samples.n_source, size))
    if ratio is None:
        return _Projection(in_source, np.zeros(size), np.zeros((size, size)), None)
    outcomes, merge = _cell_outcomes(samples, problem.cells.points)
    imagined = _Imagined(outcomes, bind, np.vstack([theta, theta + np.diag(steps)]))
    mixing = Features(ratio[:, None] ** 2 * merge, problem.denominator(ratio))

    # One pass over the source gives k, and the model's E(U | y) to take out of it.
    weighted: Any = 0.0
    totals: Any = 0.0
    masses, mixed = np.zeros(len(outcomes)), np.zeros(len(outcomes))
    for part, u in imagined.over(samples.source, "source"):
        predictions, weights = problem.source[part], solution.weights[part]
        chances, mixes = predictions.rows(predictions.table @ merge) + 1e-12, mixing(predictions)
        k = np.einsum("ij,ijk->ik", mixes, u)
        in_source[part], weighted, mixed = (
            k[:, :size],
            weighted + weights @ k,
            mixed + weights @ mixes,
        )
        totals, masses = totals + np.einsum("ij,ijk->jk", chances, u), masses + chances.sum(axis=0)
    free_of_x = totals / masses[:, None]
    in_source -= mixing.times(free_of_x[:, :size])(problem.source)
    features = solution.features

    def sums(block: tuple[Rows, Predictions]) -> Any:
        total: Any = 0.0
        products: Any = 0.0
        with np.errstate(all="ignore"):
            for part, u in imagined.over(block[0], "target"):
                predictions = block[1][part]
                k = np.einsum("ij,ijk->ik", mixing(predictions), u - free_of_x)
                total = total + k.sum(axis=0)
                products = products + gram(k[:, :size], np.ones(len(k)), features(predictions))
        return total, products

    total, products = problem.target.total(sums)
    gaps = (total / samples.n_target - weighted + mixed @ free_of_x).reshape(-1, size)
    slope = (gaps[1:] - gaps[0]).T / steps
    return _Projection(in_source, gaps[0], slope, (in_source, moments(products)[1]))


def _cell_outcomes(samples: Samples, points: Array) -> tuple[pd.DataFrame, Array]:
    """Return the source's outcomes nearest the cells, and which of them each cell takes."""
    outcome = samples.outcome
    nearest = np.rint(np.interp(points, outcome.support, np.arange(len(outcome.support))))
    values, taken = np.unique(nearest.astype(int), return_inverse=True)
    a_row_of = np.empty(len(outcome.support), dtype=int)
    a_row_of[outcome.codes] = np.arange(samples.n_source)
    rows = samples.source.frame[samples.outcome_columns].iloc[a_row_of[values]]
    return rows, np.eye(len(values))[taken]


def _finite(values: Array, role: str, theta: Array) -> Array:
    bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if bad.any():
        raise LabelShiftError(
            f"The estimating function is not finite for {count(bad.sum())} of the {role} at theta "
            f"= {theta.round(4)}. Look for missing values in the columns it uses; it must also be "
            "defined for every row's covariates with any of the source's outcomes."
        )
    return values


def _require_row_by_row(bind: Bind, frame: pd.DataFrame, whole: Array, theta: Array) -> None:
    """Refuse a function whose values change when rows are taken out of their frame."""

    def changes(positions: Array) -> bool:
        part = bind(frame.iloc[positions], "source")(theta)
        return not np.all(np.abs(part - whole[positions]) <= 1e-9 * np.abs(whole).max(axis=0))

    size = min(len(frame) // 3, 1000)
    changed = changes(np.arange(size, 2 * size))
    # A third of the rows may share their median or range with the whole. An extreme row cannot.
    for row in {*whole.argmin(axis=0)[[0, -1]], *whole.argmax(axis=0)[[0, -1]]}:
        with suppress(LabelShiftError):  # it may need every level of a factor, for dummies
            changed = changed or changes(np.full(8, row))
    if changed:
        raise LabelShiftError(
            "The estimating function's value in one row depends on the other rows, as x - x.mean() "
            "does. Use a fixed number, or estimate such a summary as a further parameter."
        )


def _near_linear(equation: Equation, theta: Array, bread: Array, covariance: Array) -> bool:
    """Compare the Jacobian with secants one standard error long, which also see jumps."""
    errors = standard_errors(covariance)
    errors = np.where(errors > 1e-12 * np.abs(theta), errors, np.inf)
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    steps = (np.where(np.isfinite(errors), errors, 0)[:, None] * axes) * np.sqrt(abs(variances))
    secants = [bread @ (equation(theta + step) - equation(theta - step)) / 2 for step in steps.T]
    return bool(np.all(np.linalg.norm(np.transpose(secants) - steps, axis=1) <= 0.3 * errors))
