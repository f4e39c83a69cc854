"""A pickle of any release, read without that release's classes."""

import io
import pickle
from functools import cache
from typing import Any

from .._errors import LabelShiftError
from .encoding import reason


class StandIn:
    """Takes the place of one of our classes or functions, and just holds an object's fields."""

    after = None  # 0.1.0 pickled one bound method, of Landweber's iteration

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"The pickled {type(self).__name__} has no {name!r}.")


def is_a(value: Any, *names: str) -> bool:
    """Say whether the value stands in for an object of one of the named classes."""
    return isinstance(value, StandIn) and type(value).__name__ in names


@cache
def _stand_in(name: str) -> type:
    return type(name, (StandIn,), {})


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "labelshift":
            return _stand_in(name)
        if module == "joblib.numpy_pickle":
            raise pickle.UnpicklingError(
                "joblib wrote it, in a format of its own. Open it with joblib.load under the "
                "release that made it, and write it again with pickle.dump"
            )
        return super().find_class(module, name)


def read(content: bytes, place: str) -> Any:
    try:
        return _Unpickler(io.BytesIO(content)).load()
    except Exception as error:
        if isinstance(error, ImportError) and content.startswith(pickle.PROTO):
            raise LabelShiftError(
                f"{place} is a pickle that needs a module which cannot be imported ({error}). "
                "Install it, in a version like the one that made the file."
            ) from error
        raise LabelShiftError(
            f"{place} is not a saved fit, or is damaged or cut short ({reason(error)}). Pass a "
            "whole, uncompressed file from fit.save() or pickle.dump()."
        ) from error
