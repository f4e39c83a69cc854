"""A learner as its class and the parameters that were set.

A refit trains it again, so no more is needed, and no more would outlast its library's version.
"""

import inspect
import io
import warnings
from typing import Any

import cloudpickle

from .._errors import shown, warn
from .._models.clones import is_frozen
from .._models.learner import is_learner
from .pickles import Unpickler

# What scikit-learn gives as the default of a parameter that it is about to change or remove.
_PLACEHOLDERS = ("deprecated", "warn")


def is_retrained(value: Any) -> bool:
    """Say whether a fit uses only this value's parameters, and nothing that it has learnt."""
    cloning = getattr(type(value), "__sklearn_clone__", None)
    usual = cloning is None or cloning.__module__.startswith("sklearn.")
    return usual and is_learner(value) and not is_frozen(value)


def apart(learner: Any) -> list[Any]:
    """Return the class, the parameters, and what set_output and set_fit_request were told."""
    defaults = _defaults(type(learner))
    parameters = {
        name: value
        for name, value in learner.get_params(deep=False).items()
        if name not in defaults or not _same(value, defaults[name])
    }
    routing = getattr(getattr(learner, "_metadata_request", None), "__dict__", {})
    requests = {
        method: dict(asked.requests)
        for method, asked in routing.items()
        if getattr(asked, "requests", None) and hasattr(learner, f"set_{method}_request")
    }
    return [type(learner), parameters, getattr(learner, "_sklearn_output_config", {}), requests]


def together(
    kind: type, parameters: dict[str, Any], output: dict[str, str], requests: dict[str, Any]
) -> Any:
    import sklearn

    learner = kind(**parameters)
    if output:
        learner._sklearn_output_config = output  # set_output would also change its steps'
    with sklearn.config_context(enable_metadata_routing=True):
        for method, asked in requests.items():
            getattr(learner, f"set_{method}_request")(**asked)
    return learner


def _defaults(kind: type) -> dict[str, Any]:
    """Include the base classes', to which XGBoost's classes hand their keywords."""
    constructors = [vars(base)["__init__"] for base in kind.__mro__ if "__init__" in vars(base)]
    nearest = {
        name: parameter.default
        for constructor in reversed(constructors)
        for name, parameter in inspect.signature(constructor).parameters.items()
    }
    return {name: value for name, value in nearest.items() if value is not inspect.Parameter.empty}


def _same(value: Any, default: Any) -> bool:
    plain = isinstance(value, (bool, int, float, str, tuple)) and type(value) is type(default)
    return value is default or (plain and repr(value) == repr(default))  # so NaN is NaN


def from_pickle(content: bytes) -> Any:
    """Open a cond_model that 0.1.0 or 0.2.0 pickled whole, and build its learners anew."""
    with warnings.catch_warnings():
        if b"FrozenEstimator" not in content:  # or the library's warning of its version stands
            warnings.simplefilter("ignore")
        found = _Lenient(content, None).load()
    if not any(map(is_retrained, found if type(found) is list else [found])):
        return Unpickler(content, None).load()
    removed: set[str] = set()
    renewed = _renewed(found, removed)
    _NothingGone(io.BytesIO()).dump(renewed)
    if removed:
        warn(
            [
                f"The saved cond_model had {', and '.join(sorted(removed))}, which the installed "
                "version no longer takes, so it is built without. To choose another, pass "
                "cond_model to the saved fit's refit()."
            ]
        )
    return renewed


def _renewed(value: Any, removed: set[str]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_renewed(item, removed) for item in value)
    if type(value) is dict:
        return {key: _renewed(item, removed) for key, item in value.items()}
    if not is_retrained(value):
        return value
    held = {
        name: item
        for name, item in vars(value).items()
        if not (isinstance(item, str) and item in _PLACEHOLDERS)
    }
    vars(value).update(_defaults(type(value)) | held)  # parameters that are newer than the pickle
    kind, parameters, *others = apart(value)
    learner = together(kind, _renewed(parameters, removed), *others)
    if kind.__module__.startswith("sklearn."):  # whose other attributes all have an underscore
        removed.update(
            f"{kind.__name__}({name}={shown(item)})"
            for name, item in held.items()
            if name == name.strip("_") and name not in vars(learner)
            if not (item is None or _same(item, "auto"))
        )
    return learner


class _Gone:
    """Takes the place of a class that a library no longer has: as a rule, of something learnt."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


class _NothingGone(cloudpickle.Pickler):
    """Visits all that a value holds, and fails if a parameter is among what is gone."""

    def persistent_id(self, value: Any) -> None:
        kind = value if isinstance(value, type) else type(value)
        if issubclass(kind, _Gone):
            raise ImportError(f"{kind.__name__} cannot be imported")


class _Lenient(Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            return type(f"{module}.{name}", (_Gone,), {})
