"""A fit on its way out: to a file, or into a pickle and back."""

import pickle
from contextlib import suppress
from typing import Any

import cloudpickle

import labelshift

from .._errors import LabelShiftError, warn
from .._inputs import frames
from .._inputs.sample import Sample
from .._results.fit import Fit
from . import archive
from .saved import SavedFit


def save(fit: Fit, path: Any) -> None:
    saved = SavedFit._of(fit)
    content, lost = archive.pack(saved)
    archive.write(content, archive.as_path(path))
    doubts = [
        f"The fit was saved without {name} ({why}). The file has the data and the results, but "
        "load() can refit only once you supply that again."
        for name, why in lost.items()
    ]
    target = saved.arguments["target"]
    if frames.is_dask(target.frame if isinstance(target, Sample) else target):
        doubts.append(
            "The target is a Dask frame, so the file holds the recipe for its rows. To refit, "
            "load() needs the same files and a Dask that reads the recipe. To keep the rows "
            "themselves, fit target.compute() and save that."
        )
    warn(doubts)


def pickled_state(fit: Fit) -> dict[str, Any]:
    """Return the saved fit for any release, and the internals that spare this one a refit.

    Both are bytes, so that a release which lacks our classes can still read past them.
    """
    return {
        "version": labelshift.__version__,
        "archive": archive.pack(SavedFit._of(fit))[0],
        "internals": cloudpickle.dumps(vars(fit)),
    }


def unpickled_state(state: dict[str, Any]) -> dict[str, Any]:
    if state["version"] == labelshift.__version__:
        with suppress(Exception):  # pandas or another library has changed instead
            return dict(pickle.loads(state["internals"]))
    saved = archive.unpack(state["archive"], "The pickled fit")
    try:
        return vars(saved.refit())
    except LabelShiftError as error:
        raise LabelShiftError(
            f"This fit, pickled by labelshift {saved.version}, could not be fitted again: {error} "
            "labelshift.load(path) gives its data and its saved results."
        ) from error
