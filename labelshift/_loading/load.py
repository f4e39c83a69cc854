"""`load`: from a file of any format to a `SavedFit`, and from that to a `Fit`."""

import os
from typing import IO, Any

from .._errors import LabelShiftError, warn
from .._results.fit import Fit
from .._results.saved import SavedFit
from .._storage.archive import SIGNATURE, read_file, unpack
from .._storage.pickles import StandIn, decompressed, is_a, read_pickle, reason
from .migration import migrated_fit, other_result


def load(path: str | os.PathLike[str] | IO[bytes], *, refit: bool = True) -> Any:
    """Open a fit that this release or an earlier one saved or pickled.

    **Load only files that you trust.** Like a pickle, a saved fit can run any code.

    Parameters
    ----------
    path : str, Path or file
        A file from `Fit.save`, or one from pickle or joblib of a `Fit` or of a list, tuple or
        dict with fits in it. It may be compressed. Other pickled results open too.
    refit : bool
        False only reads the file, and returns its `SavedFit`.

    Returns
    -------
    Fit
        The saved call, fitted again to the saved data. Its ``saved`` has the saved results.
        If it cannot be fitted again, the `SavedFit` is returned instead, with a warning.

    Raises
    ------
    LabelShiftError
        If the file is not a fit, is damaged, or has a later format.

    Warns
    -----
    LabelShiftWarning
        If a number moved, or a part of what was saved cannot be recovered.

    Examples
    --------
    >>> import tempfile
    >>> from labelshift import datasets, labelshift, load
    >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/study.fit")
    ...     load(f"{folder}/study.fit").params.round(1).to_dict()
    {'mean': 1.1}
    """
    content, place = read_file(path)
    content = decompressed(content, place)
    if content.startswith(SIGNATURE):
        return _opened(SavedFit._of(unpack(content, place)), [], refit)
    pickled = read_pickle(content, place)
    if not _holds_ours(pickled):
        raise LabelShiftError(
            f"{place} is a pickle of a {type(pickled).__name__}, which is neither a fit nor a "
            "list, tuple or dict with a fit in it. Open it with pickle.load."
        )
    if isinstance(pickled, StandIn) and not is_a(pickled, "Fit"):
        return other_result(pickled, place)
    return _restored(pickled, place, refit)


def _holds_ours(value: Any) -> bool:
    if isinstance(value, dict) or type(value) in (list, tuple):
        return any(map(_holds_ours, value.values() if isinstance(value, dict) else value))
    return isinstance(value, StandIn)


def _restored(value: Any, place: str, refit: bool) -> Any:
    """Put objects of this release in place of a pickle's stand-ins."""
    if not _holds_ours(value):
        return value
    if isinstance(value, dict):
        value.update({key: _restored(item, place, refit) for key, item in value.items()})
        return value
    if isinstance(value, (list, tuple)):
        return type(value)(_restored(item, place, refit) for item in value)
    if "archive" in vars(value):
        return _opened(SavedFit._of(unpack(value.archive, place)), [], refit)
    if is_a(value, "Fit") and "_samples" in vars(value):
        return _opened(*migrated_fit(value), refit)
    try:
        return other_result(value, place)
    except LabelShiftError as error:  # which must not keep the fits beside it from opening
        warn([f"{error} None takes its place."])
        return None


def _opened(saved: SavedFit, doubts: list[str], refit: bool) -> Fit | SavedFit:
    warn(doubts)
    if not refit:
        return saved
    try:
        return saved.refit()._with_warnings(doubts)
    except Warning:  # the user has made warnings into errors
        raise
    except Exception as error:  # the user's functions and files may fail in any way
        why = str(error) if isinstance(error, LabelShiftError) else f"{reason(error)}."
        warn(
            [
                "The fit could not be fitted again, so this is a SavedFit: the data, and the "
                f"results that labelshift {saved.version} reported. {why}"
            ]
        )
        return saved
