"""`missing="keep"`: a missing value gets its column's mean in the source, and an indicator.

The result is a function of what was observed, and so is a covariate like any other. Nothing
is imputed in earnest: a poor filling costs precision, not validity.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._sampling.design import Amounts
from .._sampling.sums import weighted_quantiles
from .._types import Array
from . import frames
from .columns import Column
from .names import Formula
from .terms import factors

FEW_MISSING = 5  # an indicator of fewer source rows would fit their noise


@dataclass(frozen=True)
class Filling:
    """What the source has taught about the missing values of a model matrix."""

    codes: list[list[str]]  # what each term multiplies together
    term_of: Array  # each model-matrix column's term
    means: Array  # of each model-matrix column, where it is not missing
    learnt: Array  # marks the terms that have missing values in the source
    averaging: Array  # terms by indicators: terms that are missing in the same rows share one
    names: list[str]  # of the indicators
    typical: dict[Hashable, pd.Series]  # one value of each of the frame's columns, in its type
    patchy: frozenset[Hashable]  # the frame's columns that have missing values in the source

    def missing_at(self, absent: dict[str, Array], rows: int) -> Array:
        return _by_term(self.codes, absent, rows)

    def filled(self, matrix: Array, missing_at: Array) -> Array:
        """Return the matrix filled in, with the indicators after its columns."""
        filled = np.where(missing_at[:, self.term_of], self.means, matrix)
        return np.column_stack([filled, missing_at @ self.averaging])

    def emptied(self, filled: Array, missing_at: Array) -> Array:
        """Undo `filled`, but for the terms that are never missing in the source."""
        empty = (missing_at & self.learnt)[:, self.term_of]
        return np.where(empty, np.nan, filled[:, : len(self.term_of)])

    def indicators_of(self, columns: list[int]) -> list[int]:
        """Return the positions in the filled matrix of some columns' indicators."""
        used = self.averaging[self.term_of[columns]].any(axis=0)
        return [len(self.term_of) + int(position) for position in np.flatnonzero(used)]

    def filled_frame(self, frame: pd.DataFrame, takes_missing: bool) -> pd.DataFrame:
        """Fill the frame's own columns. If a model `takes_missing`, leave the `patchy` ones."""
        frame = frame.copy()
        for name, typical in self.typical.items():
            absent = frames.is_missing(frame[name])
            if absent.any() and not (takes_missing and name in self.patchy):
                values = frame[name].astype(object).mask(absent, typical.iloc[0])
                categorical = isinstance(typical.dtype, pd.CategoricalDtype)
                frame[name] = (
                    values.astype(typical.dtype) if categorical else values.infer_objects()
                )
        return frame


def learn_filling(
    formula: Formula,
    term_columns: dict[Any, list[int]],
    matrix: Array,
    absent: dict[str, Array],
    amounts: Amounts,
    typical: dict[Hashable, pd.Series],
    patchy: frozenset[Hashable],
) -> Filling:
    """`absent` marks the source rows in which each piece of code is missing."""
    codes = [[factor.expr for factor in factors([term])] for term in term_columns]
    term_of = np.empty(matrix.shape[1], dtype=np.intp)
    for term, columns in enumerate(term_columns.values()):
        term_of[columns] = term
    missing_at = _by_term(codes, absent, len(matrix))
    seen = ~missing_at[:, term_of]
    means = amounts.weight @ np.where(seen, matrix, 0) / np.maximum(amounts.weight @ seen, 1e-300)

    alike: dict[bytes, list[int]] = {}
    for term in np.flatnonzero(amounts.rows @ missing_at >= FEW_MISSING).tolist():
        alike.setdefault(missing_at[:, term].tobytes(), []).append(term)
    averaging = np.zeros((len(codes), len(alike)))
    for indicator, terms in enumerate(alike.values()):
        averaging[terms, indicator] = 1 / len(terms)
    names = [f"{formula.restore(':'.join(codes[terms[0]]))} is missing" for terms in alike.values()]
    learnt = np.asarray(missing_at.any(axis=0))
    return Filling(codes, term_of, means, learnt, averaging, names, typical, patchy)


def typical_value(column: Column, given: pd.Series, plain: Array, weight: Array) -> pd.Series:
    """Return a source column's median or its commonest level; `plain` holds it as numbers."""
    seen = np.flatnonzero(~frames.is_missing(given))
    if len(seen) and column.kind != "date":
        values, weight = plain[seen].astype(int if column.levels else float), weight[seen]
        chosen = (
            np.bincount(values, weight).argmax()
            if column.levels
            else weighted_quantiles(values, weight, np.array(0.5))
        )
        seen = seen[values == chosen]
    value = given.iloc[seen[:1] if len(seen) else [0]]
    return pd.Series([""]) if column.kind == "text" else value


def with_stand_in(data: pd.DataFrame, absent: Array, stand_in: dict[str, Any]) -> pd.DataFrame:
    """Return a term's columns, with a source row's values wherever the term is missing.

    The term can then be computed in every row. What it gives in those rows is overwritten.
    """
    columns = {alias: data[alias].mask(absent, value) for alias, value in stand_in.items()}
    return plain_flags(pd.DataFrame(columns, copy=False))


def plain_flags(data: pd.DataFrame) -> pd.DataFrame:
    """Give true-or-false columns that are now complete the type of any complete one."""
    whole = [name for name, flags in data.items() if flags.dtype == "boolean" and not flags.hasnans]
    return data.astype(dict.fromkeys(whole, bool)) if whole else data


def _by_term(codes: list[list[str]], absent: dict[str, Array], rows: int) -> Array:
    """Mark, in a column for each term, the rows in which one of its pieces is missing."""
    missing_at = np.zeros((len(codes), rows), dtype=bool)
    for line, pieces in zip(missing_at, codes, strict=True):
        for code in pieces:
            line |= absent.get(code, False)
    return missing_at.T
