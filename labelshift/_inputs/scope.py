"""The caller's variables, as a formula may use them."""

import copy
import inspect
import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle

from .._errors import calling_frames

# Their `scale`, `log` or `bs` is in many scopes for other work, and would not remember the source.
_LIBRARIES = sys.stdlib_module_names | {
    *("formulaic", "patsy", "numpy", "scipy", "pandas", "sklearn", "statsmodels"),
    *("dask", "jax", "mpmath", "polars", "pyspark", "sympy", "tensorflow", "torch"),
}


def caller_scope() -> Mapping[str, Any]:
    """Return the variables that the line which called the package can see.

    A comprehension or an inner function holds only those variables of the enclosing function
    that its code mentions, and a formula is just text. So they are read from that function.
    """
    inner, *callers = (frame for _, frame in calling_frames())
    scopes, module = [dict(inner.f_locals)], inner.f_globals
    for frame in callers:
        if any(constant is inner.f_code for constant in frame.f_code.co_consts):
            inner = frame
            if frame.f_code.co_flags & inspect.CO_OPTIMIZED:  # a function, not a class body
                scopes.append(dict(frame.f_locals))
    return ChainMap(*scopes, module)


def is_own_function(value: Any) -> bool:
    """Say whether the user wrote this function, here or in a module of their own."""
    if not callable(value) or inspect.isclass(value):
        return False
    module = getattr(value, "__module__", None) or type(value).__module__
    return isinstance(value, partial) or module.partition(".")[0] not in _LIBRARIES


def snapshot(value: Any) -> Any:
    """Return a copy that later edits cannot reach, or the value if it has no copies."""
    try:
        return copy.deepcopy(value)
    except Exception:  # a module, a connection, a lock
        return value


def frozen(value: Any) -> Any:
    """Return a `snapshot` that also holds the variables which a function reads, as they are now.

    A function of an importable module is only named, so its results must still be watched.
    """
    if callable(value):
        with suppress(Exception):  # it reads something that has no copies
            return pickle.loads(cloudpickle.dumps(value))
    return snapshot(value)
