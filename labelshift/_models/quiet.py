"""Calls to statsmodels, without its warnings.

It warns of separation, of unusual links and of collinear columns, all of which the callers judge
for themselves. Its models are imported on first use, which keeps `import labelshift` quick.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from statsmodels.genmod import families as sm
from statsmodels.tools.sm_exceptions import ModelWarning

from .._types import Array

# Where a maximum exists, Newton's method finds it in about ten steps. Where classes are separated,
# each step adds about one to the log odds, and only past 36 would rounding pass for convergence.
NEWTON_STEPS = 25

# The filters belong to the process, so two threads that overlapped would leave ours in place.
_FILTERS = threading.Lock()


@contextmanager
def quietly() -> Iterator[None]:
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ModelWarning)
        yield


def fit_glm(y: Array, design: Array, family: Any, weights: Array, start: Any = None) -> Any:
    """Return the last step, converged or not. Raise `ValueError` if the means turn invalid."""
    from statsmodels.genmod.generalized_linear_model import GLM

    with quietly():
        # With a fixed scale and a relative tolerance, the outcome's units do not matter.
        model = GLM(y, design, family, var_weights=weights)
        result = model.fit(start, scale=1.0, atol=0, rtol=1e-12)
    np.asarray_chkfinite(result.params)
    return result


def logistic_coefficients(y: Array, design: Array, weights: Array) -> Array | None:
    """Return those of the binomial GLM, or None if the classes are separated and it has none."""
    from statsmodels.genmod.generalized_linear_model import GLM

    with quietly():
        model = GLM(y, design, sm.Binomial(), var_weights=weights)
        start = np.zeros(design.shape[1])
        try:
            result = model.fit(start, NEWTON_STEPS, method="newton", optim_hessian="eim")
        except np.linalg.LinAlgError:
            return None
    found = result.mle_retvals["converged"] and np.isfinite(result.params).all()
    return np.asarray(result.params) if found else None
