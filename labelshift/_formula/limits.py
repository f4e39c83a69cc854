"""Formulas that would be slow even to expand, refused before that work starts.

`encoding.py` counts the model matrix's columns exactly, once each term has been computed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator

from .._errors import LabelShiftError
from .names import FUNCTIONS

MAX_COLUMNS = 1000
MAX_TERMS = 10 * MAX_COLUMNS  # of one product, some of which may be repeats or be taken away

# The arguments that follow x in each basis. Any of them sets a floor under its number of columns.
_SIZES = {
    "bs": ("df", "knots", "degree"),
    "cc": ("df", "knots"),
    "cr": ("df", "knots"),
    "poly": ("degree",),
}


def refuse_wide_basis(
    name: str, function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]
) -> None:
    """Refuse a call such as bs(x, df=5000) by its arguments. `name` is how the user wrote it."""
    names = next((names for basis, names in _SIZES.items() if function is FUNCTIONS[basis]), ())
    given = dict(zip(names, args[1:], strict=False)) | keywords
    for argument in names:
        size = given.get(argument, 0)
        size = np.size(size) if argument == "knots" else size
        if isinstance(size, (int, np.integer)) and size > MAX_COLUMNS + 1:
            raise LabelShiftError(
                f"{name} makes about {size:,} model-matrix columns, and the limit is "
                f"{MAX_COLUMNS:,}. Give it a smaller basis."
            )


class _CountingResolver(DefaultOperatorResolver):  # type: ignore[misc]
    """formulaic's operators. Those that multiply terms first count what they would make."""

    @property
    def operators(self) -> list[Operator]:
        operators = list(super().operators)
        for operator in operators:
            if operator.symbol in (":", "*", "**", "^"):
                operator.to_terms = partial(_counted, operator.symbol, operator.to_terms)
        return operators


def _counted(symbol: str, to_terms: Callable[..., Any], left: Any, right: Any, **rest: Any) -> Any:
    if symbol == ":":
        terms = len(left) * len(right)
    elif symbol == "*":
        terms = len(left) * len(right) + len(left) + len(right)
    else:
        power = str(next(iter(right), ""))
        order = min(int(power), len(left)) if power.isdecimal() else 0  # formulaic refuses others
        terms = sum(math.comb(len(left), k) for k in range(1, order + 1))
    if terms > MAX_TERMS:
        raise LabelShiftError(
            f"A '{symbol}' in the formula makes about {terms:,} terms, and the limit is "
            f"{MAX_COLUMNS:,} model-matrix columns. Cross fewer terms, or let a learner find the "
            "interactions."
        )
    return to_terms(left, right, **rest)


PARSER = DefaultFormulaParser(operator_resolver=_CountingResolver())
