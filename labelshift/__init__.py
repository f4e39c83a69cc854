"""Estimation under label shift, with R-style formulas. Start at `labelshift`."""

from . import datasets
from ._api import labelshift
from ._checks.chisquare import ChiSquareTest
from ._errors import LabelShiftError, LabelShiftWarning
from ._inputs.sample import Sample
from ._labelled import check_labelled
from ._models.kernel import Kernel
from ._models.learner import RawColumns
from ._ratio import DensityRatio, Tilt
from ._report.summary import Summary
from ._results.check import Check
from ._results.estimates import Estimates
from ._results.fit import Fit
from ._results.groups import Groups
from ._results.validation import Validation
from ._simulate import Simulation, simulate
from ._solvers.landweber import Landweber
from ._storage.loading import load
from ._storage.saved import SavedFit
from ._validate import validate

__version__ = "0.3.0"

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
