"""The one type that every estimand comes back as."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._checks.chisquare import ChiSquareTest, chi_square
from .._errors import LabelShiftError, between, warn
from .._estimands.inference import Inference
from .._report.summary import Summary, as_cells
from .._types import Array
from . import restrictions


@dataclass(frozen=True)
class Context:
    """What every table made from one fit says about that fit."""

    facts: list[tuple[str, str]]
    checks: list[str]
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Estimates of target parameters, with their covariance and intervals.

    `labelshift` and the methods of its result make these; they are immutable.

    Examples
    --------
    >>> from labelshift import datasets, labelshift
    >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
    >>> quartiles = fit.quantile([0.25, 0.75])
    >>> quartiles.tidy().columns.tolist()
    ['term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
    >>> quartiles.contrast("`0.75` - `0.25`").params.round(1).item()
    1.3
    """

    _inference: Inference
    _context: Context

    @property
    def params(self) -> pd.Series:
        """The estimates. Quantiles of ordered categories are categories."""
        return self._series(self._inference.values, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors, which allow for the bias of regularisation."""
        return pd.Series(self._inference.errors, self._index, name="std_error")

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason found to doubt these estimates, the fit's included."""
        return self._context.warnings + self._inference.warnings

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates."""
        return pd.DataFrame(self._inference.covariance.copy(), self._index, self._index)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals, in the columns ``lower`` and ``upper``.

        Intervals for shares and the CDF stay within [0, 1]. Those for quantiles invert the
        CDF's, and are infinite where they reach the edge of the source's outcomes.
        """
        z = special.ndtri(0.5 + between("level", level, 0, 1) / 2)
        lower, upper = self._inference.limits(z)
        return pd.concat([self._series(lower, "lower"), self._series(upper, "upper")], axis=1)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `confint` at the level 1 - alpha, as statsmodels spells it."""
        return self.confint(1 - between("alpha", alpha, 0, 1))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return one row per estimate, with broom's columns. The test is against zero."""
        limits, (z, p) = self.confint(level), self._against_zero()
        columns = {"estimate": self.params, "std_error": self.bse, "statistic": z, "p_value": p}
        table = pd.DataFrame({**columns, "conf_low": limits["lower"], "conf_high": limits["upper"]})
        return table.rename_axis("term").reset_index()

    def summary(self, level: float = 0.95) -> Summary:
        """Return the report. It prints, shows as HTML in a notebook, and has ``as_latex()``."""
        inference, limits = self._inference, self.confint(level)
        table = pd.DataFrame({"estimate": self.params, "std err": self.bse})
        if inference.tested:
            table["z"], table["P>|z|"] = self._against_zero()
        table[f"[{(1 - level) / 2:.4g}"] = limits["lower"]
        table[f"{(1 + level) / 2:.4g}]"] = limits["upper"]
        if inference.source_values is not None:
            table["source"] = self._series(inference.source_values, "source")
        return Summary(
            "Label Shift Estimates",
            [("Estimand", f"{inference.title} in the target"), *self._context.facts],
            as_cells(table),
            {
                "Checks": self._context.checks,
                "Warnings": list(self.warnings),
                "Notes": list(inference.notes),
            },
        )

    def wald_test(self, hypothesis: Any) -> ChiSquareTest:
        """Test linear restrictions on the estimates.

        Parameters
        ----------
        hypothesis : str, list of str, matrix, or (matrix, values)
            Such as ``"a - b = 0, 2 * c = 1"``. Put names that are numbers in backticks.
        """
        matrix, values, words = restrictions.parse(hypothesis, self._inference.names)
        combined = self._combine(matrix, words)
        difference = combined.values - values
        fixed = combined.errors <= 1e-6 * np.abs(matrix) @ self._inference.errors
        scale = np.where(fixed, 1, combined.errors)
        correlation, z = combined.covariance / np.outer(scale, scale), difference / scale
        if fixed.any() or not np.allclose(
            correlation @ np.linalg.pinv(correlation, 1e-8) @ z, z, atol=1e-4
        ):
            raise LabelShiftError(
                f"{words[fixed.argmax() if fixed.any() else -1]} cannot be tested: it has no "
                "variance, or contradicts another restriction. Shares sum to one, and a "
                "quantile's interval may be a single point."
            )
        stated = ", ".join(f"{w} = {v + 0:g}" for w, v in zip(words, values, strict=True))
        return chi_square(stated, difference, combined.covariance)

    def contrast(self, combination: Any) -> "Estimates":
        """Estimate linear combinations, such as ``"`0.75` - `0.25`"`` for an IQR.

        It takes the same forms as `wald_test`, without the ``=``.
        """
        matrix, values, words = restrictions.parse(combination, self._inference.names)
        if values.any():
            raise LabelShiftError("A contrast takes no constant. To test a value use wald_test.")
        return Estimates(self._combine(matrix, words), self._context)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._inference.names, tupleize_cols=False)

    def _series(self, values: Array, name: str) -> pd.Series:
        levels = self._inference.levels
        if levels:
            labels = pd.Categorical.from_codes(values.astype(int), pd.Index(levels), ordered=True)
            return pd.Series(labels, self._index, name=name)
        return pd.Series(values.copy(), self._index, name=name)

    def _against_zero(self) -> tuple[Array, Array]:
        inference = self._inference
        usable = (inference.errors > 0) & (not inference.levels)
        z = inference.values / np.where(usable, inference.errors, np.nan)
        return z, 2 * special.ndtr(-np.abs(z))

    def _combine(self, matrix: Array, names: list[str]) -> Inference:
        inference = self._inference
        source = inference.source_values
        open_ended = ~np.isfinite(inference.limits(1.96)).all(axis=0) & matrix.any(axis=0)
        doubts = [
            f"The interval of {inference.names[j]} is open-ended, so this combination's standard "
            "error is too small."
            for j in np.flatnonzero(open_ended)
        ]
        warn(doubts)
        return replace(
            inference,
            title=f"Contrast of {inference.title[0].lower()}{inference.title[1:]}",
            names=names,
            values=matrix @ inference.values,
            covariance=matrix @ inference.covariance @ matrix.T,
            source_values=None if source is None else matrix @ source,
            interval=None,
            levels=(),
            tested=True,
            warnings=(*inference.warnings, *doubts),
            notes=(),
        )
