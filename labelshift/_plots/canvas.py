"""The axes, the colours and the layout. The colours are Okabe and Ito's, for colour blindness."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import LabelShiftError, optional, shown
from .._formula.outcome import Outcome
from .._types import Array

GREY, BLUE, ACCENT = "0.45", "#0072B2", "#D55E00"
COLOURS = (BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "0.1", ACCENT)
MARKERS = "os^vPXD"
HEIGHT = 4.4  # inches
NOTE_SIZE = 8.5  # points, as are the next three
LETTER = 0.56 * NOTE_SIZE  # the width of an average one
SPACING = 4
MARGIN = 40  # that matplotlib's default layout leaves for an axis's labels
MAX_COLUMNS = 4
SLACK = 1.06  # text can be this much longer at another resolution


def axes(ax: Any, height: float = HEIGHT) -> Any:
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "Plotting")
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    if not hasattr(ax, "spines"):
        raise LabelShiftError(f"ax must be one matplotlib Axes, not {shown(ax)}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(label).replace("$", r"\$")


def wrapped(label: Any, width: int = 32) -> str:
    return plain(textwrap.fill(str(label), width))


def entry(label: Any) -> str:
    """Return a name for the legend, which would skip one that starts with an underscore."""
    return f" {wrapped(label)}"


def whole_ticks(ax: Any, values: Array) -> None:
    if np.all(values == np.round(values)):
        ax.locator_params(axis="x", integer=True)


def named_ticks(ax: Any, names: Sequence[Any], every: int = 1) -> None:
    """Put names at 0, 1, 2, ..., and turn them as far as it takes to keep them apart."""
    labels = [wrapped(name) for name in names[::every]]
    room, style = size_in_points(ax)[0] / len(labels), {}
    if room < 20:
        labels = [plain(name) for name in names[::every]]
        style = {"rotation": 90, "fontsize": min(NOTE_SIZE, 0.8 * room)}
    elif room < 6.5 * max(map(len, labels)):
        style = {"rotation": 35, "ha": "right", "rotation_mode": "anchor", "fontsize": NOTE_SIZE}
    ax.set_xticks(range(0, len(names), every), labels, **style)
    ax.set_xlim(-0.6, len(names) - 0.4)


def side_by_side(position: int, among: int, width: float = 0.6) -> float:
    """Return the offset of one of several marks that share a tick."""
    return width * ((position + 0.5) / among - 0.5)


def size_in_points(ax: Any) -> Array:
    return np.asarray(ax.get_window_extent().size * 72 / ax.figure.dpi)


def finish(ax: Any, alarms: Sequence[str] = (), notes: Sequence[str] = ()) -> Any:
    """Put the legend, the alarms and the notes under the axes, where they hide nothing."""
    figure, frame = ax.get_figure(root=True), ax.get_window_extent().frozen()
    engine = figure.get_layout_engine()
    if engine:
        engine.execute(figure)
    else:
        _make_room(ax, frame)

    under_label = _under_label(ax)
    depth = SPACING + _legend(ax, under_label)
    letters = max(int(size_in_points(ax)[0] / LETTER), 25)
    for sentences, colour in (alarms, ACCENT), (notes, "0.3"):
        if sentences:
            note = ax.annotate(
                wrapped(" ".join(sentences), letters),
                xy=(0, 0),
                xycoords=under_label,
                xytext=(0, -depth),
                textcoords="offset points",
                va="top",
                color=colour,
                fontsize=NOTE_SIZE,
            )
            depth += SPACING + note.get_window_extent().height * 72 / figure.dpi
    if not engine:
        _make_room(ax, frame)
    return ax


def _under_label(ax: Any) -> Any:
    """Return the axes' coordinates, moved down past the ticks and the label."""
    inches = (ax.get_window_extent().y0 - ax.xaxis.get_tightbbox().y0) / ax.figure.dpi
    transforms = optional("matplotlib.transforms", "Plotting")
    return transforms.offset_copy(ax.transAxes, ax.figure, y=-SLACK * inches)


def _legend(ax: Any, under_label: Any) -> float:
    """Add the legend, in as many columns as fit, and return its height in points."""
    entries, dpi = len(ax.get_legend_handles_labels()[1]), ax.figure.dpi
    if not entries:
        return 0.0
    for columns in range(min(entries, MAX_COLUMNS), 0, -1):
        box = ax.legend(
            loc="upper left",
            bbox_to_anchor=(0, 0),
            bbox_transform=under_label,
            ncols=columns,
            frameon=False,
            fontsize=NOTE_SIZE,
            borderpad=0,
            borderaxespad=SPACING / NOTE_SIZE,
            columnspacing=1.2,
        ).get_window_extent()
        if SLACK * box.width <= ax.get_window_extent().width:
            break
    return float(SPACING + box.height * 72 / dpi)


def _make_room(ax: Any, frame: Any) -> None:
    """With no layout engine, shrink the axes until their labels fit in the margin of `frame`."""
    figure, now, whole = ax.figure, ax.get_window_extent(), ax.get_tightbbox()
    edge = np.maximum(frame.p0 - MARGIN * figure.dpi / 72, figure.bbox.p0 + SPACING)
    corner = np.minimum(now.p0 + np.maximum(edge - whole.p0, 0), frame.p1 - frame.size / 4)
    if np.any(corner > now.p0):
        start, end = figure.transSubfigure.inverted().transform([corner, now.p1])
        ax.set_position([*start, *(end - start)])
        ax.set_in_layout(True)  # so that a later tight_layout() still moves them


# How the outcome, its classes and its main estimand are named and laid out


def class_names(outcome: Outcome) -> list[Any]:
    """Return the names of the classes, or the two values of a numeric outcome."""
    return list(outcome.levels) or [f"{value:g}" for value in outcome.support]


def label_axis(ax: Any, outcome: Outcome) -> None:
    ax.set_xlabel(plain(outcome.name))
    if outcome.categorical:
        named_ticks(ax, class_names(outcome))
    else:
        whole_ticks(ax, outcome.support)


def estimand_label(outcome: Outcome) -> str:
    if outcome.levels:
        return "Target share"
    if outcome.support.tolist() == [0, 1]:
        return wrapped(f"Target share with {outcome.name} = 1")
    return wrapped(f"Target mean of {outcome.name}")


def leading(scores: Array) -> list[int]:
    """Return the classes with the highest scores, as many as there are colours, in their order."""
    return sorted(np.argsort(-scores, kind="stable")[: len(COLOURS)].tolist())
