"""Which of the user's functions no longer give the values that they gave in a fit."""

import inspect
from collections.abc import Callable, Collection
from functools import partial

from .._core.source import FittedSource
from .._errors import LabelShiftError
from .._models.choose import Specified
from .._models.learner import require_same_learner
from .._samples.source import Source
from .analysis import Analysis


def require_same_arguments(analysis: Analysis, replaced: Collection[str]) -> None:
    """Refuse to hand a changed function on to a new fit, as if it were the same argument."""
    guess, source = analysis.default.guess, analysis.source
    if guess and "rho" not in replaced:
        guess.require_unchanged()
    # A learner is trained again, or else checks itself when it predicts.
    if isinstance(source.model, Specified) and "cond_model" not in replaced:
        require_same_model(source)


def require_same_model(source: FittedSource) -> None:
    if isinstance(source.model, Specified):
        source.model.require_unchanged(source.cells, source.in_sample)
    require_same_learner(source.model)


def changed_functions(analysis: Analysis) -> tuple[list[str], list[str]]:
    """Return the arguments that have changed, and the formula's names that may have."""
    guess, source = analysis.default.guess, analysis.source
    arguments = ["rho"] if guess and _fails(guess.require_unchanged) else []
    if _fails(partial(require_same_model, source)):
        arguments.append("cond_model")

    names = []
    if _fails(partial(Source.require_unchanged, source)):  # which checks the formula as a whole
        for name, held in source.encoding.formula.values.values():
            if not _fails(held.get) and _may_run_code(held.get()):
                names.append(name)
    return arguments, names


def _may_run_code(value: object) -> bool:
    return callable(value) or (hasattr(value, "__dict__") and not inspect.ismodule(value))


def _fails(check: Callable[[], object]) -> bool:
    try:
        check()
    except LabelShiftError:
        return True
    return False
