"""SciPy's newer random variables, made to answer as its frozen distributions do."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array


def classic(distribution: Any) -> Any:
    """Return a distribution that has a `pmf` only if it is discrete, and a `pdf` only if not.

    The newer ones, such as `stats.Binomial`, all have both.
    """
    if not hasattr(distribution, "iccdf"):
        return distribution
    has_mass = hasattr(distribution, "pmf") and np.any(distribution.pmf(distribution.median()) > 0)
    return _Discrete(distribution) if has_mass else _Continuous(distribution)


@dataclass(frozen=True)
class _Discrete:
    variable: Any

    def cdf(self, y: Array) -> Any:
        return self.variable.cdf(np.floor(y))  # its own rises between the whole numbers

    def pmf(self, y: Array) -> Any:
        return self.variable.pmf(y)

    def logpmf(self, y: Array) -> Any:
        return self.variable.logpmf(y)


@dataclass(frozen=True)
class _Continuous:
    variable: Any

    def cdf(self, y: Array) -> Any:
        return self.variable.cdf(y)

    def pdf(self, y: Array) -> Any:
        return self.variable.pdf(y)

    def logpdf(self, y: Array) -> Any:
        return self.variable.logpdf(y)
