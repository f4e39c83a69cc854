"""The steps of a fit, in order: read the source, fit it, read the target, solve, and check."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from . import _ratio
from ._call import Call
from ._checks import verdicts
from ._checks.assumption import Assumption, test_assumption
from ._checks.reference import Reference
from ._drift.estimator import Drift
from ._drift.sites import Sites
from ._errors import require_same
from ._estimands import equations
from ._estimands.inference import Inference
from ._fitted.source import FittedSource
from ._fitted.target import PredictedTarget
from ._inputs import pilot as pilots
from ._inputs import source as sources
from ._inputs import target as targets
from ._inputs.evaluation import out_of_memory_explained
from ._inputs.sample import Sample, matches
from ._models import kernel, learner
from ._models.specified import Specified
from ._pilot import equations as pilot_equations
from ._pilot.borrowing import Borrowing
from ._pilot.powered import Powered
from ._ratio import Guess
from ._solvers import default as default_solver
from ._solvers import landweber, shift_dependent
from ._solvers.landweber import Landweber
from ._solvers.means import Estimator, Means, Weighting
from ._solvers.problem import Problem
from ._solvers.solution import Solution, Solver
from ._solvers.within import Within

Estimand = Callable[..., tuple[Inference, Means]]


@dataclass(frozen=True)
class Analysis:
    """One target, solved and checked."""

    call: Call
    reference: Reference
    guess: Guess | None
    default: Solution  # the default solver's, on which the checks rest
    solution: Solution  # that of the solver asked for
    assumption: Assumption
    drift: Drift | None = None
    pilot: Powered | None = None

    @property
    def problem(self) -> Problem:
        return self.default.problem

    @property
    def source(self) -> sources.Source:
        return self.problem.source.sample

    @cached_property
    def weighting(self) -> Weighting:
        """The best estimator that needs no target labels. It gives the weights and predictions."""
        return self.narrowed(self.drift or self.solution)

    @cached_property
    def estimator(self) -> Estimator:
        """The estimator that the call asks for."""
        if self.pilot and self.drift:
            return Borrowing(self.problem, self.drift, self.pilot)
        return self.pilot or self.weighting

    def allowing_drift(self, size: float | None = None) -> Drift:
        """Return the fit's own estimator with drift, or else one of the given size, if any."""
        if self.drift and size is None:
            return self.drift
        return Drift.of(self.default, self.reference.canonical, self.assumption, size)

    def narrowed(self, whole: Weighting) -> Weighting:
        """Restrict an estimator to the call's stratum, if it has one."""
        if not self.call.within:
            return whole
        return Within(self.problem, whole, matches(self.call.within, self.source.rows.frame))

    def solve_equation(self, *arguments: Any) -> tuple[Inference, Means]:
        """Take the arguments of `equations.solve` after the first."""
        if isinstance(self.estimator, (Powered, Borrowing)):
            return pilot_equations.solve(self.estimator, *arguments)
        return equations.solve(self.weighting, *arguments)

    @property
    def given_target(self) -> Sample:
        return _given_target(self.call, self.source)

    def require_unchanged(self, changed: Collection[str] = ()) -> None:
        """Refuse to use the fit again if a function of the user's now gives other values.

        Those that are `changed` are about to be replaced.
        """
        source, guess = self.problem.source, self.guess
        source.sample.require_unchanged()
        if guess and "rho" not in changed:
            now = _ratio.read(self.call["rho"], source.outcome)
            require_same("The function given as rho", now and now.values, guess.values)
        if isinstance(source.model, Specified) and "cond_model" not in changed:
            some = slice(None, None, max(len(source.shares) // 200, 1))
            again = source.model.predict(source.cells, source.model.source[some])
            then = source.in_sample[some]
            require_same("The function given as cond_model", again.table, then.table)

    def estimate(self, estimand: Estimand, *arguments: Any) -> tuple[Inference, Means]:
        """Return an estimand, with a warning if a fixed rho or tolerance has decided it."""
        own, means = estimand(self.estimator, *arguments)
        if self.solution.solver is not Solver.DEFAULT:
            doubts = verdicts.against_default(estimand(self.default, *arguments)[0], own)
            own = replace(own, warnings=(*own.warnings, *doubts))
        return own, means


@out_of_memory_explained()
def run(
    call: Call,
    scope: Mapping[str, Any],
    earlier: Analysis | None = None,
    changed: Collection[str] = (),
) -> Analysis:
    """Fit a call. Of an `earlier` analysis, keep whatever the `changed` arguments leave valid."""
    if earlier and not _has_the_same_rows(call, earlier, changed):
        earlier = None
    if earlier:
        earlier.require_unchanged(changed)
    split = call["target"] is None
    if earlier and split == (earlier.call["target"] is None):
        source = earlier.source
    else:
        given = call["formula"], call["source"], call["missing"]
        source = sources.read(*given, scope, split, _raw_columns(call), _sites(call))
    guess = _ratio.read(call["rho"], source.outcome)
    if source.strata:
        call.require_default_solver("A formula with a bar")

    if earlier and source is earlier.source and "target" not in changed:
        target = earlier.problem.target.sample
    else:
        target = targets.read(source, _given_target(call, source))
    target_rows = target.tally.kept if target.plan.counts is None else 0
    kernel.refuse_large(call["cond_model"], len(source.rows), target_rows)

    if not earlier or "cond_model" in changed or "seed" in changed:
        reference = Reference(FittedSource.of(source, call["cond_model"], call["seed"]))
    elif source is earlier.source:
        reference = earlier.reference
    else:  # the same rows, though the unlabelled ones among them are now counted otherwise
        reference = Reference(replace(earlier.problem.source, sample=source))
    reference = reference.for_target(target)

    if earlier and reference is earlier.reference and target is earlier.problem.target.sample:
        predicted = earlier.problem.target
    else:
        predicted = PredictedTarget.of(target, reference.source)
    solution = default_solver.solve(Problem(reference.source, predicted), guess)
    return conclude(call, reference, guess, solution, test_assumption(reference, solution))


def _has_the_same_rows(call: Call, earlier: Analysis, changed: Collection[str]) -> bool:
    """Say whether the source's labelled rows would be read and encoded as they were."""
    if {"formula", "source", "missing"} & set(changed):
        return False
    if earlier.source.design.formula.has_dot and _sites(call) != _sites(earlier.call):
        return False  # a dot leaves out the column of sites
    return _raw_columns(call) == _raw_columns(earlier.call)


def _raw_columns(call: Call) -> Collection[Hashable]:
    return learner.raw_columns(call["cond_model"], call["source"].frame.columns)


def _sites(call: Call) -> list[str]:
    return [call["drift"]] if isinstance(call["drift"], str) else []


def _given_target(call: Call, source: sources.Source) -> Sample:
    whole: Sample = call["source"]
    return call["target"] or replace(whole, frame=whole.frame[~source.labelled])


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
    analysis = Analysis(
        call, reference, guess and guess.without_function(), default, solution, assumption
    )
    drift = _drift(analysis) if call.drifts else None
    pilot = call["pilot"] and Powered.of(
        analysis.allowing_drift(), pilots.read(analysis.source, call["pilot"])
    )
    return replace(analysis, drift=drift, pilot=pilot)


def _drift(analysis: Analysis) -> Drift:
    call, reference = analysis.call, analysis.reference
    drift = analysis.allowing_drift(call["drift"] if isinstance(call["drift"], float) else None)
    if not isinstance(column := call["drift"], str):
        return drift
    if column not in reference.sites:
        reference.sites[column] = Sites.of(reference, column, call["cond_model"], call["seed"])
    sites: Sites = reference.sites[column]
    return sites.inform(drift, reference)
