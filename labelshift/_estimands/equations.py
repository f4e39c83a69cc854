"""Any theta with E_target U(X, Y, theta) = 0: the supplement's Algorithms S.1 and S.2.

The supplement's b(x) is the one for functions of Y alone, plus

    k(x) = E*{U(x, Y) rho^2 | x} / E*{rho^2 + c rho | x},

so theta solves  sum_i w_i (U_i - k_i) + mean_target k = 0.  A part of U that is free of x
is already covered by a(y). We take it out of k, so that U = y - theta gives the mean itself.
"""

from collections.abc import Callable, Iterator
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
from .roots import Equation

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
        def rows(theta: Array) -> Array:
            try:
                values = np.asarray(fn(frame.copy(deep=False), theta.copy()), dtype=float)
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
        equation = Equation(rows, solution.weights, np.zeros(len(start)), list(map(str, names)))
        theta = equation.root(start)

        # k(x) depends on theta, but hardly: hold it fixed, solve, and repeat.
        for _ in range(MAX_ROUNDS):
            in_source, target_mean, in_target = _projection(samples, solution, bind, theta)
            equation = replace(equation, offset=target_mean - solution.weights @ in_source)
            previous, theta = theta, equation.root(theta)
            bread = equation.inverse_jacobian(theta)
            k = None if in_target is None else (in_source, in_target)
            meat = solution.variance(rows(theta) - in_source, k=k)
            variance = Variance(bread @ meat.sampling @ bread.T, bread @ meat.bias @ bread.T)
            settled = np.all(np.abs(theta - previous) <= 0.01 * standard_errors(variance.total))
            if settled:
                break

        warnings = []
        if not (settled or np.allclose(theta, previous, rtol=1e-9, atol=0)) or not _near_linear(
            equation, theta, bread, variance.total
        ):
            warnings.append(
                "The estimating equation is far from linear within a standard error of its root, "
                "so the intervals may be wrong. Make it smooth in theta, or reparametrise it."
            )
    inference = Inference("Estimating equation", names, theta, variance.total, tested=True)
    return replace(inference, warnings=tuple(warnings)), variance


@dataclass(frozen=True)
class _Imagined:
    """U for each row's covariates joined with an outcome from each cell."""

    outcomes: pd.DataFrame  # the outcome's columns, from a source row near each cell
    bind: Bind
    theta: Array

    def over(self, rows: Rows, role: str) -> Iterator[tuple[slice, Array]]:
        cells = len(self.outcomes)
        for part in chunks(len(rows), cells * 2, f"Projecting U on the {role}"):
            covariates = rows.frame.iloc[part]
            n = len(covariates)
            frame = covariates.iloc[np.repeat(np.arange(n), cells)].reset_index(drop=True)
            for name in self.outcomes:
                frame[name] = self.outcomes[name].array.take(np.tile(np.arange(cells), n))
            values = self.bind(frame, role)(self.theta).reshape(n, cells, -1)
            yield part, _finite(values, role, self.theta)


def _projection(
    samples: Samples, solution: Solution, bind: Bind, theta: Array
) -> tuple[Array, Array, Array | None]:
    """Return k(x) in the source, and its mean and covariance with the features in the target."""
    problem, ratio, size = solution.problem, solution.working_ratio, len(theta)
    if ratio is None:
        return np.zeros((samples.n_source, size)), np.zeros(size), None
    outcome = problem.outcome
    nearest = np.rint(np.interp(problem.cells.points, outcome.support, range(len(outcome.support))))
    values, cell_value = np.unique(nearest.astype(int), return_inverse=True)
    a_row_of = np.empty(len(outcome.support), dtype=int)
    a_row_of[outcome.codes] = np.arange(samples.n_source)
    outcomes = samples.source.frame[samples.outcome_columns].iloc[a_row_of[values]]
    imagined, merge = _Imagined(outcomes, bind, theta), np.eye(len(values))[cell_value]
    mixing = Features(ratio[:, None] ** 2 * merge, problem.denominator(ratio))

    # One pass over the source gives k, and the model's E(U | y) to take out of it.
    k, totals, masses = np.empty((samples.n_source, size)), np.zeros((len(values), size)), 0.0
    for part, u in imagined.over(samples.source, "source"):
        predictions = problem.source[part]
        chances = predictions.rows(predictions.table @ merge) + 1e-12
        k[part] = np.einsum("ij,ijk->ik", mixing(predictions), u)
        totals, masses = totals + np.einsum("ij,ijk->jk", chances, u), masses + chances.sum(axis=0)
    free_of_x = mixing.times(totals / np.reshape(masses, (-1, 1)))
    features = solution.features

    def sums(block: tuple[Rows, Predictions]) -> Any:
        total: Any = 0.0
        with np.errstate(all="ignore"):
            for part, u in imagined.over(block[0], "target"):
                predictions = block[1][part]
                own = np.einsum("ij,ijk->ik", mixing(predictions), u) - free_of_x(predictions)
                total = total + gram(own, np.ones(len(own)), features(predictions))
        return total

    mean, covariance = moments(problem.target.total(sums))
    return k - free_of_x(problem.source), mean[:size], covariance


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
    size = min(len(frame) // 3, 1000)
    part = bind(frame.iloc[size : 2 * size], "source")(theta)
    if not np.all(np.abs(part - whole[size : 2 * size]) <= 1e-9 * np.abs(whole).max(axis=0)):
        raise LabelShiftError(
            "The value of fn in one row depends on the other rows, as frame.x - frame.x.mean() "
            "does. Make such a summary a further entry of theta, with its own equation."
        )


def _near_linear(equation: Equation, theta: Array, bread: Array, covariance: Array) -> bool:
    """Compare the Jacobian with secants one standard error long, which also see jumps."""
    errors = standard_errors(covariance)
    errors = np.where(errors > 1e-12 * np.abs(theta), errors, np.inf)
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    steps = (np.where(np.isfinite(errors), errors, 0)[:, None] * axes) * np.sqrt(abs(variances))
    secants = [bread @ (equation(theta + step) - equation(theta - step)) / 2 for step in steps.T]
    return bool(np.all(np.linalg.norm(np.transpose(secants) - steps, axis=1) <= 0.3 * errors))
