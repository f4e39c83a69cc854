"""The steps of a fit, in order: read the source, fit it, read the target, solve, and check."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from . import _ratio
from ._call import Call
from ._checks import verdicts
from ._checks.assumption import Assumption, test_assumption
from ._checks.reference import Reference
from ._errors import LabelShiftError, shown
from ._estimands.inference import Inference
from ._estimands.mean import mean_or_shares
from ._fitted.source import FittedSource
from ._fitted.target import PredictedTarget
from ._inputs import frames
from ._inputs import source as sources
from ._inputs import target as targets
from ._inputs.sample import Sample
from ._models import kernel, learner
from ._ratio import Guess
from ._solvers import classes, landweber, shift_dependent, smooth
from ._solvers.landweber import Landweber
from ._solvers.means import Estimator, Means
from ._solvers.problem import Problem
from ._solvers.solution import Solution, Solver

Estimand = Callable[..., tuple[Inference, Means]]


@dataclass(frozen=True)
class Analysis:
    """One target, solved and checked."""

    call: Call
    reference: Reference
    guess: Guess | None
    default: Solution  # the default solver's, on which the checks rest
    solution: Solution  # that of the solver asked for
    estimator: Estimator
    assumption: Assumption

    @property
    def problem(self) -> Problem:
        return self.default.problem

    @property
    def source(self) -> sources.Source:
        return self.problem.source.sample

    @property
    def given_target(self) -> Sample:
        return _given_target(self.call, self.source)

    def require_grouping(self, columns: list[Hashable]) -> None:
        frames.require_columns(self.given_target.frame, columns, "target")
        for name in columns:
            if name in self.source.outcome_columns or columns.count(name) > 1:
                raise LabelShiftError(
                    f"by() cannot use {shown(name)}: it is the outcome, or is given twice. Group by "
                    "other columns of the target."
                )

    def estimate(self, estimand: Estimand, *arguments: Any) -> tuple[Inference, Means]:
        """Return an estimand, with a warning if a fixed rho or tolerance has decided it."""
        own, means = estimand(self.estimator, *arguments)
        if self.solution.solver is not Solver.DEFAULT:
            doubts = verdicts.against_default(estimand(self.default, *arguments)[0], own)
            own = replace(own, warnings=(*own.warnings, *doubts))
        return own, means

    def main(self) -> tuple[Inference, Means, verdicts.Findings]:
        """Return the mean or the shares, and what the checks make of the fit."""
        inference, means = self.estimate(mean_or_shares)
        findings = verdicts.examine(self.reference, self.assumption, self.solution, means)
        findings = replace(findings, warnings=[*findings.warnings, *inference.warnings])
        return replace(inference, warnings=()), means, findings


def run(
    call: Call,
    scope: Mapping[str, Any],
    earlier: Analysis | None = None,
    changed: Collection[str] = (),
) -> Analysis:
    """Fit a call. Of an `earlier` analysis, keep whatever the `changed` arguments leave valid."""
    split = call["target"] is None
    raw = partial(learner.raw_columns, columns=call["source"].frame.columns)
    reread = earlier is None or any(name in changed for name in ("formula", "source", "missing"))
    reread = reread or raw(call["cond_model"]) != raw(earlier and earlier.call["cond_model"])
    if earlier is None or reread or split != (earlier.call["target"] is None):
        given = call["formula"], call["source"], call["missing"]
        source = sources.read(*given, scope, split, raw(call["cond_model"]))
    else:
        source = earlier.source
    guess = _ratio.read(call["rho"], source.outcome)

    if earlier is not None and source is earlier.source and "target" not in changed:
        target = earlier.problem.target.sample
    else:
        target = targets.read(source, _given_target(call, source))
    kernel.refuse_large(
        call["cond_model"], len(source.rows), target.tally.kept * (target.plan.counts is None)
    )

    if earlier is None or reread or "cond_model" in changed or "seed" in changed:
        reference = Reference(FittedSource.of(source, call["cond_model"], call["seed"]))
    elif source is earlier.source:
        reference = earlier.reference
    else:  # the same rows, though the unlabelled ones among them are now counted otherwise
        reference = Reference(replace(earlier.problem.source, sample=source))

    predicted = earlier and earlier.problem.target
    if not (
        earlier and predicted and reference is earlier.reference and target is predicted.sample
    ):
        predicted = PredictedTarget.of(target, reference.source)
    default = solve(Problem(reference.source, predicted), guess)
    return conclude(call, reference, guess, default, test_assumption(reference, default))


def _given_target(call: Call, source: sources.Source) -> Sample:
    whole: Sample = call["source"]
    return call["target"] or replace(whole, frame=whole.frame[~source.labelled])


def solve(problem: Problem, guess: Guess | None) -> Solution:
    """Run the default solver. It always runs, since the checks need its estimate of rho."""
    return (classes if problem.outcome.categorical else smooth).solve(problem, guess)


def conclude(
    call: Call, reference: Reference, guess: Guess | None, default: Solution, assumption: Assumption
) -> Analysis:
    """From the default solver's solution to the estimator that the call asks for."""
    solution = default
    if call["method"] == "shift-dependent" and guess is not None:
        solution = shift_dependent.solve(default, guess)
    elif call["solver"] != "auto":
        settings = call["solver"] if isinstance(call["solver"], Landweber) else Landweber()
        fixed = guess or Guess("fitted", default.support, default.ratio)
        solution = landweber.solve(settings, default, fixed)
    guess = guess and guess.without_function()
    return Analysis(call, reference, guess, default, solution, solution, assumption)
