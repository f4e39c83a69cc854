"""One test of many gaps, which holds its size however few rows there are for each gap."""

import numpy as np
from scipy import special

from .._types import Array
from .chisquare import ChiSquareTest, chi_square

ROWS_PER_GAP = 5  # with fewer, the inverse of an estimated covariance is mostly noise


def omnibus(hypothesis: str, gaps: Array, covariance: Array, sample_df: float) -> ChiSquareTest:
    """Test that gaps on a common scale have mean zero.

    Hotelling's test inverts their covariance. Where that was estimated on too few degrees
    of freedom, take the plain sum of squares, with Rao and Scott's second-order correction.
    """
    total = np.trace(covariance)
    if sample_df >= ROWS_PER_GAP * len(gaps) or len(gaps) == 1 or not total > 0:
        return chi_square(hypothesis, gaps, covariance, sample_df)
    # The estimate's own noise adds to its sum of squares, as a Wishart matrix's does.
    squares = np.sum(covariance**2) - total**2 / sample_df
    squares *= sample_df**2 / max((sample_df - 1) * (sample_df + 2), 1)
    df = total**2 / np.clip(squares, total**2 / len(gaps), total**2)
    ratio = gaps @ gaps / total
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
