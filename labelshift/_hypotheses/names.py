"""The names of estimates, which may be any values or tuples: as an index, as text, and back."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._errors import LabelShiftError, shown, suggestion

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def as_index(names: list[Any], index_names: tuple[str, ...]) -> pd.Index:
    lengths = {len(name) if isinstance(name, tuple) else 0 for name in names}
    if len(lengths) == 1 and lengths != {0} and len(index_names) != 1:
        return pd.MultiIndex.from_tuples(names, names=index_names or None)
    return pd.Index(names, name=index_names[0] if index_names else None, tupleize_cols=False)


def printed(name: Any) -> str:
    """Return a name as tables show it: ("north", "a") is north:a, and a date has no time."""
    if isinstance(name, tuple):
        return ":".join(map(printed, name))
    if isinstance(name, datetime.datetime):
        return str(name).removesuffix(" 00:00:00")
    return str(name)


class Names:
    """Finds an estimate by its name, or by any way in which that is printed."""

    def __init__(self, names: Sequence[Any]) -> None:
        self.labels = [printed(name) for name in names]
        self._by_value = _positions([[name] for name in names])
        spellings = [
            [" ".join(label.split()), str(name), ":".join(map(str, _parts(name)))]
            for name, label in zip(names, self.labels, strict=True)
        ]
        self.by_text = _positions(spellings) | _positions([[label] for label in self.labels])
        self.by_number = _positions(
            [[float(label)] if re.fullmatch(f"-?{NUMBER}", label) else [] for label in self.labels]
        )

    def __len__(self) -> int:
        return len(self.labels)

    def __contains__(self, name: Any) -> bool:
        return bool(self._matches(name))

    def position(self, name: Any) -> int:
        found = self._matches(name)
        if not found:
            raise LabelShiftError(
                f"No estimate is named {shown(name)}.{suggestion(printed(name), self.labels)} "
                f"{self.listed()}"
            )
        if len(found) > 1:
            raise LabelShiftError(
                f"{len(found)} estimates go by the name {shown(name)}. Give a matrix, with a "
                "column for each estimate."
            )
        return min(found)

    def listed(self) -> str:
        more = f" and {len(self) - 12:,} more" if len(self) > 12 else ""
        return f"The names are {', '.join(map(repr, self.labels[:12]))}{more}."

    def _matches(self, name: Any) -> set[int]:
        text = printed(name)
        number = float(text) if re.fullmatch(f"-?{NUMBER}", text) else None
        return (
            self._by_value.get(name) or self.by_text.get(text) or self.by_number.get(number, set())
        )


def _parts(name: Any) -> tuple[Any, ...]:
    return name if isinstance(name, tuple) else (name,)


def _positions(keys_of_each: list[list[Any]]) -> dict[Any, set[int]]:
    positions: dict[Any, set[int]] = {}
    for position, keys in enumerate(keys_of_each):
        for key in keys:
            positions.setdefault(key, set()).add(position)
    return positions
