"""Groups that have an order: where each lies on a line, and the slope along it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import Doubt, LabelShiftError, shown, warn
from .._estimands.inference import Inference
from .._hypotheses.combine import titled
from .._hypotheses.names import printed
from .._hypotheses.parse import Restrictions
from .._hypotheses.test import contrast
from .._types import Array

NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")  # as pandas infers them
PERIODS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "h": "hour", "min": "minute"}
DAY = pd.Timedelta(days=1)
NAMED = 5  # groups in one warning

NOTE = (
    "The slope is that of least squares through the groups' values, each with equal weight. Its "
    "interval is for these groups, and does not count their scatter about the line as error."
)


class Line(NamedTuple):
    positions: Array  # of each key; only their differences mean anything
    unit: str  # follows "per"


def on_a_line(keys: pd.Index) -> Line | None:
    """Return where each key lies, or None if the keys have no order, as text and tuples have none.

    Ordered categories are a step apart, used or not. An interval lies at its middle.
    """
    if isinstance(keys, pd.MultiIndex):
        return None
    name, categorical = keys.name, isinstance(keys, pd.CategoricalIndex)
    if categorical and keys.ordered:
        return Line(keys.codes.astype(float), f"step of {name}")
    keys = pd.Index(keys.tolist(), name=name, tupleize_cols=False)  # objects may be of one type
    kind = keys.inferred_type
    if isinstance(keys, pd.IntervalIndex):
        steps = Line(pd.factorize(keys, sort=True)[0].astype(float), f"step of {name}")
        return on_a_line(keys.mid.rename(name)) or steps  # an open-ended one has no middle
    if isinstance(keys, pd.PeriodIndex):
        unit = PERIODS.get(keys.freq.rule_code.split("-")[0].removesuffix("E"))
        return Line(keys.asi8.astype(float), unit) if unit else on_a_line(keys.start_time)
    if kind in ("datetime64", "datetime", "date", "timedelta64", "timedelta"):
        times = pd.to_timedelta(keys) if "delta" in kind else pd.to_datetime(keys, utc=True)
        return Line(np.asarray((times - times.min()) / DAY), "day")
    if kind in NUMBERS and not categorical:  # numbers that were made categories are only labels
        numbers = keys.to_numpy(dtype=float)
        return Line(numbers, f"unit of {name}") if np.isfinite(numbers).all() else None
    return None


def ordered_keys(keys: pd.Index) -> dict[int, Line]:
    """Return the line of each key that has an order, by its position among the keys."""
    return {j: line for j in range(keys.nlevels) if (line := on_a_line(keys.get_level_values(j)))}


def slopes(inference: Inference, keys: pd.Index) -> Inference:
    """Estimate the slope over the groups of each class, within each level of any other keys."""
    line, series = _series(inference, keys)
    positions = np.repeat(line.positions, len(inference.names) // len(keys))
    absent, lines, names, short = np.isnan(inference.values), [], [], []
    for name, members in series.items():
        rows = [row for row in members if not absent[row]]
        if len(set(positions[rows])) < 2:
            short.append(name)
            continue
        centred, weights = positions[rows] - positions[rows].mean(), np.zeros(len(absent))
        weights[rows] = centred / (centred @ centred)
        lines.append(weights)
        names.append(f"{printed(name)}: " * bool(name) + f"slope per {line.unit}")
    if not lines:
        raise LabelShiftError(
            "trend() needs estimates for two groups at different places in the order, and there "
            "are fewer. check() says why a group has none. Group the target in another way."
        )

    causes = []
    if left_out := keys[absent.reshape(len(keys), -1).any(axis=1)].tolist():
        causes.append(f"The trend leaves out the groups with no estimate: {_listed(left_out)}.")
    if short:
        causes.append(f"There is no slope for {_listed(short)}: it takes two groups.")
    warn(causes)
    found = contrast(inference, Restrictions.linear(np.array(lines), names))
    doubts = (*found.doubts, *(Doubt("trend", cause) for cause in causes))
    return replace(found, title=titled("Trend in", inference), doubts=doubts, notes=(NOTE,))


def _series(inference: Inference, keys: pd.Index) -> tuple[Line, dict[tuple[Any, ...], list[int]]]:
    """Return the one key that has an order, and the rows whose names differ in nothing else."""
    lines = ordered_keys(keys)
    if not lines:
        raise LabelShiftError(
            f"trend() needs groups with an order, and those of {_listed(list(keys.names))}, such "
            f"as {shown(printed(keys[0]))}, have none. Make the column finite numbers, dates, or "
            "pd.Categorical(..., categories=[...], ordered=True). pairwise() needs no order."
        )
    if len(lines) > 1:
        raise LabelShiftError(
            f"trend() needs one key with an order, and {_listed([keys.names[j] for j in lines])} "
            "each have one. Join them into one column, such as a date. Or make all but one text, "
            "with astype(str), for a slope within each of their levels."
        )
    ((along, line),) = lines.items()
    series: dict[tuple[Any, ...], list[int]] = {}
    for row, name in enumerate(inference.names):
        rest = name[:along] + name[along + 1 :] if len(inference.index_names) > 1 else ()
        series.setdefault(rest, []).append(row)
    return line, series


def _listed(names: list[Any]) -> str:
    more = f" and {len(names) - NAMED:,} more" if len(names) > NAMED else ""
    return ", ".join(map(printed, names[:NAMED])) + more
