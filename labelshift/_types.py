"""The types that every layer shares."""

from dataclasses import fields
from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]


class Frame(Protocol):
    """A data frame of pandas, polars or Dask, or a table of pyarrow."""

    @property
    def columns(self) -> Any: ...


def fields_of(value: Any, kind: Any) -> dict[str, Any]:
    """Return the fields that a value has as a `kind`, to make one of a subclass from them."""
    return {field.name: getattr(value, field.name) for field in fields(kind)}
