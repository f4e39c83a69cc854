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
from .._storage.pickles import become, is_ours, stand_in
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

# Private classes that the results of 0.2.0 and 0.3.0 hold, and that are gone. Only their fields are
# read. `load` needs no such list, and also opens the groups of 0.2.0.
RETIRED = {
    "_core.features": ["Crossed"],
    "_core.table": ["Lines"],
    "_estimands.inference": [
        "Fieller",
        "Interpolated",
        "Leeway",
        "Rescaled",
        "Stretched",
        "ToMixture",
    ],
    "_estimands.intervals": [
        "Fieller",
        "Interpolated",
        "Leeway",
        "MixtureInterval",
        "Stretched",
        "ToMixture",
    ],
    "_estimands.terms": ["_Moved"],
    "_estimators.borrowing": ["Borrowing"],
    "_estimators.default": ["Mixed", "Smooth"],
    "_estimators.drift": ["Evidence", "Scenarios", "Sizes"],
    "_estimators.hierarchy": ["Borrowed", "Errors", "Shape"],
    "_estimators.paper": ["Paper"],
    "_estimators.pilot": ["Powered"],
    "_estimators.pooling": ["Together"],
    "_estimators.sites": ["Signs"],
    "_formula.given": ["Given", "GivenTerm"],
    "_results.combinations": ["_Combined"],
    "_results.ratios": ["_Fieller"],
    "_sampling.mixture": ["Mixture"],
}


def _put(classes: list[type], module: str) -> None:
    """Make some classes importable from a module, which need not exist any more."""
    name = f"labelshift.{module}"
    vars(sys.modules.setdefault(name, ModuleType(name))).update({c.__name__: c for c in classes})


for _module, _classes in OLD_HOMES.items():
    _put(_classes, _module)
for _module, _names in RETIRED.items():
    _put(list(map(stand_in, _names)), _module)


def _set_old_state(result: Any, state: dict[str, Any]) -> None:
    """Read old fields by the old rules. They may have come in present classes of the same names."""
    vars(result).update(state)
    if is_ours(result):  # and not of a subclass of the user's, which pickles as any object does
        become(result, old_result(result))


# Only pickles up to 0.3.0 set the state of these. A `Fit` has a method of its own.
Estimates.__setstate__ = TTest.__setstate__ = _set_old_state  # type: ignore[attr-defined]
