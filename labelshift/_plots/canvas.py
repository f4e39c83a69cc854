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
WIDTH, HEIGHT = 6.4, 4.4  # inches
LINE = 0.2  # inches for a line of text
PANEL = 1.25  # inches for a row of small panels
NOTE_SIZE = 8.5  # points, as are the next three
LETTER = 0.56 * NOTE_SIZE  # the width of an average one
SPACING = 4
MARGIN = 40  # that matplotlib's default layout leaves for an axis's labels
MAX_COLUMNS = 4
SLACK = 1.06  # text can be this much longer at another resolution


def axes(ax: Any, height: float = HEIGHT, width: float = WIDTH) -> Any:
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "Plotting")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    if not hasattr(ax, "spines"):
        raise LabelShiftError(f"ax must be one matplotlib Axes, not {shown(ax)}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(titles: Sequence[Any], columns: int) -> tuple[list[Any], Any]:
    """Return a small panel for each title, and a flat Axes under them all, for `finish_panels`."""
    pyplot, rows = optional("matplotlib.pyplot", "Plotting"), -(-len(titles) // columns)
    titles = [wrapped(title, 80 // columns) for title in titles]
    lines = max(title.count("\n") + 1 for title in titles)
    height = 1.6 + rows * (PANEL + 0.7 * LINE * lines)
    figure = pyplot.figure(figsize=(7.2, height), layout="constrained")
    grid = figure.add_gridspec(rows + 1, columns, height_ratios=[1] * rows + [0.001])
    made: list[Any] = []
    for j, title in enumerate(titles):
        ax = axes(figure.add_subplot(grid[divmod(j, columns)], sharex=made[0] if made else None))
        ax.set_title(title, fontsize=NOTE_SIZE)
        ax.tick_params(labelsize=NOTE_SIZE - 1, labelbottom=j + columns >= len(titles))
        ax.locator_params(nbins=4)
        made.append(ax)
    return made, figure.add_subplot(grid[-1, :], frameon=False, xticks=[], yticks=[])


def finish_panels(made: list[Any], foot: Any, alarms: Sequence[str], notes: Sequence[str]) -> Any:
    """Give the panels one pair of labels and one legend, and return the first."""
    foot.set_xlabel(made[0].get_xlabel(), labelpad=0)
    foot.figure.supylabel(made[0].get_ylabel().replace("\n", " "), fontsize="medium")
    entries: dict[str, Any] = {}
    for ax in made:
        ax.set(xlabel="", ylabel="")
        entries |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    finish(foot, alarms, notes, list(entries.values()))
    return made[0]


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


def named_ticks(ax: Any, names: Sequence[Any], at: Array | None = None) -> None:
    """Put names at 0, 1, 2, ..., or `at`, and turn them as far as it takes to keep them apart."""
    labels, at = [wrapped(name) for name in names], np.arange(len(names)) if at is None else at
    span, style = at.max() + 1, {}
    room = size_in_points(ax)[0] * np.diff(np.sort(at)).min(initial=span) / span
    if room < 20 * (lines := lines_of(names)):
        if room < NOTE_SIZE * lines:
            labels, lines = [plain(name) for name in names], 1
        style = {"rotation": 90, "fontsize": min(NOTE_SIZE, 0.8 * room / lines)}
    elif room < 6.5 * max(map(len, labels)):
        style = {"rotation": 35, "ha": "right", "rotation_mode": "anchor", "fontsize": NOTE_SIZE}
    ax.set_xticks(at, labels, **style)
    ax.set_xlim(-0.6, at.max() + 0.6)


def lines_of(labels: Sequence[Any]) -> int:
    """Return the lines that the longest of some names takes."""
    return max(wrapped(label).count("\n") + 1 for label in labels)


def name_rows(ax: Any, labels: Sequence[str], every: int = 1) -> None:
    named = labels[::every]
    room = size_in_points(ax)[1] / len(named) / lines_of(named)
    size = np.clip(0.7 * room, 5, 10)
    ax.set_yticks(range(0, len(labels), every), [wrapped(label) for label in named], fontsize=size)
    ax.grid(axis="y", color="0.9", lw=0.6)
    ax.set_axisbelow(True)


def side_by_side(position: int, among: int, width: float = 0.6) -> float:
    """Return the offset of one of several marks that share a tick."""
    return width * ((position + 0.5) / among - 0.5)


def size_in_points(ax: Any) -> Array:
    return np.asarray(ax.get_window_extent().size * 72 / ax.figure.dpi)


def finish(
    ax: Any, alarms: Sequence[str] = (), notes: Sequence[str] = (), handles: Sequence[Any] = ()
) -> Any:
    """Put the legend, the alarms and the notes under the axes, where they hide nothing."""
    figure, frame = ax.get_figure(root=True), ax.get_window_extent().frozen()
    engine = figure.get_layout_engine()
    if engine:
        engine.execute(figure)
    else:
        _make_room(ax, frame)

    under_label = _under_label(ax)
    depth = SPACING + _legend(ax, under_label, handles or ax.get_legend_handles_labels()[0])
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


def _legend(ax: Any, under_label: Any, handles: Sequence[Any]) -> float:
    """Add the legend, in as many columns as fit, and return its height in points."""
    entries, dpi = len(handles), ax.figure.dpi
    if not entries:
        return 0.0
    for columns in range(min(entries, MAX_COLUMNS), 0, -1):
        box = ax.legend(
            handles=handles,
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


def label_axis(ax: Any, outcome: Outcome, classes: Sequence[Any]) -> None:
    """`classes` are those of the estimates, which a pilot may add to. A number's scale has none."""
    ax.set_xlabel(plain(outcome.name))
    if classes:
        named_ticks(ax, classes if outcome.levels else [f"{value:.12g}" for value in classes])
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
