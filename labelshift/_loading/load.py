"""`load`: from a file of any format to a `SavedFit`, and from that to a `Fit`."""

import os
from typing import IO, Any

from .._errors import ArgumentError, LabelShiftError, LabelShiftWarning, warn
from .._results.fit import Fit
from .._results.saved import SavedFit
from .._results.summary import Table
from .._storage.archive import SIGNATURE, read_file, unpack
from .._storage.kinds import SETTINGS
from .._storage.pickles import become, decompressed, is_a, ours_in, read_pickle, reason
from .migration import migrated_fit
from .old_results import old_result
from .pickling import _unpickle
from .records import KINDS

# The classes that need no stand-in, since they hold what they have always held.
_KEPT = SETTINGS | {
    "ArgumentError": ArgumentError,
    "LabelShiftError": LabelShiftError,
    "LabelShiftWarning": LabelShiftWarning,
    "Table": Table,
}


def load(path: str | os.PathLike[str] | IO[bytes], *, refit: bool = True) -> Any:
    """Open a fit, or another result, that this release or an earlier one saved or pickled.

    **Load only files that you trust.** Like a pickle, a saved fit can run any code.

    Parameters
    ----------
    path : str, Path or file
        A file from `Fit.save`, or one from pickle or joblib of a `Fit`, of any other result, or
        of a list, a dict or another container of them. It may be compressed.
    refit : bool
        False only reads the file, and returns its `SavedFit`.

    Returns
    -------
    Fit
        The saved call, fitted again to the saved data. Its ``saved`` has the saved results.
        If it cannot be fitted again, the `SavedFit` is returned instead, with a warning.
        Another result comes back with the numbers that it had.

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
    pickled = read_pickle(content, place, _KEPT)
    if not (ours := ours_in(pickled)):
        raise LabelShiftError(
            f"{place} is a pickle of a {type(pickled).__name__}, which is neither a fit nor "
            "another result, and holds none. Open it with pickle.load."
        )
    for each in ours:
        if is_a(each, "_unpickle", "Fit", "SavedFit", *KINDS):
            become(each, _restored(each, place, refit))
        elif type(each) not in _KEPT.values():
            name = getattr(each, "__name__", type(each).__name__)  # of a function, or of an object
            message = (
                f"{place} holds a pickled {name}, which is not a public result, so only the "
                "release that made it can rebuild it. Open the file there with pickle.load."
            )
            if each is pickled:
                raise LabelShiftError(message)
            warn([f"{message} Here it is only a placeholder."])
    return pickled


def _restored(old: Any, place: str, refit: bool) -> Any:
    """Return the result of this release for which a pickle's stand-in stands."""
    kind, state = old.arguments if is_a(old, "_unpickle") else (type(old).__name__, vars(old))
    if kind == "Fit" and "archive" in state:
        return _opened(SavedFit._of(unpack(state["archive"], place)), [], refit)
    if kind == "Fit":
        return _opened(*migrated_fit(old), refit)
    if "archive" in state:
        return _unpickle(kind, state, place)
    return SavedFit(**state) if kind == "SavedFit" else old_result(old)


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
