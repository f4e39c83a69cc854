"""Where one term is missing, by R's rules.

NumPy forgets a gap: NaN > 0 is False. So gaps are followed through the steps of the term.
Each step passes on the gaps of its operands, unless it is written to deal with them.
"""

import ast
import inspect
import re
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .evaluation import SEALED
from .formula import Formula
from .scope import is_own_function

# A step with one of these words in it has the last say on the gaps that it is given.
_READS_GAPS = re.compile(
    r"\b(is(na|nan|null|finite)|not(na|null)|nan\w*|NA|combine_first|fmax|fmin"
    r"|\w*(fill|[iI]mpute)\w*)\b"
)
# With these, a new NaN means "missing". Elsewhere, as in log(-1), it is an error.
_MARKS_GAPS = re.compile(r"\b(nan|NA|None|where|mask|to_numeric)\b")
_LOOKS_UP = re.compile(r"\b(cut|map|Categorical)\b")  # and finds nothing for some values


@dataclass(frozen=True)
class Term:
    """The steps of one term, read for what they do with gaps."""

    formula: Formula
    code: str

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    @property
    def plain(self) -> bool:
        """Whether it is missing just where one of its columns is, and so need not be run."""
        return not any(
            self._forgives(step) or self._makes_gaps(step) for step in self._steps(self.tree)
        )

    @property
    def looks_up(self) -> bool:
        """Whether it has bins or keys, which may miss a value by accident."""
        words = " ".join(map(self._words, self._steps(self.tree)))
        return bool(_LOOKS_UP.search(words)) and not _MARKS_GAPS.search(words)

    def needs(self, step: ast.expr | None = None) -> set[str]:
        """Return the columns without which it is missing, whatever the others hold."""
        step = step or self.tree
        if isinstance(step, ast.Name):
            return set(self.formula.columns_in(step.id))
        if choice := self._choice(step):
            return self.needs(choice.cases[0][0])
        operands = [] if self._forgives(step) else self._operands(step)
        return set().union(*map(self.needs, operands))

    def gaps(self, values: dict[str, Any], rows: int) -> Array:
        """Mark the rows in which it is missing, given the value of each step."""

        def blank(step: ast.expr) -> Array:
            return _blank(values.get(ast.unparse(step), 0), rows)

        def truth(step: ast.expr) -> Array:
            return pd.Series(values[ast.unparse(step)], range(rows)).to_numpy(bool, na_value=False)

        def gaps(step: ast.expr) -> Array:
            operands = self._operands(step)
            if not operands:  # a column or a constant
                return blank(step)
            if choice := self._choice(step):  # as ifelse(): the branch not taken is not missed
                found = gaps(choice.otherwise) if choice.otherwise else np.ones(rows, bool)
                for condition, when, branch in reversed(choice.cases):
                    found = gaps(condition) | np.where(
                        truth(condition) == when, gaps(branch), found
                    )
                return found
            given = [(operand, gaps(operand)) for operand in operands]
            found = np.any([absent for _, absent in given], axis=0)
            if _is_logical(step):  # NA | TRUE is TRUE, and NA & FALSE is FALSE
                decisive = isinstance(getattr(step, "op", None), ast.BitOr)
                if np.asarray(values[ast.unparse(step)]).dtype.kind in "bO":
                    for operand, absent in given:
                        found &= absent | (truth(operand) != decisive)
            elif _READS_GAPS.search(self._words(step)):  # but not those that NumPy has forgotten
                forgotten = np.any([absent & ~blank(operand) for operand, absent in given], axis=0)
                found &= blank(step) | forgotten
            if self._makes_gaps(step):
                undefined = np.any([blank(operand) & ~absent for operand, absent in given], axis=0)
                found |= blank(step) & ~undefined
            return np.asarray(found)

        return gaps(self.tree)

    def _steps(self, step: ast.expr) -> list[ast.expr]:
        return [
            step,
            *(inner for operand in self._operands(step) for inner in self._steps(operand)),
        ]

    def _operands(self, step: ast.AST) -> list[ast.expr]:
        """Return the parts of a step that come from columns; a method's own column is one."""
        if isinstance(step, SEALED):
            return [ast.Name(alias) for alias in self.formula.columns_in(ast.unparse(step))]
        found = []
        for part in ast.iter_child_nodes(step):
            if not self._has_columns(part) or isinstance(part, ast.Lambda):
                continue
            is_method = isinstance(step, ast.Call) and part is step.func
            if (
                is_method
                or isinstance(part, (ast.List, ast.Tuple))
                or not isinstance(part, ast.expr)
            ):
                found += self._operands(part)
            else:
                found.append(part)
        return found

    def _has_columns(self, node: ast.AST) -> bool:
        return any(getattr(part, "id", "") in self.formula.columns for part in ast.walk(node))

    def _forgives(self, step: ast.expr) -> bool:
        return bool(
            _is_logical(step) or self._choice(step) or _READS_GAPS.search(self._words(step))
        )

    def _makes_gaps(self, step: ast.expr) -> bool:
        words = self._words(step)
        return bool(_MARKS_GAPS.search(words) or _LOOKS_UP.search(words))

    def _words(self, step: ast.expr) -> str:
        """Return the names in a call, beside its operands, and in the user's functions there."""
        if not isinstance(step, (ast.Call, *SEALED)):
            return ""
        text = ast.unparse(step)
        for operand in sorted(map(ast.unparse, self._operands(step)), key=len, reverse=True):
            text = text.replace(operand, "_")
        text = re.sub(r"'[^']{4,}'|\w+=None", "", text)  # labels and defaults say nothing
        for alias, path in re.findall(r"\b(value\d+_)([\w.]*)", text):
            value = self.formula.values[alias][1].get()
            text += " " + type(value).__name__
            for attribute in path.split(".")[1:]:
                value = getattr(value, attribute, None)
            text += " " + " ".join(_names_in(value, set()))
        return text

    def _choice(self, step: ast.expr) -> "_Choice | None":
        if not (isinstance(step, ast.Call) and isinstance(step.func, ast.Attribute)):
            return None
        name, owner = step.func.attr, step.func.value
        given = [*step.args, *(keyword.value for keyword in step.keywords)]
        if not given or not self._has_columns(given[0]) or isinstance(given[0], ast.Lambda):
            return None
        if name in ("where", "mask") and self._has_columns(owner):
            return _Choice([(given[0], name == "where", owner)], given[1] if given[1:] else None)
        if name == "where" and len(given) == 3:
            return _Choice([(given[0], True, given[1])], given[2])
        lists = [part.elts for part in given[:2] if isinstance(part, (ast.List, ast.Tuple))]
        if name == "select" and len(lists) == 2:
            cases = [(condition, True, branch) for condition, branch in zip(*lists, strict=False)]
            return _Choice(cases, given[2] if given[2:] else ast.Constant(0))
        return None


@dataclass(frozen=True)
class _Choice:
    """np.where, np.select, or a column's where or mask."""

    cases: list[tuple[ast.expr, bool, ast.expr]]  # if this condition is so, take this branch
    otherwise: ast.expr | None  # None for a gap


def _is_logical(step: ast.expr) -> bool:
    return isinstance(step, ast.BinOp) and isinstance(step.op, (ast.BitAnd, ast.BitOr))


def _blank(value: Any, rows: int) -> Array:
    """Mark the rows in which a value shows a gap."""
    if pd.api.types.is_scalar(value):
        return np.full(rows, pd.isna(value))
    if isinstance(value, list) or getattr(value, "shape", ())[:1] == (rows,):
        marks = np.asarray(pd.isna(value[:]))
        if len(marks) == rows:
            return np.asarray(marks.reshape(rows, -1).any(axis=1))
    return np.zeros(rows, dtype=bool)


def _names_in(function: Any, seen: set[CodeType]) -> list[str]:
    """Return the names in a function of the user's, and in those of theirs that it calls."""
    function = getattr(function, "func", function)  # of a partial
    code = getattr(function, "__code__", None)
    if code is None or code in seen or not is_own_function(function):
        return [str(getattr(function, "__name__", ""))]
    seen.add(code)
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    names = [name for part in (code, *inner) for name in part.co_names]
    used = [function.__globals__.get(name) for name in names]
    used += inspect.getclosurevars(function).nonlocals.values()
    return names + [name for each in used if callable(each) for name in _names_in(each, seen)]
