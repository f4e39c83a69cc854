"""What kind of thing each column holds, learnt on the source and enforced elsewhere."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._errors import LabelShiftError, count, plain, shown, suggestion
from .._types import Array

FEW_LEVELS = 20  # text such as "1", "2", "3" names classes; more than this are numbers
LARGEST = 1e100  # squares and their sums must not overflow
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_DATES = ("datetime", "datetime64", "date", "time", "timedelta", "timedelta64", "period")
_NUMBER_TEXT = r"[\s'(<>=$€£+−-]*[.,]?\d[\d\s\u00a0\u202f.,']*(?:[eE][-+]?\d+)?[\s%$€£)-]*"
_UNIT = r"[a-zA-Zµ°/]{0,6}"
_DATE_TEXT = r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?:[ T].*)?"


@dataclass(frozen=True)
class Column:
    """A column's kind: "number", "flag", "factor" or "date"."""

    name: Hashable
    kind: str
    levels: tuple[Any, ...] = ()
    ordered: bool = False

    def read(self, values: pd.Series, role: str) -> Any:
        """Return values without missing ones as this kind, in plain NumPy or pandas types."""
        if self.kind == "factor":
            codes = self.codes(values, role)
            return pd.Categorical.from_codes(codes, pd.Index(self.levels), ordered=self.ordered)
        if self.kind == "date":
            return values.array
        numbers = _numbers(values, _place(self.name, role))
        if self.kind == "number":
            return numbers
        other = (numbers != 0) & (numbers != 1)
        if other.any():
            raise LabelShiftError(
                f"{_place(self.name, role)} holds {shown(numbers[other][0])} "
                f"({count(other.sum())}), but is true or false in the source. Recode it."
            )
        return numbers.astype(bool)

    def codes(self, values: pd.Series, role: str) -> Array:
        """Return each value's position among the levels."""
        found, distinct = _factorize(values, _place(self.name, role))
        position = {level: code for code, level in enumerate(self.levels)}
        for code, level in enumerate(distinct):
            if level not in position:
                raise LabelShiftError(
                    f"{_place(self.name, role)} has the level {shown(level)} "
                    f"({count((found == code).sum())}), which the source lacks."
                    f"{suggestion(level, self.levels)} Recode it, or drop those rows."
                )
        return np.array([position[level] for level in distinct], dtype=np.intp)[found]


def learn(values: pd.Series, name: Hashable, as_factor: bool, keep_order: bool) -> Column:
    """Decide a source column's kind.

    `as_factor` says that the formula wraps it in C(). Levels are sorted, so that results
    do not depend on their order, unless they are ordered or `keep_order` is set.
    """
    place = _place(name, "source")
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    content = types.infer_dtype(values)
    if not as_factor and not categorical:
        if content == "boolean":
            return Column(name, "flag")
        if content in _NUMBERS or content == "complex":
            return Column(name, "number")
        if content in _DATES:
            return Column(name, "date")
    found, levels = _factorize(values, place)
    if not as_factor:
        _refuse_disguised(levels, np.bincount(found), place, declared=categorical)
    ordered = categorical and bool(values.cat.ordered)
    if categorical and (ordered or keep_order):
        present = set(levels)
        levels = [level for level in values.cat.categories.tolist() if level in present]
    else:
        levels.sort(key=lambda level: _sort_key(level, content in _NUMBERS))
    return Column(name, "factor", tuple(levels), ordered)


def twin_levels(column: Column) -> list[str]:
    """Warn of levels that differ only in case, spaces or the coding of accents."""
    seen: dict[str, Any] = {}
    for level in column.levels:
        twin = seen.setdefault(plain(level), level)
        if twin is not level:
            return [
                f"{_place(column.name, 'source')} has both {shown(twin)} and {shown(level)}, "
                "which count as different levels. Recode them if they mean the same."
            ]
    return []


def require_finite(values: Array, place: str) -> None:
    if len(values) and not max(values.max(), -values.min()) < LARGEST:
        bad = ~(np.abs(values) < LARGEST)
        raise LabelShiftError(
            f"{place} is {shown(values[bad][0])} in {count(bad.sum())}, and must be finite and "
            f"below {LARGEST:g}. Drop or recode those rows; for a logarithm of zeros, use log1p."
        )


def _place(name: Hashable, role: str) -> str:
    return f"Column {shown(name)} of the {role}"


def _sort_key(level: Any, numeric: bool) -> tuple[int, Any]:
    return (0, level) if numeric or types.is_number(level) else (1, str(level))


def _factorize(values: pd.Series, place: str) -> tuple[Array, list[Any]]:
    try:
        found, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise LabelShiftError(
            f"{place} holds {shown(values.iloc[0])}. Each cell must be one number or one label."
        ) from error
    return found, list(distinct.tolist())


def _numbers(values: pd.Series, place: str) -> Array:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if len(values) and types.infer_dtype(values) not in (*_NUMBERS, "boolean"):
        real = values.astype(object).map(lambda v: isinstance(v, (int, float, np.bool_)))
        if not real.all():
            text = values[~real.to_numpy(dtype=bool)].astype(str)
            unreadable = text[pd.to_numeric(text, errors="coerce").isna().to_numpy()]
            raise _numbers_as_text(place, unreadable if len(unreadable) else text)
    numbers = values.to_numpy(dtype=float)
    require_finite(numbers, place)
    return numbers


def _numbers_as_text(place: str, text: pd.Series, rows: int | None = None) -> LabelShiftError:
    return LabelShiftError(
        f"{place} holds text where numbers are expected, such as {shown(text.iloc[0])} "
        f"({count(rows or len(text))}). Convert it with pd.to_numeric, or read the file with "
        "decimal=, thousands=, na_values= or skiprows=. If they are labels, wrap the name in C()."
    )


def _refuse_disguised(levels: list[Any], rows: Array, place: str, declared: bool) -> None:
    """Refuse numbers, dates and identifiers that would become a factor by accident."""
    text = pd.Series([str(level) for level in levels], dtype=object)
    many = len(levels) > FEW_LEVELS

    def mostly(pattern: str) -> bool:
        matches = text.str.fullmatch(pattern).to_numpy(dtype=bool)
        return bool(rows[matches].sum() > rows.sum() / 2)

    if not declared and mostly(_DATE_TEXT):
        raise LabelShiftError(
            f"{place} holds dates, such as {shown(levels[0])} ({count(rows.sum())}). Turn them "
            "into a number, such as days since a start, or wrap the name in C()."
        )
    ranges = text.str.fullmatch(r"\s*\d+\s*-\s*\d+\s*").any()  # age bands such as 18-24
    class_numbers = not many and text.str.fullmatch(r"-?\d+").all()
    if not (declared or ranges or class_numbers) and mostly(_NUMBER_TEXT + _UNIT * many):
        unreadable = pd.to_numeric(text, errors="coerce").isna().to_numpy()
        bad = unreadable if unreadable.any() else ~unreadable
        raise _numbers_as_text(place, text[bad], rows[bad].sum())
    if many and len(levels) > rows.sum() / 2:
        raise LabelShiftError(
            f"{place} has {count(len(levels), 'level')} in {count(rows.sum())}, such as "
            f"{shown(levels[0])}, and looks like an identifier. Leave it out of the formula."
        )
