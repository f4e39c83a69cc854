"""`Fit.plot`: each kind draws on the axes and returns its notes, and all carry the verdict."""

from typing import Any

from ..._analysis import Analysis
from ..._errors import LabelShiftError, one_of
from . import balance, canvas, distribution, drift, path, rho, verdict

MANY_CLASSES = 12  # their names then need a taller figure
KINDS = {
    "distribution": distribution.draw,
    "rho": rho.draw,
    "balance": balance.draw,
    "drift": drift.draw,
    "path": path.draw,
}


def draw(kind: str, ax: Any, analysis: Analysis) -> Any:
    one_of("kind", kind, list(KINDS))
    if kind == "path" and analysis.solution.path is None:
        raise LabelShiftError("A shift-dependent fit solves no equation, so it has no path.")
    if kind == "balance" and not analysis.assumption.labels:
        raise LabelShiftError("The check compares no covariate of this fit, so it has no balance.")
    ax = canvas.axes(ax, _height(kind, analysis))
    notes = KINDS[kind](ax, analysis)
    if analysis.call.within:
        notes.insert(0, f"For the stratum {verdict.stratum(analysis.call.within)}.")
    return canvas.finish(ax, verdict.of_fit(analysis), notes)


def _height(kind: str, analysis: Analysis) -> float:
    if kind == "balance":
        return balance.height(analysis)
    many = len(analysis.problem.outcome.levels) > MANY_CLASSES
    return canvas.HEIGHT * (1.5 if many else 1)
