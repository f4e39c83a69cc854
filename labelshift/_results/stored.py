"""Results that were opened from their records, and so have their numbers but no data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .._errors import LabelShiftError
from .._types import Array
from .estimates import Differences, Estimates, TTest
from .groups import Groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class StoredLimits:
    """The 95% limits, in place of the rule by which another release worked them out."""

    version: str
    critical: float
    lower: Array
    upper: Array
    is_wald: bool = False  # they were, but each on degrees of freedom of its own

    def __call__(self, critical: float) -> tuple[Array, Array]:
        if not np.isclose(critical, self.critical, rtol=1e-12, atol=0):
            self.refuse()
        return self.lower.copy(), self.upper.copy()

    def refuse(self) -> NoReturn:
        raise LabelShiftError(
            f"This result was pickled by labelshift {self.version}, and here has only its 95% "
            "limits. They are not the estimate plus or minus some standard errors, so they give "
            "no other level, contrast or test. Load the fit that it came from, and ask that."
        )


class StoredEstimates(Estimates):
    """`Estimates` from a record."""

    _version: str  # of the release that made them
    _tests: tuple[Array, Array] | None  # the statistics against zero, and their p-values

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def contrast(self, combination: Any) -> Estimates:
        self._require_every_level()
        return super().contrast(combination)

    def pairwise(self, reference: Any = None) -> Estimates:
        self._require_every_level()
        inference = self._inference
        if len(inference.index_names) > 1 and len({name[-1] for name in inference.names}) > 1:
            raise LabelShiftError(
                f"This result was pickled by labelshift {self._version}, and here does not say "
                "which of its rows are alike. Name the pairs in contrast()."
            )
        return super().pairwise(reference)

    def _require_every_level(self) -> None:
        if isinstance(self._inference.interval, StoredLimits):
            self._inference.interval.refuse()

    def _against_zero(self) -> tuple[Array, Array]:
        if self._tests is None:
            return super()._against_zero()
        return self._tests[0].copy(), self._tests[1].copy()


class StoredDifferences(StoredEstimates, Differences):
    """The result of `pairwise`, from a record."""


class StoredGroups(StoredEstimates, Groups):
    """`Groups` from a record. What needs the groups' rows is refused."""

    def trend(self) -> Estimates:
        self._require_every_level()
        return super().trend()

    def plot(self, ax: "Axes | None" = None, *, notes: bool = True) -> "Axes":
        return Estimates.plot(self, ax, notes=notes)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._checks.index)

    def __len__(self) -> int:
        return len(self._checks)

    def __getattr__(self, name: str) -> Any:
        if name in ("_whole", "_members"):
            raise LabelShiftError(
                f"These groups were pickled by labelshift {self._version}, and here have their "
                "results but not their data. Load the fit that they came from, and call by() again."
            )
        raise AttributeError(f"Groups have no {name!r}.")


@dataclass(frozen=True, eq=False, repr=False)
class StoredTTest(TTest):
    """The result of `t_test`, from a record. Each row may have had its own degrees of freedom."""

    _pvalues: Array

    @property
    def pvalue(self) -> Array:
        return self._pvalues.squeeze().copy()
