"""The steps of a fit, in order. Start at `analyse`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from .._checks.assumption import Assumption, check_assumption
from .._checks.reference import Reference
from .._checks.verdicts import against_default
from .._core.estimator import Estimator, Weighting
from .._core.guess import read_guess
from .._core.means import Means
from .._core.source import FittedSource
from .._core.target import PredictedTarget, Problem
from .._errors import LabelShiftError, shown
from .._estimands.inference import Inference
from .._estimators.baselines import ShiftDependent
from .._estimators.default import Default, solve_default
from .._estimators.drift import Drift
from .._estimators.paper import solve_paper
from .._estimators.pilot import PredictionPowered
from .._estimators.pilot_with_drift import PilotWithDrift
from .._estimators.sites import Sites
from .._estimators.within import Within
from .._formula.names import has_dot
from .._formula.outcome import Outcome
from .._formula.terms import out_of_memory_explained
from .._models.kernel import refuse_large_kernel
from .._models.learner import raw_columns
from .._samples.sample import Sample
from .._samples.source import Source, read_source
from .._samples.target import read_pilot, read_target
from .._samples.unseen_levels import with_unseen_levels
from .call import Call

Estimand = Callable[..., tuple[Inference, Means]]  # of an estimator, and any further arguments
Result = TypeVar("Result")


@out_of_memory_explained()
def analyse(call: Call, scope: Mapping[str, Any], earlier: "Stages | None" = None) -> "Analysis":
    """Read the source, fit it, read the target, solve, check, and choose the estimator.

    Each stage lists what it depends on. It is taken from the `earlier` ones if those are the same.
    """
    stages, split = Stages(earlier), call.held_target is None
    raw = frozenset(raw_columns(call.cond_model, call.source.frame.columns))
    not_in_dot = (call.sites,) if call.sites and has_dot(call.formula) else ()
    rows = call.formula, call.source, call.missing, raw, not_in_dot

    source = as_read = stages.run(
        "source",
        [*rows, split],
        lambda: read_source(call.formula, call.source, call.missing, scope, split, raw, not_in_dot),
    )
    if source.conditioning:
        call.require_default_solver("A formula with a bar")
    if call.has_guess:
        source.require_prevalence("A given rho")
    if pilot := call.pilot:
        source = stages.run(
            "unseen levels",
            [as_read, call.held_target, pilot],
            lambda: with_unseen_levels(as_read, target_of(call, as_read), pilot),
        )
    guess = stages.run(
        "guess", [as_read, call.held_rho], lambda: read_guess(call.rho, source.outcome)
    )
    target = stages.run(
        "target", [source, call.held_target], lambda: read_target(source, target_of(call, source))
    )
    target_lines = target.tally.kept if target.plan.counts is None else 0
    refuse_large_kernel(call.working_model, len(source.rows), target_lines)

    trained = stages.run(
        "model",
        [*rows, call.held_cond_model, call.uses_kernel_by_default, call.seed],
        lambda: FittedSource.of(as_read, call.working_model, call.seed),
    )
    # The reference holds the fitted source, and all that the checks work out of it.
    reference = stages.run(
        "reference", [source, trained], lambda: Reference(trained.recounted(source))
    )
    reference = reference.for_target(target)
    problem = stages.run(
        "predicted",
        [reference.source, target],
        lambda: Problem(reference.source, PredictedTarget.of(target, reference.source)),
    )
    default = stages.run("solved", [problem, guess], lambda: solve_default(problem, guess))
    check = stages.run("checked", [default], lambda: check_assumption(reference, default))
    return Analysis(
        call, stages, reference, default, check, choose(call, reference, default, check)
    )


def choose(call: Call, reference: Reference, default: Default, check: Assumption) -> Estimator:
    """Return the estimator that the call asks for."""
    if call.method == "shift-dependent" and default.guess:
        return ShiftDependent.of(default, default.guess)
    if call.landweber:
        return solve_paper(call.landweber, default)
    if not (call.drift or call.pilot):
        return default

    if call.drift:
        require_for_drift(reference.source)
    free = Drift.of(default, reference.canonical, check)
    drift = _as_asked(call, reference, free)
    if not call.pilot:
        return drift
    # The predictions that allow for drift suit most targets, but lean on the source's prevalence.
    predictor = default if reference.source.accuracy else free
    pilot = PredictionPowered.of(
        default, predictor, read_pilot(reference.source, call.pilot), reference.copies
    )
    return PilotWithDrift(default.problem, drift, pilot) if call.drift else pilot


def _as_asked(call: Call, reference: Reference, free: Drift) -> Drift:
    """Return the estimator with drift, at the call's fixed size or with its sites if it has any."""
    if isinstance(call.drift, float):
        return Drift.of(free.label_shift, reference.canonical, free.statistics.check, call.drift)
    if not call.sites:
        return free
    if call.sites not in reference.sites:  # they are kept, since they serve every target
        reference.sites[call.sites] = Sites.of(reference, call.sites, call.cond_model, call.seed)
    return reference.sites[call.sites].inform(free, reference)


def require_for_drift(source: Source) -> None:
    source.require_prevalence("drift, which blends in regression imputation,")
    source.require_every_class("drift")
    for column in source.encoding.columns.values():
        for level in column.stand_ins:
            raise LabelShiftError(
                f"drift rests on the source, which lacks the level {shown(level)} of "
                f"{shown(column.name)}. Use the pilot without drift, or merge that level with one "
                "that the source has."
            )


def target_of(call: Call, source: Source) -> Sample:
    """Return the call's target, or else the rows of its source that have no label."""
    return call.target or replace(call.source, frame=call.source.frame[~source.labelled])


@dataclass(frozen=True)
class Analysis:
    """One target, solved and checked."""

    call: Call
    stages: "Stages"
    reference: Reference
    default: Default  # the default solver's solution, on which the checks rest
    assumption: Assumption
    chosen: Estimator  # what the call asks for; results come from `estimator`

    @property
    def problem(self) -> Problem:
        return self.default.problem

    @property
    def source(self) -> FittedSource:
        return self.problem.source

    @property
    def outcome(self) -> Outcome:
        """The source's outcome, among all the classes that get an estimate."""
        return self.estimator.problem.outcome

    @property
    def target_sample(self) -> Sample:
        return target_of(self.call, self.source)

    @cached_property
    def estimator(self) -> Estimator:
        """The chosen one, restricted to the call's conditioning level if it has one."""
        level = self.call.within
        return Within.of(self.chosen.weighting, level) if level else self.chosen

    @cached_property
    def free_drift(self) -> Drift:
        """What `drift=True` would choose."""
        self.source.require_prevalence("drift, which blends in regression imputation,")
        return Drift.of(self.default, self.reference.canonical, self.assumption)

    @property
    def drifting(self) -> Weighting:
        """The fit's own estimator with drift, or else that one, if the source allows it."""
        if self.source.accuracy:
            return self.default
        own = self.estimator.comparisons().get("with drift")
        return own.weighting if own else self.estimator.restrict(self.free_drift)

    def estimate(self, estimand: Estimand, *arguments: Any) -> tuple[Inference, Means]:
        """Return an estimand, with a doubt if a fixed rho or tolerance has decided it."""
        own, means = estimand(self.estimator, *arguments)
        if other := self.estimator.cross_check:
            doubts = against_default(estimand(other, *arguments)[0], own)
            own = replace(own, doubts=(*own.doubts, *doubts))
        return replace(own, source_values=None) if self.source.accuracy else own, means

    def updated(self, **changes: Any) -> "Analysis":
        """Return the analysis with other arguments, under the same formula."""
        scope = self.source.encoding.formula.scope
        return analyse(self.call.changed(**changes), scope, self.stages)

    def rechosen(self, default: Any, **changes: Any) -> "Analysis":
        """Return the analysis with the estimator built on another solution, or chosen otherwise."""
        call = self.call.changed(solver="auto", method="flexible", **changes)
        return replace(
            self, call=call, chosen=choose(call, self.reference, default, self.assumption)
        )


class Stages:
    """The results of a fit's stages, each with what it depends on."""

    def __init__(self, earlier: "Stages | None" = None) -> None:
        self._done: dict[str, tuple[list[Any], Any]] = dict(earlier._done) if earlier else {}

    def run(self, name: str, depends_on: list[Any], work: Callable[[], Result]) -> Result:
        if name in self._done and all(map(_same, depends_on, self._done[name][0])):
            _guard(self._done[name][1])
        else:
            self._done[name] = depends_on, work()
        return self._done[name][1]

    def require_unchanged(self) -> None:
        """Refuse to use the fit again if a function of the user's now gives other values."""
        for _, result in self._done.values():
            _guard(result)


def _guard(result: Any) -> None:
    """A result that rests on a function of the user's can tell whether that has changed."""
    if hasattr(result, "require_unchanged"):
        result.require_unchanged()


def _same(new: Any, old: Any) -> bool:
    """Compare plain values by value, and anything else by identity."""
    plain = type(new) is type(old) and isinstance(new, (str, int, tuple, frozenset))
    return new is old or (plain and new == old)
