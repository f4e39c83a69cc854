"""The picture of estimates by group."""

from typing import Any

import numpy as np
import pandas as pd

from ..._analysis import Analysis
from ..._estimands.inference import Z95, Inference
from ..._results.names import printed
from . import canvas, outcomes, verdict
from .canvas import COLOURS, MARKERS, SOURCE

MAX_TICKS = 30


def draw(ax: Any, inference: Inference, checks: pd.DataFrame, whole: Analysis) -> Any:
    """Groups that are numbers or dates lie on their own scale, and others in their order."""
    ax, keys, outcome = canvas.axes(ax), checks.index, whole.problem.outcome
    values = inference.values.reshape(len(keys), -1)
    lower, upper = (limit.reshape(values.shape) for limit in inference.limits(Z95))
    doubtful = checks["warnings"].map(bool).to_numpy()
    on_a_scale = keys.dtype.kind in "iufM" and len(keys) > 1
    at = keys.to_numpy() if on_a_scale else np.arange(len(keys))
    spacing = np.diff(at).min() if len(at) > 1 else 1

    drawn, notes = outcomes.leading(np.nansum(values, axis=0)), []
    size = 5 if len(keys) * len(drawn) <= 60 else 2.5
    estimate = f"Estimate{verdict.estimator(whole)}"
    for position, j in enumerate(drawn):
        x = at + spacing * canvas.side_by_side(position, len(drawn))
        label = canvas.entry(outcome.levels[j]) if outcome.levels else f"{estimate}, 95% interval"
        style = {"color": COLOURS[position], "marker": MARKERS[position], "ms": size, "ls": ""}
        ax.vlines(x, lower[:, j], upper[:, j], color=COLOURS[position], lw=size / 4, alpha=0.7)
        ax.plot(x[~doubtful], values[~doubtful, j], label=label, **style)
        ax.plot(x[doubtful], values[doubtful, j], mfc="white", **style)
    if (doubtful & ~np.isnan(values[:, 0])).any():
        ax.plot([], [], "o", color=SOURCE, mfc="white", ms=5, label="Open: has a warning")
    if outcome.levels:
        notes.append(f"Shares{verdict.estimator(whole)}, and their 95% intervals.")
    if len(drawn) < values.shape[1]:
        notes.append(f"Only the {len(drawn)} largest of {values.shape[1]} classes are drawn.")

    if not on_a_scale:
        canvas.named_ticks(ax, [printed(key) for key in keys], every=-(-len(keys) // MAX_TICKS))
    elif keys.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=30)
    else:
        canvas.whole_ticks(ax, at)
    ax.set_xlabel(canvas.plain(" and ".join(map(str, keys.names))))
    ax.set_ylabel(outcomes.estimand(outcome))
    return canvas.finish(ax, verdict.of_groups(whole, checks["verdict"].tolist()), notes)
