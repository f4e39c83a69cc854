"""The reading of `fpc`: what fraction of each stratum's population was drawn."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count, shown
from .._formula.columns import Column
from .._types import Array

MEANING = "the population's size, or the sampled fraction if at most one"


def require_valid(fpc: Any) -> None:
    number = isinstance(fpc, Real) and not isinstance(fpc, bool) and 0 < float(fpc) < np.inf
    if not (number or fpc is None or isinstance(fpc, str)):
        raise LabelShiftError(
            f"fpc must be a number above zero, or the name of a column, not {shown(fpc)}. It is "
            f"{MEANING}."
        )


def stated(frame: pd.DataFrame, fpc: Any, strata: Hashable, role: str) -> pd.DataFrame:
    """Return the distinct pairs of a stratum and its `fpc` in one block."""
    values = np.full(len(frame), fpc)
    if isinstance(fpc, str):
        values = Column(fpc, "number").read(frame[fpc], role)
        for bad, what in (np.isnan(values), "missing"), (values <= 0, "zero or negative"):
            if bad.any():
                raise LabelShiftError(
                    f"The fpc {shown(fpc)} of the {role} is {what} in {count(bad.sum())}, first at "
                    f"index {shown(frame.index[bad.argmax()])}. Every row needs {MEANING}."
                )
    stratum = 0 if strata is None else np.asarray(frame[strata])
    return pd.DataFrame({"stratum": stratum, "fpc": values.astype(float)}).drop_duplicates()


def fractions(pairs: pd.DataFrame, strata: pd.Index, draws: Array, unit: str, role: str) -> Array:
    """Return the sampled fraction of each of the `strata`, given its number of `draws`."""
    ranges = pairs["fpc"].groupby(strata.get_indexer(pairs["stratum"])).agg(["min", "max"])
    low, high = ranges.to_numpy().T

    def place(k: Any) -> str:
        return f"the stratum {shown(strata[k])} of the {role}" if len(low) > 1 else f"the {role}"

    for k in np.flatnonzero(high > low * (1 + 1e-9)):
        raise LabelShiftError(
            f"The fpc runs from {low[k]:,.10g} to {high[k]:,.10g} in {place(k)}, and must be "
            f"constant within a stratum. It is {MEANING}; if that differs between parts of the "
            "sample, name them in strata=."
        )
    if high.max() <= 1:
        return np.asarray(high)
    if low.min() < 1:
        raise LabelShiftError(
            f"The fpc is the fraction {low.min():g} in {place(low.argmin())}, but the size "
            f"{high.max():,.10g} in {place(high.argmax())}. Give all fractions, or all sizes."
        )
    for k in np.flatnonzero(high < draws * (1 - 1e-9)):
        raise LabelShiftError(
            f"The fpc gives {place(k)} a population of {high[k]:,.10g}, which is smaller than its "
            f"sample of {count(round(draws[k]), unit)}. Give the number of {unit}s in the "
            "population, or the sampled fraction as a number up to one."
        )
    return np.asarray(np.minimum(draws / high, 1))
