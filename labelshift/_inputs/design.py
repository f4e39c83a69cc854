"""The right side of a formula as a matrix, with the source's encoding kept for the target."""

import ast
import math
import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from .._errors import LabelShiftError, count, shown
from .._types import Array
from . import columns
from .columns import Column
from .formula import Formula
from .frames import require_columns

MAX_COLUMNS = 1000
_FACTOR = re.compile(r"\b(?:C|factor)\(\s*(column\d+_)\s*[,)]")


@dataclass(frozen=True)
class Rows:
    """Complete rows of one frame: as given, column by column, and as a design matrix."""

    frame: pd.DataFrame
    columns: dict[Hashable, Array]  # numbers, or a factor's codes
    matrix: Array

    def __len__(self) -> int:
        return len(self.matrix)

    def with_columns(self, added: list[Column], role: str) -> "Rows":
        more = {c.name: _plain(c, pd.Series(c.read(self.frame[c.name], role))) for c in added}
        return Rows(self.frame, {**self.columns, **more}, self.matrix)

    def __getitem__(self, part: slice) -> "Rows":
        parts = {name: values[part] for name, values in self.columns.items()}
        return Rows(self.frame.iloc[part], parts, self.matrix[part])


@dataclass(frozen=True)
class Design:
    """The source's encoding of the covariates."""

    formula: Formula
    columns: dict[str, Column]
    computed_factors: dict[str, Column]  # such as C(x > 3), by their code
    spec: formulaic.ModelSpec

    @property
    def names(self) -> list[str]:
        whole = re.compile(r"(?<=\d)\.0\]")  # numbers are read as floats: [T.2.0] is [T.2]
        return [self.formula.restore(whole.sub("]", name)) for name in self.spec.column_names]

    @property
    def covariates(self) -> list[Hashable]:
        return [column.name for column in self.columns.values()]

    def encode(self, frame: pd.DataFrame, role: str) -> Rows:
        data = read(self.columns, frame, role)
        for code, factor in self.computed_factors.items():
            state = dict(self.spec.transform_state)
            factor.codes(as_series(evaluate(self.formula, code, data, role, state)), role)
        with _explained(self.formula, self.formula.right, role):
            matrix = self.spec.get_model_matrix(data, context=self.formula.context())
        return self._rows(frame, data, matrix, role)

    def _rows(self, frame: pd.DataFrame, data: pd.DataFrame, matrix: Any, role: str) -> Rows:
        with _explained(self.formula, self.formula.right, role):
            matrix = np.asarray(matrix, dtype=float)
        if matrix.size and not max(matrix.max(), -matrix.min()) < columns.LARGEST:
            for name, values in zip(self.names, matrix.T, strict=True):
                columns.require_finite(values, f"The term {name} of the {role}")
        plain = {column.name: _plain(column, data[a]) for a, column in self.columns.items()}
        return Rows(frame, plain, matrix)


def _plain(column: Column, values: pd.Series) -> Array:
    return np.asarray(values.cat.codes if column.levels else values)


def learn(formula: Formula, source: pd.DataFrame, keep_order: bool = False) -> tuple[Design, Rows]:
    """Learn the encoding on complete source rows, and return them encoded."""
    terms = parse_terms(formula)
    factors = {f.expr for term in terms for f in term.factors if f.eval_method.value != "literal"}
    kinds = learn_columns(formula, " ".join(sorted(factors)), source, keep_order)
    data = read(kinds, source, "source")

    widths, computed = {}, {}
    for code in sorted(factors):
        if not formula.columns_in(code):
            raise LabelShiftError(
                f"The term {formula.restore(code)} uses no column of the source. Check its names."
            )
        column = kinds.get(code)
        values = None if column else evaluate(formula, code, data, "source", {})
        if values is not None and not isinstance(values, dict) and np.ndim(values) == 1:
            declared = code.startswith(("C(", "factor("))
            column = columns.learn(as_series(values), formula.restore(code), declared, True)
            if column.kind == "factor":
                computed[code] = column
        if column and column.kind == "date":
            raise LabelShiftError(
                f"Column {shown(column.name)} of the source holds dates or times "
                f"({count(len(data))}). Turn them into a number, such as days since a start."
            )
        widths[code] = max(len(column.levels) - 1, 1) if column else _width(values)
    _refuse_wide(formula, terms, widths)

    with _explained(formula, formula.right, "source"):
        matrix = formulaic.model_matrix(
            terms, data, context=formula.context(), output="numpy", na_action="ignore"
        )
    design = Design(formula, kinds, computed, matrix.model_spec)
    rows = design._rows(source, data, matrix, "source")
    _refuse_recomputed(design, data, sorted(factors - set(kinds)))
    return design, rows


def parse_terms(formula: Formula) -> Any:
    power = re.search(r"(?:^|[-+:*(]\s*)(column\d+_)\s*\*\*\s*(\d+)", _outside_calls(formula.right))
    if power:
        name = formula.restore(power[1])
        raise LabelShiftError(
            f"In a formula, {name}^{power[2]} crosses {name} with itself, which changes nothing. "
            f"For a power write I({name}^{power[2]}) or poly({name}, {power[2]})."
        )
    with _explained(formula, formula.right, "source"):
        terms = formulaic.Formula(formula.right)
    if not isinstance(terms, formulaic.SimpleFormula):
        raise LabelShiftError(f"The formula {formula.text!r} has parts. Join its terms with '+'.")
    return terms


def learn_columns(
    formula: Formula, code: str, source: pd.DataFrame, keep_order: bool
) -> dict[str, Column]:
    """Learn the kinds of the columns that `code` uses, in the formula's order."""
    used = formula.columns_in(code)
    require_columns(source, used.values(), "source")
    declared = _FACTOR.findall(code)
    computed_with = _FACTOR.sub("", code)  # in C(g) + g:x or I(g**2), g stays what it is
    return {
        alias: columns.learn(
            source[name], name, alias in declared and alias not in computed_with, keep_order
        )
        for alias, name in formula.columns.items()
        if alias in used
    }


def read(kinds: dict[str, Column], frame: pd.DataFrame, role: str) -> pd.DataFrame:
    """Return the columns under their aliases, in plain types and with a plain index."""
    require_columns(frame, [column.name for column in kinds.values()], role)
    data = {alias: column.read(frame[column.name], role) for alias, column in kinds.items()}
    return pd.DataFrame(data, index=pd.RangeIndex(len(frame)), copy=False)


def evaluate(formula: Formula, code: str, data: pd.DataFrame, role: str, state: Any) -> Any:
    """Run one Python term; `state` keeps what transforms such as scale() learn."""
    names = {**formula.context(), **{alias: data[alias] for alias in formula.columns_in(code)}}
    names["C"] = names["factor"] = partial(_with_levels, formula.restore(code), role)
    with _explained(formula, code, role):
        _refuse_logical_sum(formula, code, data)
        values = stateful_eval(code, names, {}, state, None)
    while hasattr(values, "__wrapped__"):
        values = values.__wrapped__
    return values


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


def as_series(values: Any) -> pd.Series:
    return values if isinstance(values, pd.Series) else pd.Series(values)


def _outside_calls(code: str) -> str:
    inner = re.compile(r"\w\((?:[^()]|\([^()]*\))*\)|\{[^{}]*\}")
    while inner.search(code):
        code = inner.sub("_", code)
    return code


def _width(values: Any) -> int:
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])


@contextmanager
def _explained(formula: Formula, code: str, role: str) -> Iterator[None]:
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


def _refuse_wide(formula: Formula, terms: Any, widths: dict[str, int]) -> None:
    sizes = {str(t): math.prod(widths.get(f.expr, 1) for f in t.factors) for t in terms}
    if sum(sizes.values()) > MAX_COLUMNS + 1:
        widest = max(sizes, key=lambda term: sizes[term])
        raise LabelShiftError(
            f"The formula makes about {sum(sizes.values()):,} design columns, and the limit is "
            f"{MAX_COLUMNS:,}; {formula.restore(widest)} makes {sizes[widest]:,}. Merge levels, "
            "drop terms, or use a model's score as the covariate."
        )


def _refuse_recomputed(design: Design, data: pd.DataFrame, codes: list[str]) -> None:
    """Refuse terms whose value in one row depends on the other rows.

    Computed afresh on the target, x - x.mean() would erase the very shift we look for.
    """
    formula, state = design.formula, design.spec.transform_state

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


def _agree(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    a, b = first.to_numpy(), second.to_numpy()
    if a.shape != b.shape or a.dtype.kind != "f" or b.dtype.kind != "f":
        return bool(np.array_equal(a, b))
    return bool(np.allclose(a, b, rtol=0, atol=1e-9 * np.abs(b).max()))
