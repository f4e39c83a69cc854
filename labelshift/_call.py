"""The arguments of one call of `labelshift`, checked, and held safe from later edits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ._errors import LabelShiftError, one_of, whole
from ._inputs import frames
from ._inputs.portable import Portable
from ._inputs.sample import Sample, as_sample
from ._inputs.scope import snapshot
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
        return list(self.held)

    def with_arguments(self, arguments: Mapping[str, Any]) -> "Call":
        call = Call(
            {**self.held, **{name: _held(name, value) for name, value in arguments.items()}}
        )
        call._check()
        return call

    def _check(self) -> None:
        one_of("method", self["method"], ["flexible", "shift-dependent"])
        one_of("missing", self["missing"], ["drop", "keep", "raise"])
        if not isinstance(self["solver"], Landweber):
            one_of("solver", self["solver"], ["auto", "landweber"], "a Landweber(...)")
        whole("seed", self["seed"], 0)
        rho = self.held["rho"]
        if self["method"] == "shift-dependent" and isinstance(rho, str) and rho == "auto":
            raise LabelShiftError(
                "method='shift-dependent' trusts rho, so it needs one: a function of y, a mapping "
                "by class, or 'uniform'. To estimate rho, use the default method."
            )


def _held(name: str, value: Any) -> Any:
    if name == "source" or (name == "target" and value is not None):
        sample: Sample = as_sample(value, name, lazy=name == "target")
        return Portable("the Dask target", sample) if frames.is_dask(sample.frame) else sample
    if name in ("rho", "cond_model") and not isinstance(value, str):
        return Portable(name, snapshot(value))
    return value
