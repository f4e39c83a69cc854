"""The main estimand and its 95% interval, as curves against some setting."""

from typing import Any

import numpy as np

from ..._estimands.inference import Z95, Inference
from ..._inputs.outcome import Outcome
from ..._types import Array
from . import outcomes
from .canvas import COLOURS, MARKERS, entry

MAX_SHADED = 3  # more bands than this would blend, so they get outlines instead


def draw(
    ax: Any, settings: Array, steps: list[Inference], outcome: Outcome
) -> tuple[list[int], list[str]]:
    """Return the estimates that got a colour and a band, and a note if others are grey."""
    values = np.array([step.values for step in steps])
    limits = np.array([step.limits(Z95) for step in steps])
    names, coloured = steps[0].names, outcomes.leading(np.ptp(values, axis=0))
    for j, colour, marker in zip(coloured, COLOURS, MARKERS, strict=False):
        label = entry(names[j]) if outcome.levels else "Estimate, with 95% interval"
        style = {"marker": marker, "ms": 4, "markevery": 0.2} if outcome.levels else {}
        ax.plot(settings, values[:, j], color=colour, label=label, **style)
        shade = {"facecolor": (colour, 0.15), "lw": 0}
        if len(coloured) > MAX_SHADED:
            shade = {"facecolor": (colour, 0.03), "edgecolor": colour, "lw": 0.7, "ls": ":"}
        ax.fill_between(settings, *limits[:, :, j].T, **shade)
    ax.set_ylabel(outcomes.estimand(outcome))
    if len(coloured) == len(names):
        return coloured, ["The bands are 95% intervals."] if outcome.levels else []
    ax.plot(settings, np.delete(values, coloured, axis=1), color="0.75", lw=0.6, zorder=0.5)
    return coloured, [
        f"The {len(coloured)} of {len(names)} classes that move most have a colour and 95% bands."
    ]
