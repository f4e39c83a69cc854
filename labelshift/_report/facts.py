"""The lines at the head of a summary: what was fitted, how, and to what."""

from typing import Any

import numpy as np

from .._analysis import Analysis
from .._errors import count
from .._estimands.mean import main_functions
from .._inputs.sample import Plan
from .._sampling.design import SamplingDesign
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
    if analysis.call.within:
        lines["Stratum"] = " and ".join(
            f"{name} = {value}" for name, value in analysis.call.within.items()
        )
    samples: dict[str, Any] = {"Source": source, "Target": analysis.problem.target.sample}
    if analysis.pilot:
        samples["Pilot"], lines["Pilot rows"] = (
            analysis.pilot.sample,
            str(analysis.pilot.sample.tally),
        )
    for name, sample in samples.items():
        if sample.plan.columns:
            lines[f"{name} design"] = _design(sample.plan, sample.sampling)
        if sample.sampling.clustered:
            worth = _worth(analysis, sample)
            lines[f"{name} design"] += f"; worth about {count(worth, 'independent row')}"
    if shared := len(analysis.problem.shared_clusters[0]):
        lines["Target design"] += f"; {count(shared, 'cluster')} also in the source"
    if analysis.drift:
        lines["Estimator"] += ", allowing for drift"
    if analysis.pilot:
        borrows = ", and borrowing from the source with drift" if analysis.drift else ""
        lines["Estimator"] = f"the pilot's, sharpened by predictions{borrows}"
    if solution.solver is Solver.SHIFT_DEPENDENT:
        lines["Estimator"] = "shift-dependent: valid only if rho is right"
        lines["Working model"] += ", for the checks only"
    return list(lines.items())


def _worth(analysis: Analysis, sample: Any) -> int:
    """Return the independent rows that would give the outcome's mean or shares as precisely.

    In the target, the fit's stand-in b(x) takes the outcome's place.
    """
    outcome, design, default = analysis.source.outcome, sample.sampling, analysis.default
    u = main_functions(outcome)
    if sample is analysis.problem.target.sample:
        found = default.in_target.times(default.influence(u(outcome.values)).coefficients)
    else:
        y = outcome.values if sample is analysis.source else sample.y
        found = design.moments(design.sums(sample.masses, u(y).dense()))
    rows, noise = np.trace(found.covariance), np.trace(found.noise)
    return round(rows / noise if noise > 1e-12 * rows / design.rows else design.effective_size)


def _design(plan: Plan, design: SamplingDesign) -> str:
    parts = [f"counts {plan.counts}"] if plan.counts is not None else []
    if plan.weights is not None:
        parts.append(
            f"weights {plan.weights}, for an effective size of {design.effective_size:,.0f}"
        )
    if plan.strata is not None:
        parts.append(f"{len(design.draws):,} strata of {plan.strata}")
    if plan.cluster is not None:
        parts.append(
            f"{count(design.clusters, 'cluster')} of {plan.cluster}, with {design.df:,.0f} df"
        )
    return "; ".join(parts)
