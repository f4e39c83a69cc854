"""The steps of `Fit.by`: each group of the target is solved and checked against one source."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from . import _analysis, _ratio
from ._analysis import Analysis
from ._call import Call
from ._checks.assumption import Assumption, TargetSums, test_assumption
from ._checks.reference import Reference
from ._errors import LabelShiftError, count, shown
from ._fitted.groups import Grouping
from ._fitted.target import PredictedTarget
from ._inputs import frames
from ._inputs import pilot as pilots
from ._inputs.blocks import InMemory
from ._inputs.sample import Plan, Sample, matches
from ._inputs.tally import MIN_ROWS
from ._progress import progress
from ._ratio import Guess
from ._solvers import default as default_solver
from ._solvers.problem import Problem
from ._solvers.solution import Solution, Solver


@dataclass(frozen=True)
class Members:
    """The groups of one target."""

    grouping: Grouping
    analyses: dict[int, Callable[[], Analysis]]  # recipes, which take little room
    left_out: dict[int, str]  # why each of the others has no estimate
    rows: dict[int, int]  # that each group uses


def are_strata(whole: Analysis, columns: list[Hashable]) -> bool:
    """Say whether the groups are the fit's own strata, which then borrow from each other."""
    given = [column.name for column in whole.source.design.given_columns]
    return set(columns) <= set(given) and not whole.pilot


def analyse(whole: Analysis, columns: list[Hashable]) -> Members:
    target, source = whole.problem.target, whole.problem.source
    if whole.solution.solver is Solver.LANDWEBER and not isinstance(target.blocks, InMemory):
        raise LabelShiftError(
            "With Landweber's solver, by() would read a Dask target once for each group. Use the "
            "default solver, or pass the target in memory."
        )
    grouping, guess = Grouping.of(target, columns), _ratio.read(whole.call["rho"], source.outcome)
    targets = grouping.targets(target)
    reasons = {group: _too_small(targets.get(group)) for group in range(len(grouping.keys))}
    values = [dict(zip(columns, key, strict=True)) for key in grouping.tuples]
    rows = {group: each.sampling.rows for group, each in targets.items()}
    if are_strata(whole, columns):
        return _strata(whole, grouping, values, rows, reasons)
    calls = dict.fromkeys(reasons, whole.call)
    if whole.pilot:
        frames.require_columns(whole.call["pilot"].frame, columns, "pilot")
        for group in [group for group, reason in reasons.items() if not reason]:
            calls[group] = whole.call.with_arguments(
                {"pilot": _where(whole.call["pilot"], values[group])}
            )
            try:
                pilots.read(source.sample, calls[group]["pilot"])
            except LabelShiftError as error:
                reasons[group] = str(error)
    used = [group for group, reason in reasons.items() if not reason]

    solved = {
        group: default_solver.solve(Problem(source, targets[group]), guess)
        for group in progress(used, len(used), "Solving the groups")
    }
    requests = {group: TargetSums.of(whole.reference, each) for group, each in solved.items()}
    sums = grouping.totals(target, targets, requests) if requests else {}
    analyses = {g: _Recipe(calls[g], whole.reference, guess, solved[g], sums[g]) for g in used}
    return Members(
        grouping, dict(analyses), {g: reason for g, reason in reasons.items() if reason}, rows
    )


def _strata(
    whole: Analysis,
    grouping: Grouping,
    values: list[dict[Hashable, Any]],
    rows: dict[int, int],
    reasons: dict[int, str],
) -> Members:
    analyses = {}
    for group in [group for group, reason in reasons.items() if not reason]:
        inside = matches(values[group], whole.source.rows.frame)
        known = round(whole.source.masses.rows[inside].sum())
        if known < MIN_ROWS["target"] or whole.weighting.weights @ inside <= 0:
            reasons[group] = (
                f"The source has {count(known)} in it; at least {MIN_ROWS['target']} are needed."
            )
        else:
            analyses[group] = partial(
                replace, whole, call=whole.call.with_arguments({"within": values[group]})
            )
    return Members(
        grouping, dict(analyses), {g: reason for g, reason in reasons.items() if reason}, rows
    )


class _Recipe:
    """Makes a group's analysis. It keeps the check, and nothing that has a value per source row."""

    def __init__(
        self, call: Call, reference: Reference, guess: Guess | None, default: Solution, sums: object
    ) -> None:
        self.call, self.reference, self.default = call, reference, default.compact()
        self.guess = guess and guess.without_function()
        self.sums = sums
        self.assumption: Assumption | None = None

    def __call__(self) -> Analysis:
        default, guess = self.default.compact(), self.guess
        if self.call["solver"] != "auto":
            guess = _ratio.read(self.call["rho"], default.problem.outcome)
        if self.assumption is None:
            self.assumption, self.sums = test_assumption(self.reference, default, self.sums), None
        return _analysis.conclude(self.call, self.reference, guess, default, self.assumption)


def _too_small(target: PredictedTarget | None) -> str:
    rows = target.sampling.rows if target else 0
    if target is None or rows < MIN_ROWS["target"]:
        return f"It has {count(rows, 'complete row')}; at least {MIN_ROWS['target']} are needed."
    if target.sampling.clusters == 1:
        return "All its rows are in one cluster; at least two are needed."
    return ""


def require_grouping(whole: Analysis, columns: list[Hashable]) -> None:
    frames.require_columns(whole.given_target.frame, columns, "target")
    for name in columns:
        if name in whole.source.outcome_columns or columns.count(name) > 1:
            raise LabelShiftError(
                f"by() cannot use {shown(name)}: it is the outcome, or is given twice. Group "
                "by other columns of the target."
            )


def alone(whole: Analysis, values: dict[Hashable, Any]) -> Analysis:
    """Return the analysis of one group, as a call of its own would make it."""
    if are_strata(whole, list(values)):
        return replace(whole, call=whole.call.with_arguments({"within": values}))
    changes = {"target": _where(whole.given_target, values)}
    if whole.pilot:
        changes["pilot"] = _where(whole.call["pilot"], values)
    call, scope = whole.call.with_arguments(changes), whole.source.design.formula.scope
    return _analysis.run(call, scope, whole, changes)


def _where(sample: Sample, values: dict[Hashable, Any]) -> Sample:
    """Return the rows that have these values. With strata the others stay, at weight zero."""
    select, weights = partial(_matching, values), sample.weights
    if sample.strata is not None:
        weights = "within the group" if weights is None else f"{weights} within the group"
        select = partial(_as_domain, values, sample._plan, weights)
    frame = sample.frame
    frame = frame.map_partitions(select) if frames.is_dask(frame) else select(frame)
    return replace(sample, frame=frame, weights=weights)


def _matching(values: dict[Hashable, Any], frame: pd.DataFrame) -> pd.DataFrame:
    return frame[matches(values, frame)]


def _as_domain(
    values: dict[Hashable, Any], plan: "Plan", name: str, frame: pd.DataFrame
) -> pd.DataFrame:
    weights = 1.0 if plan.weights is None else frame[plan.weights].astype(float)
    return frame.assign(**{name: weights * matches(values, frame)})
