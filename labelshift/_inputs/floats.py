"""Narrow floats, read as the decimals that they print as."""

import numpy as np

from .._types import Array

_POWERS = 10.0 ** np.arange(23)  # those that a float64 holds exactly


def widened(values: Array) -> Array:
    """Return float64 values, in which float32's 0.3 is 0.3 and not 0.30000001.

    Going through text would do the same, at thirty times the cost.
    """
    wide = np.asarray(values, dtype=float)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    with np.errstate(all="ignore"):
        magnitude = np.nan_to_num(np.floor(np.log10(np.abs(wide))), posinf=0, neginf=0).astype(int)
        sure, found = np.finfo(values.dtype).precision, wide
        for digits in sure + 1, sure:
            scale = _POWERS.take(digits - 1 - magnitude, mode="clip")
            short = np.rint(wide * scale) / scale
            found = np.where(short.astype(values.dtype) == values, short, found)
    return found
