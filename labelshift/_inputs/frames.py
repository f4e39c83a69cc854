"""Frames as they arrive: pandas, polars or Dask."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count, shown, suggestion
from .._types import Array


def _library(data: Any) -> str:
    return type(data).__module__.split(".")[0]


def is_dask(data: Any) -> bool:
    return _library(data) in ("dask", "dask_expr") and type(data).__name__ == "DataFrame"


def as_pandas(data: Any, role: str) -> pd.DataFrame:
    """Return a pandas frame that later edits of `data` cannot reach."""
    if isinstance(data, pd.DataFrame):
        copy_on_write = int(pd.__version__.split(".")[0]) >= 3
        return data.copy(deep=not copy_on_write)
    if _library(data) == "polars" and type(data).__name__ == "DataFrame":
        try:
            return pd.DataFrame(data.to_pandas())
        except ImportError:  # polars converts through pyarrow, which is optional
            return pd.DataFrame(data.to_dict(as_series=False))
    if is_dask(data):
        raise LabelShiftError(
            f"The {role} cannot be a Dask frame; only the target of labelshift() can. Pass "
            "the result of its .compute(), a sample of it, or one partition at a time."
        )
    raise LabelShiftError(
        f"The {role} must be a pandas or polars DataFrame, not a {type(data).__name__}. "
        "Build one with pd.DataFrame(...), or .collect() a lazy frame."
    )


def missing_column(name: Hashable, present: Iterable[Hashable], role: str) -> LabelShiftError:
    """Word the error for an absent column, with the likeliest reason."""
    present = list(present)
    hint = suggestion(name, present)
    if len(present) <= 2 and any(mark in str(c) for c in present for mark in ",;\t|"):
        hint = f" Its header is {shown(str(present[0])[:50])}: read the file with another sep=."
    elif not hint:
        listed = ", ".join(map(shown, present[:8])) + (", ..." if len(present) > 8 else "")
        hint = f" Its columns are {listed}. Check the name, and the file's header row."
    elif role == "source" and " " in hint.removeprefix(" Did you mean "):
        hint += " A formula takes such a name in backticks."
    return LabelShiftError(f"The {role} has no column {shown(name)}.{hint}")


def require_columns(frame: Any, names: Iterable[Hashable], role: str) -> None:
    present = list(frame.columns)
    for name in names:
        if name not in present:
            raise missing_column(name, present, role)
        if present.count(name) > 1:
            raise LabelShiftError(
                f"The {role} has {present.count(name)} columns called {shown(name)}. "
                "Rename or drop all but one."
            )


def _is_missing(values: pd.Series) -> Array:
    if pd.api.types.is_float_dtype(values.dtype):  # Arrow tells NaN from null
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return values.isna().to_numpy()


def incomplete(frame: pd.DataFrame, names: Iterable[Hashable], role: str, missing: str) -> Array:
    """Mark the rows that lack any of the named columns; `missing="raise"` refuses them."""
    marked = np.zeros(len(frame), dtype=bool)
    for name in names:
        absent = _is_missing(frame[name])
        if missing == "raise" and absent.any():
            raise LabelShiftError(
                f"Column {shown(name)} of the {role} is missing in {count(absent.sum())}, first "
                f"at index {shown(frame.index[absent.argmax()])}. Fill or drop those rows."
            )
        marked |= absent
    return marked


def missing_counts(frame: pd.DataFrame, names: Iterable[Hashable]) -> Array:
    return np.array([_is_missing(frame[name]).sum() for name in names], dtype=int)
