"""The main estimate as the regularisation is relaxed."""

from typing import Any

from ..._analysis import Analysis, conclude
from ..._estimands.mean import mean_or_shares
from ..._solvers.means import Estimator
from ..._solvers.solution import Solution, Solver
from . import curves, verdict
from .canvas import SOURCE


def draw(ax: Any, analysis: Analysis) -> list[str]:
    path: Any = analysis.solution.path
    steps = [mean_or_shares(_built_on(path.solve(each), analysis))[0] for each in path.settings]
    notes = curves.draw(ax, path.settings, steps, analysis.problem.outcome)[1]
    ax.axvline(path.chosen, color=SOURCE, ls="--", label="Setting used")
    ax.set(xscale="log", xlabel=path.label)
    if analysis.drift or analysis.pilot:
        notes.append(f"Each point is the estimate{verdict.estimator(analysis)}, at that setting.")
    return notes


def _built_on(solution: Solution, analysis: Analysis) -> Estimator:
    """Return the call's estimator, with this solution in place of its own."""
    if solution.solver is not Solver.DEFAULT:
        return solution
    call, reference, check = analysis.call, analysis.reference, analysis.assumption
    return conclude(call, reference, analysis.guess, solution, check).estimator
