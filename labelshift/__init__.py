"""Estimation under label shift, with R-style formulas. Start at `labelshift`."""

from . import datasets
from ._api import labelshift
from ._checks.chisquare import ChiSquareTest
from ._core.guess import DensityRatio, Tilt
from ._errors import LabelShiftError, LabelShiftWarning
from ._estimators.landweber import Landweber
from ._labelled import check_labelled
from ._loading import moved as _moved  # noqa: F401
from ._loading.load import load
from ._loading.pickling import _unpickle  # noqa: F401
from ._models.kernel import Kernel
from ._models.learner import RawColumns
from ._results.check import Check
from ._results.estimates import Estimates
from ._results.fit import Fit
from ._results.groups import Groups
from ._results.saved import SavedFit
from ._results.summary import Summary
from ._results.validation import Validation
from ._samples.sample import Sample
from ._simulate import Simulation, simulate
from ._validate import validate
from ._version import __version__ as __version__

__all__ = [
    "Check",
    "ChiSquareTest",
    "DensityRatio",
    "Estimates",
    "Fit",
    "Groups",
    "Kernel",
    "LabelShiftError",
    "LabelShiftWarning",
    "Landweber",
    "RawColumns",
    "Sample",
    "SavedFit",
    "Simulation",
    "Summary",
    "Tilt",
    "Validation",
    "check_labelled",
    "datasets",
    "labelshift",
    "load",
    "simulate",
    "validate",
]
