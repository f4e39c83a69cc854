"""The caller's own functions, held so that a fit always pickles."""

import importlib
import pickle
from types import ModuleType
from typing import Any

from .._errors import LabelShiftError


class Portable:
    """A value that may be a module, a lambda or a local function.

    It is pickled by value where cloudpickle can do that and by name otherwise, and
    unpickled on first use. A fit therefore always loads, and only a method that needs
    a function which could not travel fails.
    """

    def __init__(self, name: str, value: Any) -> None:
        self._state: dict[str, Any] = {"name": name, "value": value}

    def get(self) -> Any:
        state = self._state
        if "value" not in state:
            try:
                if "module" in state:
                    state["value"] = importlib.import_module(state["module"])
                else:
                    state["value"] = pickle.loads(state["bytes"])
            except Exception as error:
                raise LabelShiftError(
                    f"This needs {state['name']}, which did not survive pickling. Define it "
                    "in an importable module, and fit again."
                ) from error
        return state["value"]

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self._state)
        if "value" in state:
            value = state.pop("value")
            if isinstance(value, ModuleType):
                state["module"] = value.__name__
            else:
                state["bytes"] = _dumps(value)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._state = state


def _dumps(value: Any) -> bytes:
    for pickler in ("cloudpickle", "pickle"):
        try:
            return bytes(importlib.import_module(pickler).dumps(value))
        except Exception:  # not installed, or the value is beyond it: `get` will say so
            continue
    return b""
