"""Where one term is missing, by R's rules.

NumPy forgets a gap: NaN > 0 is False. So gaps are followed through the steps of the term.
Each step passes on the gaps of its operands, unless it is written to deal with them.
"""

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from . import routines
from .evaluation import SEALED
from .formula import Formula

# A step that uses one of these routines has the last say on the gaps that it is given.
_READS_GAPS = {
    *("isna", "isnan", "isnull", "isfinite", "notna", "notnull", "combine_first", "fmax", "fmin"),
    *("fillna", "ffill", "bfill", "filled", "fill_value=", "na_value="),
    *("SimpleImputer", "KNNImputer", "IterativeImputer"),
    *(name for name in dir(np) if name.startswith("nan")),
}
# With these, a new NaN means "missing". Elsewhere, as in log(-1), it is an error.
_MARKS_GAPS = {"nan", "None", "where", "mask", "to_numeric"}
_LOOKS_UP = {"cut", "map", "Categorical"}  # and finds nothing for some values


@dataclass(frozen=True)
class Term:
    """The steps of one term, read for what they do with gaps."""

    formula: Formula
    code: str
    fillers: frozenset[str] = frozenset()  # those of `own_steps` that were seen to fill gaps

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
        used = set().union(*map(self._routines, self._steps(self.tree)))
        return bool(used & _LOOKS_UP) and not used & _MARKS_GAPS

    @property
    def own_steps(self) -> list[str]:
        """The steps that run code of the user's own."""
        steps = self._steps(self.tree)
        return [ast.unparse(step) for step in steps if routines.OWN_CODE in self._routines(step)]

    def fills(self, step: str) -> bool:
        """Say whether one of `own_steps` has the last say on the gaps that it is given."""
        return self._reads_gaps(ast.parse(step, mode="eval").body)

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
            elif self._reads_gaps(step):  # but not those that NumPy has forgotten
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
        return bool(_is_logical(step) or self._choice(step) or self._reads_gaps(step))

    def _reads_gaps(self, step: ast.expr) -> bool:
        return ast.unparse(step) in self.fillers or bool(self._routines(step) & _READS_GAPS)

    def _makes_gaps(self, step: ast.expr) -> bool:
        return bool(self._routines(step) & (_MARKS_GAPS | _LOOKS_UP))

    def _routines(self, step: ast.expr) -> set[str]:
        """Return those that a call uses, beside its operands, and in the user's functions there."""
        if not isinstance(step, (ast.Call, *SEALED)):
            return set()
        operands, scope = self._operands(step), self.formula.context()

        def parts(node: ast.AST) -> Iterator[ast.AST]:
            yield node
            for part in ast.iter_child_nodes(node):
                is_default = isinstance(part, ast.keyword) and ast.unparse(part.value) == "None"
                if part not in operands and not is_default:
                    yield from parts(part)

        return set().union(*(routines.in_formula(part, scope) for part in parts(step)))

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
