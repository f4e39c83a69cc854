"""A signpost. This module is the first that `pickle.load` would miss in a fit from 0.1.0."""

from .._errors import LabelShiftError


class Samples:
    def __new__(cls) -> "Samples":
        raise LabelShiftError(
            "This fit was pickled by labelshift 0.1.0, whose internals have changed. Open the "
            "file with labelshift.load(path) in place of pickle.load."
        )
