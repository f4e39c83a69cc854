"""The main estimate against the size of drift: how far the conclusion rests on label shift."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._analysis import Analysis, conclude
from ..._estimands.inference import Z95, Inference
from ..._estimands.mean import mean_or_shares
from ..._solvers.solution import Solver
from ..._types import Array
from . import curves
from .canvas import COLOURS, SOURCE, side_by_side

SIZES = 17
LARGE = 0.6  # the axis goes at least this far, in standard deviations


def draw(ax: Any, analysis: Analysis) -> list[str]:
    posterior = replace(analysis, drift=None).allowing_drift().posterior
    low, middle, high = posterior.drift_quantiles([0.05, 0.5, 0.95])
    given = analysis.call["drift"]
    own = float(given) if isinstance(given, float) or not given else middle

    # The estimate moves fastest near zero, so the sizes are closest there.
    sizes = max(LARGE, 1.2 * high, 1.2 * own) * np.linspace(0, 1, SIZES) ** 2
    sizes = np.union1d(sizes, [own])
    if analysis.pilot:  # drift=0 turns borrowing off, so it is not the limit of a small drift
        sizes = sizes[1:]
    steps = [_at(size, analysis) for size in sizes]
    coloured, notes = curves.draw(ax, sizes, steps, analysis.problem.outcome)
    _mark_own(ax, analysis, own, coloured, sizes)
    ax.set_xlabel("Size of drift, in standard deviations")

    if not analysis.assumption.of_means.df:
        notes.append("No covariate is spare to show the size of drift: judge it yourself.")
    else:
        label = f"The data show {middle:.2f} (90%: {low:.2f} to {high:.2f})"
        ax.axvline(middle, color=SOURCE, ls="--", lw=1, label=label)
        ax.axvspan(low, high, color="0.93", lw=0, zorder=0)
    return notes + _how_the_fit_differs(analysis)


def _at(size: float, analysis: Analysis) -> Inference:
    """Return what `update(drift=size)` would, under the default solver."""
    call = analysis.call.with_arguments({"drift": size, "solver": "auto", "method": "flexible"})
    fixed = conclude(call, analysis.reference, None, analysis.default, analysis.assumption)
    return mean_or_shares(fixed.estimator)[0]


def _mark_own(ax: Any, analysis: Analysis, size: float, coloured: list[int], sizes: Array) -> None:
    main, width = mean_or_shares(analysis.estimator)[0], 0.01 * len(coloured) * sizes[-1]
    at = [size + side_by_side(j, len(coloured), width) for j in range(len(coloured))]
    lower, upper = (limit[coloured] for limit in main.limits(Z95))
    ax.vlines(at, lower, upper, color=COLOURS[: len(at)] if len(at) > 1 else "k", lw=1.2, zorder=3)
    ax.plot(
        at, main.values[coloured], "D", color="k", mfc="white", ms=5, zorder=4, label="This fit"
    )


def _how_the_fit_differs(analysis: Analysis) -> list[str]:
    given, notes = analysis.call["drift"], []
    if analysis.pilot:
        notes.append("The curve joins the pilot to the source, which counts less as drift grows.")
    if analysis.pilot and not given:
        notes.append("This fit, drawn at zero, rests on the pilot alone.")
    if isinstance(given, str):
        notes.append(f"This fit also learns from the sites of {given}; the curve does not.")
    elif given is True:
        notes.append("This fit averages over the plausible sizes.")
    if analysis.solution.solver is not Solver.DEFAULT:
        notes.append("The curve is the default solver's, since only that allows for drift.")
    return notes
