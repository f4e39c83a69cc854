"""How the outcome, its classes and its main estimand are named and laid out."""

from typing import Any

import numpy as np

from ..._inputs.outcome import Outcome
from ..._types import Array
from . import canvas


def classes(outcome: Outcome) -> list[Any]:
    """Return the names of the classes, or the two values of a numeric outcome."""
    return list(outcome.levels) or [f"{value:g}" for value in outcome.support]


def label_axis(ax: Any, outcome: Outcome) -> None:
    ax.set_xlabel(canvas.plain(outcome.name))
    if outcome.categorical:
        canvas.named_ticks(ax, classes(outcome))
    else:
        canvas.whole_ticks(ax, outcome.support)


def estimand(outcome: Outcome) -> str:
    if outcome.levels:
        return "Target share"
    if outcome.support.tolist() == [0, 1]:
        return canvas.wrapped(f"Target share with {outcome.name} = 1")
    return canvas.wrapped(f"Target mean of {outcome.name}")


def leading(scores: Array) -> list[int]:
    """Return the classes with the highest scores, as many as there are colours, in their order."""
    return sorted(np.argsort(-scores, kind="stable")[: len(canvas.COLOURS)].tolist())
