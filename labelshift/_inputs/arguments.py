"""Checks of the arguments that a fit's methods take."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, between, shown, suggestion
from .._types import Array
from .floats import widened
from .outcome import Outcome

MAX_ESTIMATES = 5000


def listed(argument: str, values: Any) -> list[Any]:
    """Return a scalar or a sequence as a list that is not empty."""
    if not pd.api.types.is_list_like(values):
        return [_plain(values[()] if isinstance(values, np.ndarray) else values)]
    if getattr(getattr(values, "dtype", None), "kind", "") == "f":
        values = widened(np.asarray(values))
    items = values.tolist() if hasattr(values, "tolist") else list(values)
    if not items:
        raise LabelShiftError(f"{argument} is empty. Give at least one value.")
    return [_plain(item) for item in items]


def _plain(value: Any) -> Any:
    if isinstance(value, np.floating):
        value = widened(np.array([value]))[0]
    return value.item() if isinstance(value, (np.number, np.bool_, np.str_)) else value


def estimated_at(argument: str, values: Any) -> list[Any]:
    """Return the values at which to estimate; their covariance grows with their square."""
    items = listed(argument, values)
    if len(items) > MAX_ESTIMATES:
        raise LabelShiftError(
            f"{argument} has {len(items):,} values, and the limit is {MAX_ESTIMATES:,} at once. "
            "Ask in batches, or on a coarser grid."
        )
    return items


def quantile_levels(outcome: Outcome, q: Any) -> Array:
    _require_ordered(outcome, "quantile")
    return np.array([between("q", p, 0, 1) for p in estimated_at("q", q)]).round(12)


def cdf_points(outcome: Outcome, y: Any) -> tuple[Array, list[Any]]:
    """Return the points as numbers or codes, and as they were given."""
    _require_ordered(outcome, "cdf")
    names = estimated_at("y", y)
    return outcome_values(outcome, names), names


def _require_ordered(outcome: Outcome, method: str) -> None:
    if not outcome.ordered:
        raise LabelShiftError(
            f"{method}() needs an order, and the classes of {outcome.name} have none. Make the "
            "column pd.Categorical(..., categories=[...], ordered=True)."
        )


def outcome_values(outcome: Outcome, values: list[Any]) -> Array:
    """Return values of the outcome as numbers, or as the codes of their classes."""
    if not outcome.levels:
        return np.array([between("y", value, -np.inf) for value in values])
    for value in values:
        if not pd.api.types.is_scalar(value) or pd.isna(value) or value not in outcome.levels:
            raise LabelShiftError(
                f"{shown(value)} is not a class of {outcome.name}."
                f"{suggestion(value, outcome.levels)}"
            )
    return np.array([outcome.levels.index(value) for value in values], dtype=float)


def start_and_names(start: Any, names: Sequence[str] | None) -> tuple[Array, list[Any]]:
    theta = np.array([between("start", value, -np.inf) for value in listed("start", start)])
    labels = [f"theta{j}" for j in range(len(theta))] if names is None else listed("names", names)
    if len(set(map(str, labels))) != len(labels) or len(labels) != len(theta):
        raise LabelShiftError(
            f"names must hold {len(theta)} different names, one for each entry of start, "
            f"not {shown(labels)}."
        )
    return theta, labels
