"""The picture of `validate`: each estimator's error in each group."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from . import canvas
from .canvas import SOURCE, TARGET


def draw(ax: Any, rows: pd.DataFrame, by: Hashable, term: Any) -> Any:
    """`rows` is one term's part of `Validation.table`."""
    ax, groups = canvas.axes(ax), pd.Index(rows["group"].unique())
    estimators = pd.Index(rows["estimator"].unique())
    offsets = [canvas.side_by_side(j, len(groups), 0.7) for j in groups.get_indexer(rows["group"])]
    rows = rows.assign(x=estimators.get_indexer(rows["estimator"]) + offsets)
    size = 4 if len(groups) < 15 else 2.5
    for label, colour, marker, own in (
        ("No interval", SOURCE, "s", rows[rows["covered"].isna()]),
        ("95% interval covers", TARGET, "o", rows[rows["covered"] == 1]),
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
