"""The picture of estimates by group."""

from typing import Any

import numpy as np
import pandas as pd

from .._estimands.inference import Z95, Inference
from .._inputs.outcome import Outcome
from .._results.names import printed
from .._types import Array
from .plots import SOURCE, TARGET, axes, plain

MAX_TICKS = 30


def draw(ax: Any, inference: Inference, keys: pd.Index, doubtful: Array, outcome: Outcome) -> Any:
    """Groups that are numbers or dates lie on their own scale, and others in their order."""
    ax, parts = axes(ax), list(outcome.levels) or [None]
    values = inference.values.reshape(len(keys), -1)
    lower, upper = (limit.reshape(values.shape) for limit in inference.limits(Z95))
    on_a_scale = keys.dtype.kind in "iufM" and len(keys) > 1
    at = keys.to_numpy() if on_a_scale else np.arange(len(keys))
    spacing, size = np.diff(at).min() if len(at) > 1 else 1, 5 if len(keys) <= 60 else 2.5
    for j, level in enumerate(parts):
        colour = TARGET if level is None else f"C{j}"
        x = at + spacing * (0.5 * ((j + 0.5) / len(parts) - 0.5))
        label = "Estimate, with 95% interval" if level is None else f" {plain(level)}"
        ax.vlines(x, lower[:, j], upper[:, j], color=colour, lw=size / 4, alpha=0.7)
        ax.plot(x[~doubtful], values[~doubtful, j], "o", color=colour, ms=size, label=label)
        ax.plot(x[doubtful], values[doubtful, j], "o", color=colour, mfc="white", ms=size)
    if (doubtful & ~np.isnan(values[:, 0])).any():
        ax.plot([], [], "o", color=SOURCE, mfc="white", ms=5, label="Has a warning")
    if not on_a_scale:
        shown = at[:: -(-len(at) // MAX_TICKS)]
        labels = [plain(printed(keys[j])) for j in shown]
        slant = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 45 else {}
        ax.set_xticks(shown, labels, **slant)
        ax.set_xlim(-0.6, len(at) - 0.4)
    elif keys.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=30)
    elif keys.dtype.kind != "f":
        ax.locator_params(axis="x", integer=True)
    what = "Share" if outcome.levels else f"Mean of {plain(outcome.name)}"
    ax.set(xlabel=plain(" and ".join(map(str, keys.names))), ylabel=what)
    columns = min(len(parts) + 1, 5)
    ax.legend(
        frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=columns
    )
    return ax
