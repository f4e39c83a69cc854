"""What plain `pickle.load` needs to open the public objects of earlier releases."""

import sys
from types import ModuleType
from typing import Any

from .._core.guess import DensityRatio, Tilt
from .._errors import LabelShiftError
from .._estimators.landweber import Landweber
from .._results.estimates import Estimates, TTest
from .._results.saved import SavedFit
from .._results.summary import Summary
from .._samples.sample import Sample
from .._storage.pickles import become, is_ours
from .old_results import old_result


class Samples:
    """A signpost: the first class that `pickle.load` asks for in a fit from 0.1.0."""

    def __new__(cls) -> "Samples":
        raise LabelShiftError(
            "This fit was pickled by labelshift 0.1.0, whose internals have changed. Open the "
            "file with labelshift.load(path) in place of pickle.load."
        )


# Where earlier releases kept their public classes.
OLD_HOMES: dict[str, list[type]] = {
    "_inputs.samples": [Samples],
    "_inputs.sample": [Sample],
    "_ratio": [DensityRatio, Tilt],
    "_report.summary": [Summary],
    "_solvers.landweber": [Landweber],
    "_results.ttest": [TTest],
    "_storage.saved": [SavedFit],
}

for _name, _classes in OLD_HOMES.items():
    _home = sys.modules[f"labelshift.{_name}"] = ModuleType(f"labelshift.{_name}")
    vars(_home).update({each.__name__: each for each in _classes})


def _set_old_state(result: Any, state: dict[str, Any]) -> None:
    """Read old fields by the old rules. They may have come in present classes of the same names."""
    vars(result).update(state)
    if is_ours(result):  # and not of a subclass of the user's, which pickles as any object does
        become(result, old_result(result))


# Only pickles up to 0.3.0 set the state of these. A `Fit` has a method of its own.
Estimates.__setstate__ = TTest.__setstate__ = _set_old_state  # type: ignore[attr-defined]
