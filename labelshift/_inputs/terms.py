"""The terms of a formula: finding them, and refusing those that would mislead."""

import re
from contextlib import suppress
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from .._errors import LabelShiftError
from .evaluation import State, evaluate, explained
from .formula import Formula
from .gaps import Term

_POWER = re.compile(r"(?:^|[-+:*(]\s*)(column\d+_)\s*(?:\*\*|\^)\s*(\d+)")


def parse_terms(formula: Formula) -> Any:
    if power := _POWER.search(_outside_calls(formula.right)):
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


def factors(terms: Any) -> list[Any]:
    """Return the columns and the pieces of Python code that the terms multiply together."""
    return [f for term in terms for f in term.factors if f.eval_method.value != "literal"]


def right_codes(formula: Formula) -> list[str]:
    terms = parse_terms(formula) if formula.right else []
    return sorted({factor.expr for factor in factors(terms)})


def refuse_recomputed(formula: Formula, state: State, data: pd.DataFrame, code: str) -> None:
    """Refuse a term whose value in one row depends on the other rows.

    Computed afresh on the target, x - x.mean() would erase the very shift we look for.
    """

    def values(rows: pd.DataFrame) -> pd.DataFrame:
        result = evaluate(formula, code, rows.reset_index(drop=True), "source", dict(state))
        return pd.DataFrame(dict(result) if isinstance(result, dict) else np.asarray(result))

    def agrees(rows: pd.DataFrame, whole: pd.DataFrame, part: Any) -> bool:
        try:
            return _agree(values(rows.iloc[part]), whole.iloc[part])
        except LabelShiftError:
            return False

    # The rows with the lowest and the highest values share no mean, range or ranks.
    data = data[list(formula.columns_in(code))]
    order = data.iloc[:, 0].sort_values().index.to_numpy()
    third = min(max(len(order) // 3, 1), 1000)
    trials = [(data, values(data))]
    term = Term(formula, code)
    if term.own_steps or not term.plain:  # x.fillna(x.mean()) shows only where there are gaps
        holed = _with_gaps(data, order)
        with suppress(LabelShiftError):
            trials.append((holed, values(holed)))
    for rows, whole in trials:
        if not (agrees(rows, whole, order[:third]) and agrees(rows, whole, order[::-1][:third])):
            raise LabelShiftError(
                f"The term {formula.restore(code)} depends on the other rows of its frame, so "
                "it would mean something else in the target and hide the shift. Use center(), "
                "scale(), bs() or poly(), which remember the source, or fixed numbers."
            )


def _with_gaps(data: pd.DataFrame, order: Any) -> pd.DataFrame:
    """Blank every fifth value along `order`, in other rows for each column."""
    place = np.argsort(order)
    return pd.DataFrame({name: data[name].mask(place % 5 == j % 5) for j, name in enumerate(data)})


def _outside_calls(code: str) -> str:
    inner = re.compile(r"\w\((?:[^()]|\([^()]*\))*\)|\{[^{}]*\}")
    while inner.search(code):
        code = inner.sub("_", code)
    return code


def _agree(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    a, b = first.to_numpy(), second.to_numpy()
    if a.shape != b.shape or not np.array_equal(pd.isna(a), pd.isna(b)):
        return False
    a, b = a[~pd.isna(a)], b[~pd.isna(b)]
    if a.dtype.kind != "f" or b.dtype.kind != "f":
        return bool(np.array_equal(a, b))
    return bool(np.allclose(a, b, rtol=0, atol=1e-9 * np.abs(b[np.isfinite(b)]).max(initial=0)))
