"""A fully specified working model: the user's function from a frame to a distribution."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count
from .._inputs.design import Rows
from .._inputs.distributions import classic
from .._inputs.portable import Portable
from .._inputs.source import Source
from .._types import Array
from .base import Cells, Predictions


@dataclass(frozen=True)
class Specified:
    function: Portable
    source: Rows  # without the outcome
    class_values: Array | None  # what the distribution calls each class
    label: str = "fully specified"
    parametric: bool = True

    def predict(self, cells: Cells, rows: Rows, exact: bool = False) -> Predictions:
        if rows.filling is None:
            return self._predict(cells, rows.frame.copy())
        return self._predict(cells, rows.filling.filled_frame(rows.frame, self._takes_gaps))

    @cached_property
    def _takes_gaps(self) -> bool:
        """Whether the function gives every source row a distribution, gaps and all."""
        try:
            with np.errstate(all="ignore"):
                distribution = classic(self.function.get()(self.source.frame.copy()))
                return not np.isnan(distribution.cdf(0.0)).any()
        except Exception:  # if the gaps are not to blame, it fails again without them
            return False

    def _predict(self, cells: Cells, frame: pd.DataFrame) -> Predictions:
        function, rows = self.function.get(), len(frame)
        try:
            distribution = classic(function(frame))
            with np.errstate(all="ignore"):
                if self.class_values is None:
                    table = cells.probabilities(distribution)
                else:
                    table = distribution.pmf(self.class_values[:, None]).T
            table = np.broadcast_to(table, (rows, len(cells)))
        except Exception as error:
            raise LabelShiftError(
                "A function given as cond_model must take a frame and return a frozen SciPy "
                "distribution with one entry per row, such as stats.norm(0.5 * frame['x'], 1). "
                f"It failed with {type(error).__name__}: {error}"
            ) from error
        invalid = ~np.isfinite(table).all(axis=1)
        if self.class_values is not None:
            invalid |= ~(table.sum(axis=1) > 0)
        if invalid.any():
            raise LabelShiftError(
                f"The function given as cond_model has no valid probabilities for "
                f"{count(invalid.sum())}. Check its parameters, and that it covers the outcomes."
            )
        if self.class_values is not None:
            table = table / table.sum(axis=1, keepdims=True)
        return Predictions.per_row(table)

    def predict_source(self, cells: Cells, held_out: bool, exact: bool = False) -> Predictions:
        return self.predict(cells, self.source)

    def fitted_model(self, source: Source) -> Any:
        return self.function.get()
