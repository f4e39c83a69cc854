"""Each covariate's gap between the samples, before and after weighting."""

from typing import Any

import numpy as np

from ..._analysis import Analysis
from ..._solvers.solution import Solver
from . import canvas
from .canvas import ACCENT, SOURCE, TARGET
from .gaps import Gaps

MAX_COVARIATES = 25
SMALL = 0.1  # the usual bound on a gap, in standard deviations
LINE = 0.2  # inches for a line of text


def height(analysis: Analysis) -> float:
    """Return the height of a figure in which every name has room."""
    labels = [analysis.assumption.labels[j] for j in _entries(analysis)]
    return max(canvas.HEIGHT, 1.7 + LINE * _lines(labels) * min(len(labels), MAX_COVARIATES))


def draw(ax: Any, analysis: Analysis) -> list[str]:
    check, entries = analysis.assumption, _entries(analysis)
    covariates = [analysis.reference.covariates[j] for j in entries]
    gaps = Gaps.of(analysis, covariates, check.spread[entries])
    given = [column.name for column in analysis.source.design.given_columns]
    after_bar = np.array([covariate.column in given for covariate in covariates])

    # From the bottom up: the variables after the bar, and then the rest by the size of their gap.
    order = np.argsort(np.abs(gaps.after), kind="stable")[-MAX_COVARIATES:]
    order = order[np.argsort(~after_bar[order], kind="stable")]
    at, strata = np.arange(len(order)), after_bar[order].sum()
    ax.plot(gaps.before[order], at, "o", color=SOURCE, mfc="white", label="Before weighting")
    ax.plot(gaps.after[order], at, "o", color=TARGET, ms=5, label="After, with 95% interval")
    ax.hlines(at, gaps.lower[order], gaps.upper[order], color=TARGET, lw=1.5)
    notes = []
    if analysis.drift or analysis.solution.solver is Solver.SHIFT_DEPENDENT:
        ax.plot(gaps.by_own_weights[order], at, "x", color=ACCENT, label="With this fit's weights")
        notes.append("'After' weights by the fitted label shift alone, as the check does.")
    elif analysis.pilot:
        notes.append("The weights do not use the pilot.")

    ax.axvline(0, color="0.2", lw=0.8, zorder=1)
    ax.axvline(-SMALL, color=SOURCE, lw=0.8, ls=":", zorder=1, label=f"±{SMALL} sd")
    ax.axvline(SMALL, color=SOURCE, lw=0.8, ls=":", zorder=1)
    if strata:
        ax.axhspan(-0.6, strata - 0.5, color="0.92", lw=0, zorder=0, label="After the bar (|)")
        notes.append(
            "Variables after the bar may shift in any way: the weights are fitted to them."
        )
    _name_rows(ax, ["| " * int(after_bar[j]) + covariates[j].label for j in order])
    ax.set(
        xlabel="Target less source mean, in sd",
        ylabel="Covariate" if len(order) == len(entries) else f"The {len(order)} least balanced",
        ylim=(-0.6, len(order) - 0.4),
    )
    return notes


def _entries(analysis: Analysis) -> list[int]:
    """Leave out the first of two levels, which mirrors the second, and what marks the stratum."""
    columns = {column.name: column for column in analysis.source.design.columns.values()}
    return [
        j
        for j, covariate in enumerate(analysis.reference.covariates)
        if not (covariate.level == 0 and len(columns[covariate.column].levels) == 2)
        and covariate.column not in analysis.call.within
    ]


def _lines(labels: list[str]) -> int:
    return max(canvas.wrapped(label).count("\n") + 1 for label in labels)


def _name_rows(ax: Any, labels: list[str]) -> None:
    room = canvas.size_in_points(ax)[1] / len(labels) / _lines(labels)
    size = np.clip(0.7 * room, 5, 10)
    ax.set_yticks(range(len(labels)), [canvas.wrapped(label) for label in labels], fontsize=size)
    ax.grid(axis="y", color="0.9", lw=0.6)
    ax.set_axisbelow(True)
