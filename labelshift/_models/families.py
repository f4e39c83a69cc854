"""The GLM families: which outcomes each takes, and its distribution given the mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.genmod import families as sm

from .._types import Array


@dataclass(frozen=True)
class Family:
    label: str
    statsmodels: type
    link: type
    support: str  # in words, for messages
    allows: Callable[[Array], Array]
    distribution: Callable[[Array, float], Any]  # of the mean and the dispersion


def _counts(y: Array) -> Array:
    return (y >= 0) & (y == np.round(y))


def _gamma(mean: Array, dispersion: float) -> Any:
    return stats.gamma(1 / dispersion, scale=mean * dispersion)


def _negative_binomial(mean: Array, dispersion: float) -> Any:
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


FAMILIES = {
    "gaussian": Family(
        "Gaussian",
        sm.Gaussian,
        sm.links.Identity,
        "numbers",
        np.isfinite,
        lambda mean, dispersion: stats.norm(mean, np.sqrt(dispersion)),
    ),
    "gamma": Family("gamma", sm.Gamma, sm.links.Log, "zero or more", lambda y: y >= 0, _gamma),
    "poisson": Family(
        "Poisson", sm.Poisson, sm.links.Log, "counts", _counts, lambda mean, _: stats.poisson(mean)
    ),
    "negbin": Family(
        "negative binomial",
        sm.NegativeBinomial,
        sm.links.Log,
        "counts",
        _counts,
        _negative_binomial,
    ),
    "inverse_gaussian": Family(
        "inverse Gaussian",
        sm.InverseGaussian,
        sm.links.Log,
        "positive",
        lambda y: y > 0,
        lambda mean, dispersion: stats.invgauss(mean * dispersion, scale=1 / dispersion),
    ),
    "binomial": Family(
        "binomial",
        sm.Binomial,
        sm.links.Logit,
        "0 or 1",
        lambda y: (y == 0) | (y == 1),
        lambda mean, _: stats.bernoulli(np.minimum(mean, 1)),
    ),
}


def family_name(family: Any) -> str | None:
    """Return the name of a statsmodels family, if it is one of ours."""
    return next((name for name, f in FAMILIES.items() if isinstance(family, f.statsmodels)), None)
