"""The results of the two checks of label shift."""

from dataclasses import dataclass, field

import pandas as pd
from scipy import special

from .._checks.assumption import Assumption
from .._checks.chisquare import ChiSquareTest
from .._checks.verdicts import LIMITS
from .._core.estimator import Findings
from .summary import Summary, as_cells


@dataclass(frozen=True, eq=False, repr=False)
class Check(ChiSquareTest):
    """A test of the label-shift assumption, with a table by covariate and other diagnostics.

    Attributes
    ----------
    pvalue : float
        Of the `ChiSquareTest`, whose other members it has too. A small one says that X given Y
        differs between the samples. It is NaN when the covariates leave nothing to test.
    table : DataFrame
        A row for each numeric covariate and each level of a factor. From `Fit.check`: its
        mean in the ``source``, the ``weighted`` source and the ``target``; the standardised mean
        difference from the target, ``before`` and ``after`` weighting; and the ``z`` and
        ``pvalue`` of the difference that is left in its ranks.
    diagnostics : Series
        ``r_squared`` of the held-out predictions, the largest standardised mean difference after
        weighting (``gap``), the share of the target ``outside`` the source's range, the
        ``effective_size`` of the weighted source, and the share of the main estimate's variance
        that is due to regularisation (``prior_share``).
    verdicts : tuple of str
        The findings in words.
    warnings : tuple of str
        Those that are serious.

    Examples
    --------
    >>> from labelshift import datasets, labelshift
    >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
    >>> check = fit.check()
    >>> check.table[["before", "after", "z"]].round(2)
        before  after     z
    x1   -0.51   0.01 -0.34
    x2    0.47  -0.05 -0.66
    x3    0.79  -0.02  0.17
    """

    table: pd.DataFrame
    diagnostics: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    verdicts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _limits: tuple[str, ...] = ()

    @classmethod
    def _of(cls, found: Assumption, findings: Findings, warnings: tuple[str, ...]) -> "Check":
        columns = {
            "source": found.source,
            "weighted": found.weighted,
            "target": found.target,
            "before": found.standardised_differences(found.source),
            "after": found.standardised_differences(found.weighted),
            "z": found.z,
            "pvalue": 2 * special.ndtr(-abs(found.z)),
        }
        return cls(
            **vars(found.test),
            table=pd.DataFrame(columns, found.labels),
            diagnostics=pd.Series(findings.figures),
            verdicts=tuple(findings.lines),
            warnings=warnings,
            _limits=LIMITS,
        )

    def summary(self) -> Summary:
        """Return the report, as text, HTML or LaTeX.

        Returns
        -------
        Summary

        Examples
        --------
        >>> from labelshift import datasets, labelshift
        >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
        >>> print(fit.check().summary().tables[0])
                       Check of Label Shift
        =================================================
        Hypothesis: X given Y is the same in both samples
              Test:              chi2(2) = 0.5, p = 0.765
        -------------------------------------------------
        """
        return Summary(
            "Check of Label Shift",
            [("Hypothesis", self.hypothesis), ("Test", self.figures)],
            as_cells(self.table),
            {
                "Checks": list(self.verdicts),
                "Warnings": list(self.warnings),
                "Notes": list(self._limits),
            },
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
