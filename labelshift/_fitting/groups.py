"""The steps of `Fit.by`: each group of the target is solved and checked against one source."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from .._checks.assumption import Assumption, TargetSums, test_assumption
from .._core.estimator import SOURCE
from .._core.target import PredictedTarget, Problem
from .._errors import LabelShiftError, count
from .._estimators.default import Default, solve_together
from .._formula import frames
from .._samples.blocks import InMemory
from .._samples.sample import WITHIN, Plan, Sample, matches
from .._samples.tally import MIN_ROWS
from .._samples.target import read_pilot
from .._types import Array
from .analysis import Analysis, choose
from .call import Call
from .keys import Grouping, pilot_groups

Selection = Callable[[pd.DataFrame], Array]  # marks some of a frame's rows


@dataclass(frozen=True)
class Members:
    """The groups of one target."""

    whole: Analysis
    grouping: Grouping
    analyses: dict[int, Callable[[], Analysis]]  # recipes, which take little room
    left_out: dict[int, str]  # why each of the others has no estimate
    rows: dict[int, int]  # that each group uses
    of_pilot: Array | None = None  # the group of each of its rows, or -1


def are_given(whole: Analysis, columns: list[Hashable]) -> bool:
    """Say whether the groups are levels of given variables, which borrow from each other."""
    given = [column.name for column in whole.source.encoding.given_columns]
    return set(columns) <= set(given) and SOURCE in whole.estimator.rests_on


def analyse_groups(whole: Analysis, grouping: Grouping) -> Members:
    target, source = whole.problem.target, whole.problem.source
    if whole.call.solver != "auto" and not isinstance(target.blocks, InMemory):
        raise LabelShiftError(
            "With Landweber's solver, by() would read a Dask target once for each group. Use the "
            "default solver, or pass the target in memory."
        )
    columns, guess = grouping.columns, whole.default.guess
    targets = grouping.targets(target)
    reasons = {group: _too_small(targets.get(group)) for group in range(len(grouping.keys))}
    values = [dict(zip(columns, key, strict=True)) for key in grouping.tuples]
    rows = {group: each.sampling.rows for group, each in targets.items()}
    if are_given(whole, columns):
        return _given_groups(whole, grouping, values, rows, reasons)
    calls = dict.fromkeys(reasons, whole.call)
    of_pilot = pilot_groups(whole.call.pilot.frame, grouping) if whole.call.pilot else None
    if of_pilot is not None:
        for group in [group for group, reason in reasons.items() if not reason]:
            pilot = _own_pilot(whole, of_pilot, group)
            calls[group] = whole.call.changed(pilot=pilot)
            try:
                read_pilot(source, pilot)
            except LabelShiftError as error:
                reasons[group] = str(error)
    used = [group for group, reason in reasons.items() if not reason]

    problems = [Problem(source, targets[group]) for group in used]
    solved = dict(zip(used, solve_together(problems, guess) if used else [], strict=True))
    requests = {group: TargetSums.of(whole.reference, each) for group, each in solved.items()}
    sums = grouping.totals(target, targets, requests) if requests else {}
    analyses = {g: _Recipe(calls[g], whole, solved[g], sums[g]) for g in used}
    left_out = {group: reason for group, reason in reasons.items() if reason}
    return Members(whole, grouping, dict(analyses), left_out, rows, of_pilot)


def _given_groups(
    whole: Analysis,
    grouping: Grouping,
    values: list[dict[Hashable, Any]],
    rows: dict[int, int],
    reasons: dict[int, str],
) -> Members:
    analyses = {}
    for group in [group for group, reason in reasons.items() if not reason]:
        inside = matches(values[group], whole.source.rows.frame)
        known = round(whole.source.amounts.rows[inside].sum())
        if known < MIN_ROWS["target"] or whole.estimator.weighting.weights @ inside <= 0:
            reasons[group] = (
                f"The source has {count(known)} in it; at least {MIN_ROWS['target']} are needed."
            )
        else:
            analyses[group] = partial(replace, whole, call=whole.call.changed(within=values[group]))
    left_out = {group: reason for group, reason in reasons.items() if reason}
    return Members(whole, grouping, dict(analyses), left_out, rows)


class _Recipe:
    """Makes a group's analysis. It keeps the check, and nothing that has a value per source row."""

    def __init__(self, call: Call, whole: Analysis, default: Default, sums: object) -> None:
        self.call, self.whole, self.default, self.sums = call, whole, replace(default), sums
        self.check: Assumption | None = None

    def __call__(self) -> Analysis:
        default, reference = replace(self.default), self.whole.reference
        if self.check is None:
            self.check, self.sums = test_assumption(reference, default, self.sums), None
        chosen = choose(self.call, reference, default, self.check)
        return Analysis(self.call, self.whole.stages, reference, default, self.check, chosen)


def _too_small(target: PredictedTarget | None) -> str:
    rows = target.sampling.rows if target else 0
    if target is None or rows < MIN_ROWS["target"]:
        return f"It has {count(rows, 'complete row')}; at least {MIN_ROWS['target']} are needed."
    if target.sampling.clusters == 1:
        return "All its rows are in one cluster; at least two are needed."
    return ""


def alone(members: Members, group: int) -> Analysis:
    """Return the analysis of one group, as a call of its own would make it."""
    whole, grouping = members.whole, members.grouping
    if are_given(whole, grouping.columns):
        whole.stages.require_unchanged()
        return members.analyses[group]()
    changes = {"target": _where(whole.given_target, partial(grouping.has, group))}
    if members.of_pilot is not None:
        changes["pilot"] = _own_pilot(whole, members.of_pilot, group)
    return whole.updated(**changes)


def _own_pilot(whole: Analysis, of_pilot: Array, group: int) -> Sample:
    assert whole.call.pilot
    return _where(whole.call.pilot, lambda _: of_pilot == group)


def _where(sample: Sample, inside: Selection) -> Sample:
    """Return the rows that are inside a group. In a survey the others stay, at weight zero."""
    select, weights = partial(_matching, inside), sample.weights
    if sample.strata is not None or sample.cluster is not None or sample.fpc is not None:
        weights = WITHIN if weights is None else f"{weights} {WITHIN}"
        select = partial(_as_domain, inside, sample._plan, weights)
    frame = sample.frame
    frame = frame.map_partitions(select) if frames.is_dask(frame) else select(frame)
    return replace(sample, frame=frame, weights=weights)


def _matching(inside: Selection, frame: pd.DataFrame) -> pd.DataFrame:
    return frame[inside(frame)]


def _as_domain(inside: Selection, plan: "Plan", name: str, frame: pd.DataFrame) -> pd.DataFrame:
    weights = 1.0 if plan.weights is None else frame[plan.weights].astype(float)
    return frame.assign(**{name: weights * inside(frame)})
