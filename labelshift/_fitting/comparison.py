"""The main estimand by every estimator that the fit can offer, side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._estimands.inference import Z95, Inference
from .._estimands.mean import mean_or_shares
from .._hypotheses.names import printed
from .._samples.source import NewClasses
from .._types import Array
from .analysis import Analysis, Estimand


def compared(analysis: Analysis) -> dict[str, Inference | Array]:
    """Return an `Inference` where the interval can be valid, and bare values elsewhere."""
    estimator, outcome, guess = analysis.estimator, analysis.problem.outcome, analysis.default.guess
    if analysis.source.accuracy:  # the others lean on the source's prevalence
        rivals = {"flexible": analysis.default, **estimator.rivals()}
        return {name: mean_or_shares(each)[0] for name, each in rivals.items()}
    rivals = {
        "flexible": estimator.like(analysis.default),
        "with drift": estimator.like(analysis.free_drift),
        **estimator.rivals(),
    }
    found = {name: mean_or_shares(each)[0] for name, each in rivals.items()}
    weighted = rivals["flexible"].source_shares * (guess.values if guess else 1)
    weighted = weighted / weighted.sum()
    rows: dict[str, Inference | Array] = {
        "source only": np.asarray(found["flexible"].source_values),
        "regression imputation": mean_or_shares(estimator.like(analysis.free_drift.imputed))[
            0
        ].values,
        "shift-dependent": weighted if outcome.levels else np.array([weighted @ outcome.support]),
        **found,
    }
    if new := analysis.source.new_classes:
        return {name: _padded(row, new) for name, row in rows.items()}
    return rows


def _padded(row: Inference | Array, new: NewClasses) -> Inference | Array:
    """An estimator that knows only the source's classes gives the others zero, and is biased."""
    values, size = row.values if isinstance(row, Inference) else row, len(new.outcome.levels)
    return row if len(values) == size else np.bincount(new.places, values, size)


def wide_table(rows: dict[str, Inference | Array], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        [row.values if isinstance(row, Inference) else row for row in rows.values()],
        list(rows),
        index,
    )


def long_table(rows: dict[str, Inference | Array], index: pd.Index, z: float) -> pd.DataFrame:
    parts = {}
    for name, row in rows.items():
        values, limits = (
            (row.values, row.limits(z)) if isinstance(row, Inference) else (row, (np.nan, np.nan))
        )
        parts[name] = pd.DataFrame(
            {"estimate": values, "lower": limits[0], "upper": limits[1]}, index
        )
    return pd.concat(parts, names=["estimator", "term"])


@dataclass(frozen=True)
class WithDrift:
    """A note that gives an estimand with drift allowed for. It is worked out when it is shown."""

    analysis: Analysis
    estimand: Estimand
    arguments: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)  # so that pickled estimates do not carry the data

    def __str__(self) -> str:
        if self.analysis.source.accuracy:
            return (
                "The published accuracy is taken to hold in the target; a pilot would test that. "
                "The source has no prevalence, so its R-squared and its worth are nominal."
            )
        found = self.estimand(self.analysis.drifting, *self.arguments)[0]

        def text(value: float) -> str:
            return str(found.levels[int(value)]) if found.levels else f"{value:.4g}"

        rows = list(zip(found.names, found.values, *found.limits(Z95), strict=True))
        listed = [
            f"{printed(name)} = {text(value)} [{text(low)}, {text(high)}]"
            for name, value, low, high in rows[:50]
        ]
        note = (
            "If X given Y may have drifted, update(drift=True) gives, with 95% intervals: "
            f"{'; '.join(listed)}{'; ...' if rows[50:] else ''}."
        )
        if not self.analysis.assumption.of_means.df:
            note += " No covariate is spare to show the drift, so its size is the prior's alone."
        return note
