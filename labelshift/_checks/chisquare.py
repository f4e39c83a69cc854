"""The tests that every check ends in."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._sampling.sums import whitening
from .._types import Array

# The chi-square test that every check ends in.


@dataclass(frozen=True)
class ChiSquareTest:
    """The result of a test.

    Attributes
    ----------
    hypothesis : str
        What was tested.
    statistic : float
        The chi-square, or F for a design with finite degrees of freedom.
    df : int
        Its degrees of freedom.
    pvalue : float
        NaN when no degrees of freedom are left, so that nothing could be tested.

    Examples
    --------
    >>> from labelshift import datasets, labelshift
    >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
    >>> test = fit.wald_test("mean = 1")
    >>> test.df, round(test.pvalue, 2)
    (1, 0.1)
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float

    @property
    def figures(self) -> str:
        """The statistic and the p-value, as text."""
        if not self.df:
            return "no degrees of freedom"
        return ", ".join(self._as_text)

    @property
    def _as_text(self) -> tuple[str, str]:
        p = f"p = {self.pvalue:.3f}" if self.pvalue >= 0.001 else "p < 0.001"
        return f"{self._distribution} = {self.statistic:.1f}", p

    @property
    def _distribution(self) -> str:
        return f"chi2({self.df})"

    def __repr__(self) -> str:
        return f"H0: {self.hypothesis}\n{self.figures}"


@dataclass(frozen=True, repr=False)
class FTest(ChiSquareTest):
    """A test whose `statistic` is an F, on `df` and `df_denom` degrees of freedom."""

    df_denom: float

    @property
    def _distribution(self) -> str:
        return f"F({self.df}, {round(self.df_denom, 1):g})"


def referred(hypothesis: str, statistic: float, df: int, sample_df: float) -> ChiSquareTest:
    """Refer a Wald statistic to chi-square, or for a finite `sample_df` to Hotelling's F."""
    if np.isinf(sample_df):
        return ChiSquareTest(hypothesis, statistic, df, float(special.chdtrc(df, statistic)))
    df_denom = sample_df - df + 1
    ratio = statistic * df_denom / (df * sample_df)
    return FTest(hypothesis, ratio, df, float(special.fdtrc(df, df_denom, ratio)), df_denom)


def chi_square(
    hypothesis: str, difference: Array, covariance: Array, sample_df: float = np.inf
) -> ChiSquareTest:
    """Test that `difference` has mean zero.

    If its covariance was estimated on `sample_df` degrees of freedom, the p-value is
    Hotelling's.
    """
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    standard = (difference / scale) @ whitening(covariance / np.outer(scale, scale))
    statistic, df = float(standard @ standard), len(standard)
    if not df or sample_df <= df:
        return ChiSquareTest(hypothesis, 0.0, 0, np.nan)
    pvalue = referred(hypothesis, statistic, df, sample_df).pvalue
    return ChiSquareTest(hypothesis, statistic, df, pvalue)


# One test of many differences, which holds its size however few rows there are for each.


ROWS_PER_MOMENT = 5  # with fewer, the inverse of an estimated covariance is mostly noise


def omnibus(
    hypothesis: str, differences: Array, covariance: Array, sample_df: float
) -> ChiSquareTest:
    """Test that differences on a common scale have mean zero.

    Hotelling's test inverts their covariance. Where that was estimated on too few degrees
    of freedom, take the plain sum of squares, with Rao and Scott's second-order correction.
    """
    total = np.trace(covariance)
    if sample_df >= ROWS_PER_MOMENT * len(differences) or len(differences) == 1 or not total > 0:
        return chi_square(hypothesis, differences, covariance, sample_df)
    # The estimate's own sampling error adds to its sum of squares, as a Wishart matrix's does.
    squares = np.sum(covariance**2) - total**2 / sample_df
    squares *= sample_df**2 / max((sample_df - 1) * (sample_df + 2), 1)
    df = total**2 / np.clip(squares, total**2 / len(differences), total**2)
    ratio = differences @ differences / total
    pvalue = special.fdtrc(df, df * sample_df, ratio)
    return ChiSquareTest(hypothesis, float(ratio * round(df)), round(df), float(pvalue))


def plus(first: ChiSquareTest, statistic: float, df: int) -> ChiSquareTest:
    """Add an independent chi-square to a test."""
    if not df:
        return first
    exact = special.chdtri(first.df, first.pvalue) if first.df and first.pvalue else first.statistic
    pvalue = special.chdtrc(first.df + df, exact + statistic)
    return ChiSquareTest(
        first.hypothesis, first.statistic + statistic, first.df + df, float(pvalue)
    )
