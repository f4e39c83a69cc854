"""The result of `t_test`, under the names of statsmodels' `ContrastResults`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._estimands.inference import Inference
from .._report.summary import Summary, as_cells
from .._types import Array
from .inversion import p_values
from .levels import level_of_alpha, normal_quantile


@dataclass(frozen=True, eq=False, repr=False)
class TTest:
    """Restrictions tested one by one. Each array has an entry for each."""

    _left_sides: Inference
    _hypotheses: list[str]
    _statistics: Array
    _warnings: tuple[str, ...]

    @property
    def effect(self) -> Array:
        """The estimate of each restriction's left side."""
        return self._left_sides.values.copy()

    @property
    def sd(self) -> Array:
        """Its standard error."""
        return self._left_sides.errors

    @property
    def tvalue(self) -> Array:
        """The signed statistic against the right side."""
        return self._statistics.copy()

    statistic = tvalue

    @property
    def pvalue(self) -> Array:
        """The two-sided p-value; of one restriction, it has no dimensions."""
        return p_values(self._statistics, self._left_sides).squeeze()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and the upper limit of each effect, in two columns."""
        return np.column_stack(self._left_sides.limits(normal_quantile(level_of_alpha(alpha))))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each restriction."""
        letter = "z" if np.isinf(self._left_sides.df) else "t"
        headings = ["coef", "std err", letter, f"P>|{letter}|", "Conf. Int. Low", "Conf. Int. Upp."]
        columns = [self.effect, self.sd, self.tvalue, self.pvalue, self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(columns), self._hypotheses, headings)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the report, as text, HTML or LaTeX."""
        table = as_cells(self.summary_frame(alpha))
        facts = [("Estimand", self._left_sides.title), ("Intervals", f"{100 * (1 - alpha):g}%")]
        sections = {
            "Warnings": list(self._warnings),
            "Notes": list(map(str, self._left_sides.notes)),
        }
        return Summary("Tests of Restrictions", facts, table, sections)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
