"""Two pictures of the paper's lesson: the estimators side by side, and its integral equation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.estimator import GUESS
from .._errors import LabelShiftError
from .._fitting.analysis import Analysis
from .._fitting.influence import MainEstimate, require_solution
from .._samples.sample import matches
from .._types import Array
from . import canvas
from .canvas import ACCENT, BLUE, COLOURS, MARKERS

MAX_POINTS = 1500  # source rows that are drawn; the means use them all
MAX_GROUPS = 25  # of the outcome, in which b is averaged
GROUP_ROWS = 20  # the least in a group


def draw_comparison(ax: Any, table: pd.DataFrame, analysis: Analysis) -> list[str]:
    """Draw the long table of `compare` as a forest plot."""
    estimators = table.index.unique("estimator")
    terms = table.index.unique("term")
    estimates = table["estimate"].to_numpy().reshape(len(estimators), len(terms))
    drawn = canvas.leading(estimates.max(axis=0))
    for position, j in enumerate(drawn):
        rows = table.xs(terms[j], level="term")
        at = np.arange(len(estimators)) + canvas.side_by_side(position, len(drawn), 0.7)
        label = canvas.entry(terms[j]) if len(terms) > 1 else None
        ax.hlines(at, rows["lower"], rows["upper"], color=COLOURS[position], lw=1.4)
        ax.plot(rows["estimate"], at, MARKERS[position], color=COLOURS[position], ms=5, label=label)
    canvas.name_rows(ax, list(estimators))
    label = f"{canvas.estimand_label(analysis.outcome)}, with 95% intervals"
    ax.set(xlabel=label, ylim=(len(estimators) - 0.4, -0.6))
    notes = [
        "Each interval rests on its estimator's assumption: no shift for the source alone, the "
        "same regression for imputation, and the right guess for the shift-dependent one."
    ]
    return notes + _left_out(len(drawn), len(terms))


def require_equation(analysis: Analysis) -> None:
    require_solution(analysis, "plot('equation')")
    if GUESS in analysis.estimator.assumptions:
        raise LabelShiftError(
            "A shift-dependent fit solves no equation, so it has no b(x) to draw. Call it on "
            "fit.update(method='flexible')."
        )


def draw_equation(ax: Any, analysis: Analysis) -> list[str]:
    """Draw b(x) against y in the source, its mean given y, and where that mean should lie."""
    source, outcome, level = analysis.source, analysis.source.outcome, analysis.estimator.level
    inside = matches(level, source.rows.frame) if level else np.full(len(outcome.values), True)
    whole = replace(analysis, call=replace(analysis.call, within={}))  # a level shares its b
    main = MainEstimate.of(whole, "plot('equation')")
    # Put b on the outcome's scale, on which its mean given y should be u(y) itself.
    u = np.eye(len(outcome.levels))[outcome.codes] if outcome.levels else outcome.values[:, None]
    b = (main.b_in_source() + main.solution.importance_weights @ u)[inside]
    codes, weights = outcome.codes[inside], source.weights[inside]
    shown = np.arange(0, len(b), -(-len(b) // MAX_POINTS))

    if outcome.levels:
        return _for_classes(ax, analysis, b, codes, weights, shown)
    y, b = outcome.values[inside], b[:, 0]
    groups = codes
    if len(np.unique(codes)) > MAX_GROUPS:  # even in the normal scores, so that the tails show
        scores = outcome.scores[codes]
        ends = np.sort(scores)[[min(GROUP_ROWS, len(y) // 3), -min(GROUP_ROWS, len(y) // 3)]]
        number = int(np.clip(len(y) // (2 * GROUP_ROWS), 2, MAX_GROUPS))
        groups = np.searchsorted(np.linspace(ends[0], ends[1], number), scores)
    groups = np.unique(groups, return_inverse=True)[1]
    centres, means = (
        np.bincount(groups, weights * each) / np.bincount(groups, weights) for each in (y, b)
    )
    ax.plot(y[shown], b[shown], ".", color="0.75", ms=3, label="Source rows")
    ax.plot(*[outcome.support[[0, -1]]] * 2, "--", color=ACCENT, label="The equation: E(b | y) = y")
    ax.plot(centres, means, "o-", color=BLUE, ms=4, label="Local mean of b(x)")
    ax.set(xlabel=canvas.plain(outcome.name), ylabel="b(x)")
    return [
        "Where the local mean follows the line, the target's mean of b(x) is the target's mean of "
        "the outcome, whatever the shift. It may stray where the target has few rows, and where "
        "the guess of rho is nearly right, since the bias is the product of the two errors."
    ]


def _for_classes(
    ax: Any, analysis: Analysis, b: Array, codes: Array, weights: Array, shown: Array
) -> list[str]:
    """Each class has its own b, whose mean should be one in that class and zero in the others."""
    levels = analysis.source.outcome.levels
    classes = np.arange(len(levels))
    shares = analysis.estimator.weighting.ratio * analysis.source.outcome.shares
    drawn = [1] if len(levels) == 2 else canvas.leading(shares)
    width = 0.8 / len(drawn)
    jitter = 0.6 * width * (np.arange(len(shown)) * (np.sqrt(5) - 1) / 2 % 1 - 0.5)  # evenly spread
    present = np.unique(codes)
    for position, k in enumerate(drawn):
        offset, colour = canvas.side_by_side(position, len(drawn), 0.8), COLOURS[position]
        means = (
            np.bincount(codes, weights * b[:, k])[present] / np.bincount(codes, weights)[present]
        )
        ax.plot(codes[shown] + offset + jitter, b[shown, k], ".", color=colour, ms=2, alpha=0.25)
        label = "The equation: 1 in its own class, else 0" if position == 0 else None
        left = classes + offset - width / 2
        ax.hlines(1.0 * (classes == k), left, left + width, color="k", ls="--", lw=1, label=label)
        label = canvas.entry(f"Mean of b(x) for {levels[k]}")
        ax.plot(present + offset, means, MARKERS[position], color=colour, mec="k", label=label)
    canvas.label_axis(ax, analysis.source.outcome, levels)
    ax.set_ylabel("b(x)")
    notes = [
        "Where the means lie on the lines, the target's mean of a class's b(x) is that class's "
        "share, whatever the shift. The dots are source rows."
    ]
    return notes + (_left_out(len(drawn), len(levels)) if len(levels) > 2 else [])


def _left_out(drawn: int, classes: int) -> list[str]:
    return [f"The {drawn} largest of the {classes} classes are drawn."] if drawn < classes else []
