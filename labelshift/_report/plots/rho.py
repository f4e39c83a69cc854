"""The density ratio against the outcome, with a curve for each of a few strata."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis import Analysis
from ..._estimands import prediction
from ..._inputs.outcome import Outcome
from ..._inputs.sample import matches
from ..._sampling.sums import quantiles
from ..._solvers.solution import Solver
from ..._types import Array
from . import outcomes, rho_limits, verdict
from .canvas import COLOURS, MARKERS, SOURCE, entry, side_by_side

MAX_POINTS = 400
MAX_STRATA = 4
DASHES = ("-", "--", "-.", ":")


def draw(ax: Any, analysis: Analysis) -> list[str]:
    outcome = analysis.problem.outcome
    at = np.unique(np.linspace(0, len(outcome.support) - 1, MAX_POINTS).round().astype(int))
    strata, notes = _some_strata(analysis), []
    ax.axhline(1, color=SOURCE, lw=0.8, ls=":", label="No shift")
    if analysis.guess is not None:
        style = {"marker": "_", "ms": 16, "ls": ""} if outcome.categorical else {"ls": "--"}
        ax.plot(_x(outcome, at), analysis.guess.values[at], color=SOURCE, label="Guess", **style)

    tops = [_curve(ax, analysis, at, given, j, len(strata)) for j, given in enumerate(strata)]
    if analysis.source.strata:
        notes.append("Each ratio is that of the outcome and the stratum together.")
    if analysis.drift or analysis.pilot:
        tops.append(_by_ranges(ax, analysis, len(strata)))
        notes.append(
            "Colour shows rho(), the part of the change that is put down to label shift. Black "
            "shows the whole change: the estimated share, over the source's."
        )
    elif analysis.solution.solver is Solver.SHIFT_DEPENDENT:
        notes.append("The ratio is given and not estimated, so it has no interval.")
    elif outcome.categorical:
        notes.append("The lines are 95% intervals.")
    else:
        notes.append(
            "Bands are 95% and pointwise. Where either sample is thin, the prior sets them."
        )

    if not outcome.categorical:
        y = outcome.support[at][analysis.estimator.source_shares[at] > 0]
        rug = {"transform": ax.get_xaxis_transform(), "color": SOURCE, "alpha": 0.4}
        ax.plot(y, np.full(len(y), 0.015), "|", label="Source outcomes", **rug)
    top = 1.08 * max(*tops, 1)
    ax.set(ylabel="Density ratio $\\rho$,\ntarget to source", ylim=(-0.04 * top, top))
    outcomes.label_axis(ax, outcome)
    return notes


def _x(outcome: Outcome, at: Array) -> Array:
    return at if outcome.categorical else outcome.support[at]


def _curve(
    ax: Any, analysis: Analysis, at: Array, given: dict[Hashable, Any], j: int, among: int
) -> float:
    """Draw the j-th ratio, and return the height that it needs."""
    outcome, weighting = analysis.problem.outcome, analysis.weighting
    ratio = prediction.ratio(weighting, outcome.support[at], given or None)
    limits = rho_limits.of_fitted(analysis, at, given, ratio)
    style = {"color": COLOURS[j], "label": entry(verdict.stratum(given)) if given else "Fitted"}
    if outcome.categorical:
        x = at + side_by_side(j, among + bool(analysis.drift or analysis.pilot))
        ax.plot(x, ratio, MARKERS[j], ms=6 if len(at) < 15 else 3, **style)
        if limits:
            ax.vlines(x, *limits, color=COLOURS[j], lw=1.2)
        return float((limits[1] if limits else ratio).max())
    y = outcome.support[at]
    ax.plot(y, ratio, ls=DASHES[j], marker=MARKERS[j] if outcome.discrete else "", ms=3, **style)
    if not limits:
        return float(ratio.max())
    ax.fill_between(y, *limits, color=COLOURS[j], alpha=0.18, lw=0)
    return float(min(limits[1].max(), 2 * ratio.max()))  # in a tail the band can dwarf the curve


def _by_ranges(ax: Any, analysis: Analysis, curves: int) -> float:
    """Draw the estimator's own ratio in each class or range, and return the height it needs."""
    outcome, found = analysis.problem.outcome, rho_limits.by_ranges(analysis)
    if outcome.categorical:
        x = np.arange(len(found.ratio)) + side_by_side(curves, curves + 1)
    else:
        x = found.middles
        ax.hlines(found.ratio, found.starts, found.ends, color="k", lw=0.6)
    label = f"Estimate{verdict.estimator(analysis)}, 95% interval"
    ax.plot(x, found.ratio, "D", color="k", ms=4 if len(x) < 15 else 2.5, label=label)
    ax.vlines(x, found.lower, found.upper, color="k", lw=1.2)
    return float(np.nanmax(found.upper))


def _some_strata(analysis: Analysis) -> list[dict[Hashable, Any]]:
    """Return the source's commonest strata, with each number rounded to a few quantiles."""
    source, within = analysis.source, analysis.call.within
    if not source.strata:
        return [{}]
    columns = source.design.given_columns
    frame = source.rows.frame[[column.name for column in columns]].reset_index(drop=True)
    if within:
        frame = frame[matches(within, frame)]
    frame = frame.dropna()
    mass = source.masses.mass[frame.index]
    levels = np.array([0.1, 0.5, 0.9] if len(columns) - len(within) == 1 else [0.2, 0.8])
    for column in columns:
        if column.kind == "number" and frame[column.name].nunique() > MAX_STRATA:
            values = frame[column.name].to_numpy(float)
            few = quantiles(values, mass, levels)
            frame[column.name] = few[np.abs(values[:, None] - few).argmin(axis=1)]
    keys = [frame[name] for name in frame]
    sizes = pd.Series(mass, frame.index).groupby(keys, observed=True).sum()
    return list(sizes.nlargest(MAX_STRATA).sort_index().index.to_frame().to_dict("records"))
