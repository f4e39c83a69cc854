"""Where earlier releases kept their public classes, so that plain `pickle.load` finds them."""

import sys
from types import ModuleType

from .._core.guess import DensityRatio, Tilt
from .._errors import LabelShiftError
from .._estimators.landweber import Landweber
from .._results.saved import SavedFit
from .._results.summary import Summary
from .._samples.sample import Sample


class Samples:
    """A signpost: the first class that `pickle.load` asks for in a fit from 0.1.0."""

    def __new__(cls) -> "Samples":
        raise LabelShiftError(
            "This fit was pickled by labelshift 0.1.0, whose internals have changed. Open the "
            "file with labelshift.load(path) in place of pickle.load."
        )


OLD_HOMES: dict[str, list[type]] = {
    "_inputs.samples": [Samples],
    "_inputs.sample": [Sample],
    "_ratio": [DensityRatio, Tilt],
    "_report.summary": [Summary],
    "_solvers.landweber": [Landweber],
    "_storage.saved": [SavedFit],
}

for _name, _classes in OLD_HOMES.items():
    _home = sys.modules[f"labelshift.{_name}"] = ModuleType(f"labelshift.{_name}")
    vars(_home).update({each.__name__: each for each in _classes})
