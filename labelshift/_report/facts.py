"""The lines at the head of a summary: what was fitted, how, and to what."""

from .._analysis import Analysis
from .._solvers.solution import Solver


def facts(analysis: Analysis) -> list[tuple[str, str]]:
    solution, guess, source = analysis.solution, analysis.guess, analysis.source
    model = analysis.problem.source.model
    ratio = guess.label if guess else "fitted, with no guess"
    if guess:
        ratio += ", as a first guess" if solution.solver is Solver.DEFAULT else ", held fixed"
    lines = {
        "Formula": source.design.formula.text,
        "Estimator": f"{'doubly' if model.parametric else 'singly'} flexible",
        "Working rho": ratio,
        "Working model": model.label,
        "Solver": solution.label,
        "Source rows": str(source.tally),
        "Target rows": str(analysis.problem.target.sample.tally),
    }
    if solution.solver is Solver.SHIFT_DEPENDENT:
        lines["Estimator"] = "shift-dependent: valid only if rho is right"
        lines["Working model"] += ", for the checks only"
    return list(lines.items())
