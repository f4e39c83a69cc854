"""Pictures of tables of estimates: by group, and the errors that `validate` found."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._estimands.inference import Z95, Inference
from .._fitting.analysis import Analysis
from .._hypotheses.names import printed
from . import canvas
from .canvas import BLUE, COLOURS, GREY, MARKERS
from .fit import alarms_of_groups

MAX_TICKS = 30


def draw_groups(
    ax: Any, inference: Inference, checks: pd.DataFrame, whole: Analysis, with_notes: bool
) -> Any:
    """Groups that are numbers or dates lie on their own scale, and others in their order."""
    ax, keys, outcome = canvas.axes(ax), checks.index, whole.problem.outcome
    values = inference.values.reshape(len(keys), -1)
    lower, upper = (limit.reshape(values.shape) for limit in inference.limits(Z95))
    doubtful = checks["warnings"].map(bool).to_numpy()
    on_a_scale = keys.dtype.kind in "iufM" and len(keys) > 1
    at = keys.to_numpy() if on_a_scale else np.arange(len(keys))
    spacing = np.diff(at).min() if len(at) > 1 else 1

    drawn, notes = canvas.leading(np.nansum(values, axis=0)), []
    size = 5 if len(keys) * len(drawn) <= 60 else 2.5
    estimate = f"Estimate{whole.estimator.wording().qualifier}"
    for position, j in enumerate(drawn):
        x = at + spacing * canvas.side_by_side(position, len(drawn))
        label = canvas.entry(outcome.levels[j]) if outcome.levels else f"{estimate}, 95% interval"
        style = {"color": COLOURS[position], "marker": MARKERS[position], "ms": size, "ls": ""}
        ax.vlines(x, lower[:, j], upper[:, j], color=COLOURS[position], lw=size / 4, alpha=0.7)
        ax.plot(x[~doubtful], values[~doubtful, j], label=label, **style)
        ax.plot(x[doubtful], values[doubtful, j], mfc="white", **style)
    if (doubtful & ~np.isnan(values[:, 0])).any():
        ax.plot([], [], "o", color=GREY, mfc="white", ms=5, label="Open: has a warning")
    if outcome.levels:
        notes.append(f"Shares{whole.estimator.wording().qualifier}, and their 95% intervals.")
    if len(drawn) < values.shape[1]:
        notes.append(f"Only the {len(drawn)} largest of {values.shape[1]} classes are drawn.")

    if not on_a_scale:
        canvas.named_ticks(ax, [printed(key) for key in keys], every=-(-len(keys) // MAX_TICKS))
    elif keys.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=30)
    else:
        canvas.whole_ticks(ax, at)
    ax.set_xlabel(canvas.plain(" and ".join(map(str, keys.names))))
    ax.set_ylabel(canvas.estimand_label(outcome))
    if not with_notes:
        return canvas.finish(ax)
    return canvas.finish(ax, alarms_of_groups(whole, checks["verdict"].tolist()), notes)


def draw_validation(ax: Any, rows: pd.DataFrame, by: Hashable, term: Any) -> Any:
    """Draw each estimator's error in each group. `rows` is one term's part of the table."""
    ax, groups = canvas.axes(ax), pd.Index(rows["group"].unique())
    estimators = pd.Index(rows["estimator"].unique())
    offsets = [canvas.side_by_side(j, len(groups), 0.7) for j in groups.get_indexer(rows["group"])]
    rows = rows.assign(x=estimators.get_indexer(rows["estimator"]) + offsets)
    size = 4 if len(groups) < 15 else 2.5
    for label, colour, marker, own in (
        ("No interval", GREY, "s", rows[rows["covered"].isna()]),
        ("95% interval covers", BLUE, "o", rows[rows["covered"] == 1]),
        ("95% interval misses", canvas.ACCENT, "x", rows[rows["covered"] == 0]),
    ):
        if len(own):
            limits = own["conf_low"] - own["truth"], own["conf_high"] - own["truth"]
            ax.vlines(own["x"], *limits, color=colour, lw=size / 4)
            ax.plot(own["x"], own["error"], marker, color=colour, ms=size, label=label)
    ax.axhline(0, color="0.2", lw=0.8)
    for j in range(1, len(estimators), 2):
        ax.axvspan(j - 0.5, j + 0.5, color="0.95", lw=0, zorder=0)
    labels = [canvas.wrapped(name, 11) for name in estimators]
    ax.set_xticks(range(len(labels)), labels, fontsize="small")
    ax.set(
        xlim=(-0.5, len(labels) - 0.5),
        xlabel=f"Estimator, with a point for each {canvas.plain(by)}",
        ylabel=canvas.wrapped(f"Estimate less truth: {term}"),
    )
    return canvas.finish(ax)
