"""The user's objects, from a pickle that another installation may have written."""

import datetime
import importlib.util
from typing import Any
from zoneinfo import ZoneInfo

import labelshift

from .._inputs import portable

# How pytz, which gave pandas 2 its time zones, pickles them.
_PYTZ = {
    "_p": lambda name, *_: ZoneInfo(name),
    "_UTC": lambda: datetime.timezone.utc,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


def reason(error: Exception) -> str:
    if isinstance(error, portable.ForeignCode):
        return str(error)
    return f"{type(error).__name__}: {str(error).rstrip('.')}"


class Unpickler(portable.Unpickler):
    """Finds what has moved: a class by its public name, and a time zone where there is no pytz."""

    def find_class(self, module: str, name: str) -> Any:
        if module == "pytz" and name in _PYTZ and not importlib.util.find_spec("pytz"):
            return _PYTZ[name]
        public = module.startswith("labelshift.") and name in labelshift.__all__
        try:
            return super().find_class("labelshift" if public else module, name)
        except (ImportError, AttributeError):
            if "._" not in module:
                raise
            return super().find_class(module.partition("._")[0], name)


class OffsetUnpickler(Unpickler):
    """Reads a zone of pytz as its offset, which alone tells a repeated hour from the first."""

    def find_class(self, module: str, name: str) -> Any:
        return _offset if (module, name) == ("pytz", "_p") else super().find_class(module, name)


def _offset(name: str, seconds: int | None = None, *_: Any) -> datetime.tzinfo:
    if seconds is None:
        return ZoneInfo(name)
    return datetime.timezone(datetime.timedelta(seconds=seconds))
