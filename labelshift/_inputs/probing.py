"""Trying the user's own code on a missing value, to see what it does with one."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from .._errors import LabelShiftError
from .._types import Array
from . import columns, design, frames
from .evaluation import evaluate
from .formula import Formula

# It returns a missing value; or a value of its own for one; or, as NaN > 0 does, the same as
# for a whole range of values.
Conduct = Literal["passes", "fills", "forgets"]

ROWS = 10  # of the source, which supply the other columns
VALUES = 100  # of the column, spread over its range
FAR = [-np.inf, -1e9, 1e9, np.inf]  # two on each side, where any comparison has settled


def conduct(formula: Formula, code: str, source: pd.DataFrame) -> Conduct:
    """Say what one step does with a missing value. If it forgets in any column, it forgets."""
    used = formula.columns_in(code)
    source = source[list(used.values())]
    source = source[frames.complete(frames.gaps(source, list(used.values())))]
    try:
        kinds = {
            alias: columns.learn(source[name], name, False, False, name in formula.raw)
            for alias, name in used.items()
        }
        data = design.read(kinds, source, "source")
    except LabelShiftError:  # the reading of the source will say so, if it is in a row that is used
        return "passes"
    found = [_in_column(formula, code, data, alias) for alias in used if len(data)]
    return "forgets" if "forgets" in found else "fills" if "fills" in found else "passes"


def _in_column(formula: Formula, code: str, data: pd.DataFrame, alias: str) -> Conduct:
    rows = data.iloc[_spread(len(data), ROWS)].reset_index(drop=True)
    blanked = rows[alias].astype("boolean") if rows[alias].dtype == bool else rows[alias]
    at_missing = _result(formula, code, rows.assign(**{alias: blanked.mask(rows.index >= 0)}))
    if at_missing is None or pd.isna(at_missing).any(axis=1).all():
        return "passes"
    if data[alias].dtype != float:  # a label or a flag has no range to tell the two apart by
        return "forgets"
    seen = np.unique(data[alias])
    tried = np.union1d(seen[_spread(len(seen), VALUES)], FAR)
    copies = pd.concat([rows] * len(tried), ignore_index=True)
    at_tried = _result(formula, code, copies.assign(**{alias: np.repeat(tried, len(rows))}))
    if at_tried is None or at_tried.size != len(tried) * at_missing.size:
        return "forgets"
    # Filling with a number makes a missing value like that one number, and no other.
    alike = at_tried.astype(str).reshape(len(tried), -1) == at_missing.astype(str).ravel()
    return "forgets" if alike.all(axis=1).sum() > 1 else "fills"


def _spread(length: int, most: int) -> Array:
    return np.linspace(0, length - 1, min(length, most)).astype(int)


def _result(formula: Formula, code: str, rows: pd.DataFrame) -> Any:
    """Return a line for each row, or None if the code cannot take these values."""
    try:
        values = evaluate(formula, code, rows, "source", {})
        table = pd.DataFrame(dict(values) if isinstance(values, dict) else np.asarray(values))
    except (ValueError, TypeError):
        return None
    return table.map(_comparable).to_numpy(object) if len(table) == len(rows) else None


def _comparable(value: Any) -> Any:
    """Make 0, -0.0 and False one value."""
    return float(value) + 0.0 if isinstance(value, (int, float, np.number, np.bool_)) else value
