"""Any theta with E_target U(X, Y, theta) = 0: the supplement's Algorithms S.1 and S.2.

With the k(x) of `projection`, theta solves  sum_i w_i (U_i - k_i) + mean_target k = 0.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import Doubt, LabelShiftError
from .._sampling.influence import RowValues
from .._sampling.sums import standard_errors
from .._types import Array
from .means import Means
from .projection import Bind, Projection, Projector, Trials, Weights, finite
from .roots import Differentiable, Equation, NoRoot
from .source import FittedSource

MAX_ROUNDS = 8
PROBED_ROWS = 100


@dataclass(frozen=True)
class Estimating:
    """An estimating function U, and where the search for its root begins."""

    bind: Bind
    start: Array
    names: list[Any]
    reported: Array | None = None  # the result is this times theta, or else theta itself
    are_shares: bool = False  # theta holds proportions, up to a constant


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


def solve_by_weights(estimator: Weights, estimating: Estimating) -> tuple[Means, list[Doubt]]:
    bind, start, names = estimating.bind, estimating.start, estimating.names
    reported = estimating.reported
    with np.errstate(all="ignore"):
        source, size = estimator.problem.source, len(start)
        frame = source.rows.frame
        rows, labels = bind(frame, "source"), list(map(str, names))
        equation = Equation(rows, estimator.weights, labels, np.zeros(size), np.zeros((size, size)))
        theta = guarded_root(equation, bind, frame, "source", start)
        projector = Projector.of(estimator, trials_for(source, bind, theta, rows(theta)))

        # k(x) costs a pass over both samples, so take it as linear in theta, solve, and repeat.
        for _ in range(MAX_ROUNDS):
            projection = projector.at(bind, theta, equation.steps(theta)) if projector else None
            if projection:
                offset = projection.gap - projection.slope @ theta
                equation = replace(equation, offset=offset, slope=projection.slope)
            previous, theta = theta, equation.root(theta)
            bread = equation.inverse_jacobian(theta)
            means = _sandwich(estimator, rows(theta), projection, bread)
            enough = 0.01 * standard_errors(means.covariance) + 1e-9 * np.abs(theta)
            if np.all(np.abs(theta - previous) <= enough):
                break
        else:
            raise NoRoot(
                f"The estimating equation has no root that both samples agree on: theta still "
                f"moved from {previous.round(4)} to {theta.round(4)}. Check the equation."
            )
        linear = _near_linear(equation, theta, bread, means.covariance)
        if reported is not None:
            means = _sandwich(estimator, rows(theta), projection, reported @ bread)
            theta = reported @ theta
    doubt = Doubt(
        "far from linear",
        "The estimating equation is far from linear within a standard error of its root, so the "
        "intervals may be wrong.",
        "Make it smooth in its parameters, or simplify it.",
    )
    return replace(means, values=theta), [] if linear else [doubt]


def guarded_root(
    equation: Equation, bind: Bind, frame: pd.DataFrame, role: str, start: Array
) -> Array:
    """Return the root, unless it is that of a user's function that does not work row by row."""
    rows = equation.rows
    at_start = finite(rows(start), role, start)
    if isinstance(rows, Differentiable):
        return equation.root(start)
    _require_row_by_row(bind, frame, at_start, start)
    theta = equation.root(start)
    beside = theta + equation.steps(theta)  # a zero in the start may have hidden a term
    _require_row_by_row(bind, frame, rows(beside), beside)
    return theta


def trials_for(source: FittedSource, bind: Bind, theta: Array, at_source: Array) -> Trials:
    """Try every class, or all cells as the paper does, or else as few outcomes as will do."""
    trials, spreads = Trials.of(source), np.linalg.norm(at_source, axis=0)
    if source.outcome.categorical or source.literal:
        return trials

    def scaled(frame: pd.DataFrame) -> Array:
        u = finite(bind(frame, "source")(theta), "source", theta)
        return np.asarray(u / np.where(spreads > 0, spreads, np.inf))

    # U bends most in the rows where it or a covariate is extreme, so those are probed too.
    rows = source.rows
    ends = [
        end(each, axis=0) for each in (at_source, rows.matrix) for end in (np.argmin, np.argmax)
    ]
    spaced = np.arange(0, len(rows), max(len(rows) // PROBED_ROWS, 1))
    return trials.thinned(rows.frame.iloc[np.unique(np.concatenate([spaced, *ends]))], scaled)


def _sandwich(estimator: Weights, u: Array, projection: Projection | None, bread: Array) -> Means:
    """Return theta's errors, which are those of the mean of -bread U."""
    if projection is None:
        return estimator.means_of_rows(RowValues(-u @ bread.T))
    k = projection.k.times(-bread.T)
    return estimator.means_of_rows(RowValues(-u @ bread.T - k.in_source.table), k)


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
