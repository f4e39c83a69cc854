"""The arguments of one call of `labelshift`, checked, and held safe from later edits."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ._errors import LabelShiftError, one_of, shown, whole
from ._inputs import frames
from ._inputs.portable import Portable
from ._inputs.sample import Sample, as_sample
from ._inputs.scope import frozen
from ._solvers.landweber import Landweber


@dataclass(frozen=True)
class Call:
    """Read an argument as ``call["rho"]``. Frames come back as `Sample`s."""

    held: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        value = self.held[name]
        return value.get() if isinstance(value, Portable) else value

    @property
    def names(self) -> list[str]:
        return [name for name in self.held if name != "within"]

    @property
    def within(self) -> dict[Hashable, Any]:
        """For the fit of one stratum, the values that mark it."""
        return dict(self.held.get("within", {}))

    @property
    def drifts(self) -> bool:
        return bool(self["drift"])

    def with_arguments(self, arguments: Mapping[str, Any]) -> "Call":
        call = Call(
            {**self.held, **{name: _held(name, value) for name, value in arguments.items()}}
        )
        call._check()
        return call

    def require_default_solver(self, feature: str) -> None:
        if self["method"] != "flexible" or self["solver"] != "auto":
            raise LabelShiftError(
                f"{feature} works with the default solver only, and not with Landweber's or with "
                "method='shift-dependent'. Leave out solver= and method=."
            )

    def _check(self) -> None:
        one_of("method", self["method"], ["flexible", "shift-dependent"])
        one_of("missing", self["missing"], ["drop", "keep", "raise"])
        if not isinstance(self["solver"], Landweber):
            one_of("solver", self["solver"], ["auto", "landweber"], "a Landweber(...)")
        whole("seed", self["seed"], 0)
        for name in [name for name in ("drift", "pilot") if self[name]]:
            self.require_default_solver(f"{name}=")
        rho = self.held["rho"]
        if self["method"] == "shift-dependent" and isinstance(rho, str) and rho == "auto":
            raise LabelShiftError(
                "method='shift-dependent' trusts rho, so it needs one: a function of y, a mapping "
                "by class, or 'uniform'. To estimate rho, use the default method."
            )


def _held(name: str, value: Any) -> Any:
    if name == "drift":
        return _drift(value)
    if name == "source" or (name in ("target", "pilot") and value is not None):
        sample: Sample = as_sample(value, name, lazy=name == "target")
        return Portable("the Dask target", sample) if frames.is_dask(sample.frame) else sample
    if name in ("rho", "cond_model") and not isinstance(value, str):
        return Portable(name, frozen(value))
    return value


def _drift(value: Any) -> bool | str | float:
    if isinstance(value, (bool, np.bool_)) or value is None:
        return bool(value)
    if isinstance(value, str) and value:
        return value
    if isinstance(value, Real) and 0 <= float(value) < np.inf:
        return float(value)
    raise LabelShiftError(
        "drift must be True, False, the name of the source's column of sites, or a number of "
        f"standard deviations that is not negative, not {shown(value)}."
    )
