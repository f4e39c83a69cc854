"""The right side of a formula as a matrix, with the source's encoding kept for the target."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count, shown
from .._types import Array
from . import columns
from .columns import Column
from .formula import Formula
from .frames import require_columns
from .terms import as_series, evaluate, explained, parse_terms, refuse_recomputed

MAX_COLUMNS = 1000
MAX_ENTRIES = 500_000_000  # of one design matrix: 4 GB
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
        _refuse_large(len(frame), len(self.spec.column_names), role)
        data = read(self.columns, frame, role)
        for code, factor in self.computed_factors.items():
            state = dict(self.spec.transform_state)
            factor.codes(as_series(evaluate(self.formula, code, data, role, state)), role)
        with explained(self.formula, self.formula.right, role):
            matrix = self.spec.get_model_matrix(data, context=self.formula.context())
        return self._rows(frame, data, matrix, role)

    def _rows(self, frame: pd.DataFrame, data: pd.DataFrame, matrix: Any, role: str) -> Rows:
        with explained(self.formula, self.formula.right, role):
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
    _refuse_large(len(source), _count_columns(formula, terms, widths), "source")

    with explained(formula, formula.right, "source"):
        matrix = formulaic.model_matrix(
            terms, data, context=formula.context(), output="numpy", na_action="ignore"
        )
    design = Design(formula, kinds, computed, matrix.model_spec)
    rows = design._rows(source, data, matrix, "source")
    refuse_recomputed(formula, design.spec.transform_state, data, sorted(factors - set(kinds)))
    return design, rows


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


def _width(values: Any) -> int:
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])


def _count_columns(formula: Formula, terms: Any, widths: dict[str, int]) -> int:
    sizes = {str(t): math.prod(widths.get(f.expr, 1) for f in t.factors) for t in terms}
    if sum(sizes.values()) > MAX_COLUMNS + 1:
        widest = max(sizes, key=lambda term: sizes[term])
        raise LabelShiftError(
            f"The formula makes about {sum(sizes.values()):,} design columns, and the limit is "
            f"{MAX_COLUMNS:,}; {formula.restore(widest)} makes {sizes[widest]:,}. Merge levels, "
            "drop terms, or use a model's score as the covariate."
        )
    return sum(sizes.values())


def _refuse_large(rows: int, width: int, role: str) -> None:
    if rows * width > MAX_ENTRIES:
        raise LabelShiftError(
            f"The {role} has {count(rows)} by {width:,} design columns, and the limit in memory is "
            f"{MAX_ENTRIES:,} entries. Sample the source, or pass the target as a Dask frame "
            "with smaller partitions."
        )
