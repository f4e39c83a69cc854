"""A GLM of any statsmodels family, by iteratively reweighted least squares.

`GLM.fit` warns of separation and of unusual links, which our callers judge for themselves.
Python can only silence a warning for all threads at once, so we take the same steps here.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod import families as sm

from .._types import Array

MAX_STEPS = 100


@dataclass(frozen=True)
class FittedGLM:
    """The parts of statsmodels' `GLMResults` that we use, under the same names."""

    params: Array
    mu: Array
    scale: float


def fit_glm(
    y: Array,
    design: Array,
    family: Any,
    var_weights: Array | None = None,
    start: Array | None = None,
) -> FittedGLM:
    """Return the last step, converged or not. Raise `ValueError` if the means turn invalid."""
    var_weights = np.ones(len(y)) if var_weights is None else var_weights
    with np.errstate(all="ignore"):
        index = family.predict(family.starting_mu(y)) if start is None else design @ start
        mean, deviance = family.fitted(index), np.inf
        for _ in range(MAX_STEPS):
            root_weights = np.sqrt(var_weights * family.weights(mean))
            working_response = index + family.link.deriv(mean) * (y - mean)
            params, _, rank, _ = np.linalg.lstsq(
                np.asarray_chkfinite(design * root_weights[:, None]),
                np.asarray_chkfinite(working_response * root_weights),
                rcond=None,
            )
            index = design @ params
            mean = family.fitted(index)
            previous, deviance = deviance, family.deviance(y, mean, var_weights)
            if abs(previous - deviance) <= 1e-12 * abs(deviance):
                break
        scale = var_weights @ ((y - mean) ** 2 / family.variance(mean)) / (len(y) - rank)
    known_scale = isinstance(family, (sm.Binomial, sm.Poisson, sm.NegativeBinomial))
    return FittedGLM(np.asarray_chkfinite(params), mean, 1.0 if known_scale else float(scale))
