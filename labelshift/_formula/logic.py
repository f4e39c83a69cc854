"""Conditions on columns, read as R and `DataFrame.query` read them.

Python takes `age > 40 & urban` for `age > (40 & urban)`, and cannot apply `and`, `or`, `not`, `in`
or `0 < x < 1` to a column. `with_row_logic` rewrites the code once, as the formula is read.
`OPERATORS` then stand in for Python's own when that code runs.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from .._errors import shown

# These have variables of their own, so the code in them is plain Python, and counts as one step.
SEALED = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)

_TEXT_OR_SYMBOL = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[&|]""")

# Each word is as long as its padded symbol, so a position means the same in both spellings.
_AS_WORDS = {"&": " and ", "|": " or "}
_AS_SYMBOLS = {"&": "  &  ", "|": "  | "}


# Rewriting the code


def with_row_logic(code: str, columns: Collection[str], lists: Collection[str]) -> str:
    """Return a Python expression in which comparisons bind more tightly than & and |.

    `age > 40 & urban` and `age > 40 and urban` both become `(age > 40) & urban`, and `0 < x < 1`
    becomes `(0 < x) & (x < 1)`. Code that needs no change, or is no Python, comes back as it is.
    `columns` and `lists` are the names that stand for such things.
    """
    in_words = _TEXT_OR_SYMBOL.sub(lambda found: _AS_WORDS.get(found[0], found[0]), code)
    in_symbols = _TEXT_OR_SYMBOL.sub(lambda found: _AS_SYMBOLS.get(found[0], found[0]), code)
    try:
        tree = _RowLogic(in_symbols, columns, lists).visit(ast.parse(in_words, mode="eval"))
    except SyntaxError:
        return code
    try:
        unchanged = ast.dump(tree) == ast.dump(ast.parse(code, mode="eval"))
    except SyntaxError:  # `a & not b` is Python only once & is a word
        unchanged = False
    return code if unchanged else ast.unparse(tree)


class _RowLogic(ast.NodeTransformer):
    """Turns `and`, `or` and chained comparisons of columns into & and |."""

    def __init__(self, written: str, columns: Collection[str], lists: Collection[str]) -> None:
        self.written, self.columns, self.lists = written, columns, lists

    def visit(self, node: ast.AST) -> Any:
        on_columns = any(getattr(part, "id", "") in self.columns for part in ast.walk(node))
        if isinstance(node, SEALED) or (isinstance(node, ast.BoolOp) and not on_columns):
            # Such as `re.I | re.M` or `limit or 0`, which keep Python's meaning.
            return ast.parse(f"({ast.get_source_segment(self.written, node)})", mode="eval").body
        self.generic_visit(node)
        if isinstance(node, ast.BoolOp):
            return _joined(node.values, ast.BitAnd if isinstance(node.op, ast.And) else ast.BitOr)
        if isinstance(node, ast.Compare) and on_columns:
            lefts = [node.left, *node.comparators[:-1]]
            links = map(self._comparison, lefts, node.ops, node.comparators)
            return _joined(list(links), ast.BitAnd)
        return node

    def _comparison(self, left: ast.expr, relation: ast.cmpop, right: ast.expr) -> ast.expr:
        """To equal a list is to be in it, as in `DataFrame.query`."""
        with_list = any(
            isinstance(side, ast.List) or getattr(side, "id", "") in self.lists
            for side in (left, right)
        )
        if with_list and isinstance(relation, (ast.Eq, ast.NotEq)):
            relation = ast.In() if isinstance(relation, ast.Eq) else ast.NotIn()
        return ast.Compare(left, [relation], [right])


def _joined(operands: list[ast.expr], symbol: type[ast.operator]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, symbol(), right), operands)


# The operators, row by row. Missing values count as false here, and `absence.py` follows them.


def _truth(values: Any) -> Any:
    """Return booleans for booleans, and for zeros and ones. Any other value is refused."""
    cells = np.asarray(values)
    if cells.dtype == bool:
        return values
    cells = np.where(pd.isna(cells), False, cells.astype(object))
    other = (cells != 0) & (cells != 1)
    if other.any():
        raise ValueError(
            f"&, |, ~, and, or and not take values that are true or false, not "
            f"{shown(cells[other][0])}. Write a comparison on each side, as in (x > 0) & (k != 0)."
        )
    return pd.Series(cells == 1, values.index) if isinstance(values, pd.Series) else cells == 1


def _bitwise(operation: Callable[..., Any], *operands: Any) -> Any:
    """Apply &, | or ~. Columns are read as floats, so integers were made for their bits."""
    if all(np.asarray(operand).dtype.kind in "iu" for operand in operands):
        return operation(*operands)
    return operation(*map(_truth, operands))


def _not(values: Any) -> Any:
    return np.logical_not(_truth(values))


def _is_in(values: Any, options: Any) -> Any:
    """Mark the rows whose value is among the options. The column may stand on either side."""
    if not hasattr(values, "dtype"):
        values, options = options, values
    options = list(options) if pd.api.types.is_list_like(options) else [options]
    return pd.Series(values[:]).isin(options)


def _is_not_in(values: Any, options: Any) -> Any:
    return ~_is_in(values, options)


OPERATORS: dict[str, Callable[..., Any]] = {
    "_BitAnd": partial(_bitwise, operator.and_),
    "_BitOr": partial(_bitwise, operator.or_),
    "_Invert": partial(_bitwise, operator.invert),
    "_Not": _not,
    "_In": _is_in,
    "_NotIn": _is_not_in,
}


def as_operator_call(node: ast.expr) -> ast.expr:
    """Return `a & b` as `_BitAnd(a, b)`, and so for all the `OPERATORS`. Other nodes stay."""
    symbol: ast.AST
    if isinstance(node, ast.BinOp):
        symbol, operands = node.op, [node.left, node.right]
    elif isinstance(node, ast.UnaryOp):
        symbol, operands = node.op, [node.operand]
    elif isinstance(node, ast.Compare):
        symbol, operands = node.ops[0], [node.left, *node.comparators]
    else:
        return node
    name = f"_{type(symbol).__name__}"
    return ast.Call(ast.Name(name, ast.Load()), operands, []) if name in OPERATORS else node
