"""Single terms of a formula: running them, and refusing those that would mislead."""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from .._errors import LabelShiftError, count, shown
from .columns import Column
from .formula import Formula


def parse_terms(formula: Formula) -> Any:
    power = re.search(r"(?:^|[-+:*(]\s*)(column\d+_)\s*\*\*\s*(\d+)", _outside_calls(formula.right))
    if power:
        name = formula.restore(power[1])
        raise LabelShiftError(
            f"In a formula, {name}^{power[2]} crosses {name} with itself, which changes nothing. "
            f"For a power write I({name}^{power[2]}) or poly({name}, {power[2]})."
        )
    with explained(formula, formula.right, "source"):
        terms = formulaic.Formula(formula.right)
    if not isinstance(terms, formulaic.SimpleFormula):
        raise LabelShiftError(f"The formula {formula.text!r} has parts. Join its terms with '+'.")
    return terms


def evaluate(formula: Formula, code: str, data: pd.DataFrame, role: str, state: Any) -> Any:
    """Run one Python term; `state` keeps what transforms such as scale() learn."""
    names = {**formula.context(), **{alias: data[alias] for alias in formula.columns_in(code)}}
    names["C"] = names["factor"] = partial(_with_levels, formula.restore(code), role)
    with explained(formula, code, role):
        _refuse_logical_sum(formula, code, data)
        values = stateful_eval(code, names, {}, state, None)
    while hasattr(values, "__wrapped__"):
        values = values.__wrapped__
    return values


def as_series(values: Any) -> pd.Series:
    return values if isinstance(values, pd.Series) else pd.Series(values)


@contextmanager
def explained(formula: Formula, code: str, role: str) -> Iterator[None]:
    """Turn whatever formulaic or the user's code raises into an error in the user's names."""
    try:
        with np.errstate(all="ignore"):
            yield
    except LabelShiftError:
        raise
    except Exception as error:
        reason = formula.restore(str(error).split("\n")[0])
        raise LabelShiftError(
            f"Could not compute {formula.restore(code)!r} on the {role}: {reason} "
            "(A name with spaces or symbols goes in backticks.)"
        ) from error


def refuse_recomputed(formula: Formula, state: Any, data: pd.DataFrame, codes: list[str]) -> None:
    """Refuse terms whose value in one row depends on the other rows.

    Computed afresh on the target, x - x.mean() would erase the very shift we look for.
    """

    def values(code: str, rows: pd.DataFrame) -> pd.DataFrame:
        result = evaluate(formula, code, rows.reset_index(drop=True), "source", dict(state))
        return pd.DataFrame(result if isinstance(result, dict) else np.asarray(result))

    for code in codes:
        whole = values(code, data)
        # The rows with the lowest and the highest values share no mean, range or ranks.
        order = np.argsort(data[next(iter(formula.columns_in(code)))].to_numpy(), kind="stable")
        third = min(max(len(order) // 3, 1), 1000)
        for part in order[:third], order[::-1][:third]:
            try:
                same = _agree(values(code, data.iloc[part]), whole.iloc[part])
            except LabelShiftError:
                same = False
            if not same:
                raise LabelShiftError(
                    f"The term {formula.restore(code)} depends on the other rows of its frame, so "
                    "it would mean something else in the target and hide the shift. Use center(), "
                    "scale(), bs() or poly(), which remember the source, or fixed numbers."
                )


def _with_levels(term: str, role: str, values: Any, *_: Any, levels: Any = None, **__: Any) -> Any:
    """Stand in for C(), to see its values in the order of `levels`."""
    if levels is None:
        return values
    known = Column(term, "factor", tuple(levels))
    unlisted = ~as_series(values).isin(known.levels)
    if unlisted.any():
        raise LabelShiftError(
            f"The levels of {term} leave out {shown(as_series(values)[unlisted].iloc[0])}, which "
            f"the {role} has ({count(unlisted.sum())} in all). List it, or drop those rows."
        )
    return known.read(as_series(values), role)


def _refuse_logical_sum(formula: Formula, code: str, data: pd.DataFrame) -> None:
    """Refuse True + True, which is 2 in R and True in NumPy."""

    def logical(node: ast.AST) -> bool:
        is_flag = isinstance(node, ast.Name) and node.id in data and data[node.id].dtype == bool
        return is_flag or isinstance(node, ast.Compare)

    for node in ast.walk(ast.parse(code)):
        is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, (ast.Add, ast.Sub))
        if is_sum and all(map(logical, list(ast.iter_child_nodes(node))[::2])):
            term = formula.restore(ast.unparse(node))
            raise LabelShiftError(
                f"{term} combines true-or-false values, which NumPy does not count as R does. "
                f"Write 1 * {term} to count them, or use | for 'or'."
            )


def _outside_calls(code: str) -> str:
    inner = re.compile(r"\w\((?:[^()]|\([^()]*\))*\)|\{[^{}]*\}")
    while inner.search(code):
        code = inner.sub("_", code)
    return code


def _agree(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    a, b = first.to_numpy(), second.to_numpy()
    if a.shape != b.shape or a.dtype.kind != "f" or b.dtype.kind != "f":
        return bool(np.array_equal(a, b))
    return bool(np.allclose(a, b, rtol=0, atol=1e-9 * np.abs(b).max()))
