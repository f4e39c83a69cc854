"""A fit on its way out: to a file, or into a pickle and back."""

import importlib
import pickle
import sys
from contextlib import suppress
from typing import Any

import cloudpickle

import labelshift

from .._errors import LabelShiftError, warn
from .._inputs.portable import PYTHON
from .._models import clones
from .._models.learner import RawColumns, is_learner
from .._results.fit import Fit
from . import archive
from .saved import SavedFit, is_lazy, is_on_cluster


def save(fit: Fit, path: Any) -> None:
    fit._analysis.require_unchanged()
    saved = SavedFit._of(fit)
    content, lost = archive.pack(saved)
    archive.write(content, path)
    doubts = [
        f"The fit was saved without {name} ({why}). The file has the data and the results, but "
        "load() can refit only once you supply that again."
        for name, why in lost.items()
    ]
    target = saved.arguments["target"]
    if is_on_cluster(target):
        doubts.append(
            "The target is persisted on a Dask cluster, so the file holds neither its rows nor "
            "their recipe, and load() will not refit once the cluster lets go of them. Fit the "
            "frame as it was before persist(), or target.compute(), and save that."
        )
    elif is_lazy(target):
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
    saved = SavedFit._of(fit)
    return {
        "version": labelshift.__version__,
        "python": PYTHON,
        "libraries": _libraries(saved.arguments["cond_model"]),
        "archive": archive.pack(saved)[0],
        "internals": cloudpickle.dumps(vars(fit)),
    }


def _libraries(cond_model: Any) -> dict[str, str]:
    """Return the version of each library whose trained learners are among the internals."""
    learner = cond_model.learner if isinstance(cond_model, RawColumns) else cond_model
    classes = [c for part in clones.parts(learner) if is_learner(part) for c in type(part).__mro__]
    names = {kind.__module__.partition(".")[0] for kind in classes} - {"__main__"}
    versions = {name: getattr(sys.modules.get(name), "__version__", None) for name in names}
    return {name: version for name, version in versions.items() if isinstance(version, str)}


def unpickled_state(state: dict[str, Any]) -> dict[str, Any]:
    if (state["version"], state.get("python")) == (labelshift.__version__, PYTHON):
        with suppress(Exception):  # pandas or another library has changed instead
            then = state["libraries"]
            if then == {name: importlib.import_module(name).__version__ for name in then}:
                return dict(pickle.loads(state["internals"]))
    saved = archive.unpack(state["archive"], "The pickled fit")
    try:
        return vars(saved.refit())
    except LabelShiftError as error:
        raise LabelShiftError(
            f"This fit, pickled by labelshift {saved.version}, could not be fitted again: {error} "
            "labelshift.load(path) gives its data and its saved results."
        ) from error
