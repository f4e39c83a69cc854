"""The steps of `Fit.by`: each group of the target is solved and checked against one source."""

import copy
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from . import _analysis, _ratio
from ._analysis import Analysis
from ._call import Call
from ._checks.assumption import Assumption, TargetSums, test_assumption
from ._checks.reference import Reference
from ._errors import LabelShiftError, count, shown
from ._fitted.groups import Grouping, distinct
from ._fitted.target import PredictedTarget
from ._inputs import arguments, frames, levels
from ._inputs import pilot as pilots
from ._inputs.blocks import InMemory
from ._inputs.sample import Plan, Sample, matches
from ._inputs.tally import MIN_ROWS
from ._progress import progress
from ._ratio import Guess
from ._results.names import Names
from ._solvers import default as default_solver
from ._solvers.problem import Problem
from ._solvers.solution import Solution, Solver
from ._types import Array

MONTHS = "january february march april may june july august september october november december"
WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"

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


def are_strata(whole: Analysis, columns: list[Hashable]) -> bool:
    """Say whether the groups are the fit's own strata, which then borrow from each other."""
    given = [column.name for column in whole.source.design.given_columns]
    return set(columns) <= set(given) and not whole.pilot


def analyse(whole: Analysis, grouping: Grouping) -> Members:
    target, source = whole.problem.target, whole.problem.source
    if whole.solution.solver is Solver.LANDWEBER and not isinstance(target.blocks, InMemory):
        raise LabelShiftError(
            "With Landweber's solver, by() would read a Dask target once for each group. Use the "
            "default solver, or pass the target in memory."
        )
    columns, guess = grouping.columns, _ratio.read(whole.call["rho"], source.outcome)
    targets = grouping.targets(target)
    reasons = {group: _too_small(targets.get(group)) for group in range(len(grouping.keys))}
    values = [dict(zip(columns, key, strict=True)) for key in grouping.tuples]
    rows = {group: each.sampling.rows for group, each in targets.items()}
    if are_strata(whole, columns):
        return _strata(whole, grouping, values, rows, reasons)
    calls = dict.fromkeys(reasons, whole.call)
    of_pilot = _pilot_groups(whole.call["pilot"].frame, grouping) if whole.pilot else None
    if of_pilot is not None:
        for group in [group for group, reason in reasons.items() if not reason]:
            calls[group] = whole.call.with_arguments({"pilot": _own_pilot(whole, of_pilot, group)})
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
    left_out = {group: reason for group, reason in reasons.items() if reason}
    return Members(whole, grouping, dict(analyses), left_out, rows, of_pilot)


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
    left_out = {group: reason for group, reason in reasons.items() if reason}
    return Members(whole, grouping, dict(analyses), left_out, rows)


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


def alone(members: Members, group: int) -> Analysis:
    """Return the analysis of one group, as a call of its own would make it."""
    whole, grouping = members.whole, members.grouping
    whole.require_unchanged()
    if are_strata(whole, grouping.columns):
        return members.analyses[group]()
    changes = {"target": _where(whole.given_target, partial(grouping.has, group))}
    if members.of_pilot is not None:
        changes["pilot"] = _own_pilot(whole, members.of_pilot, group)
    return _with_samples(whole, changes)


def _with_samples(whole: Analysis, changes: dict[str, Sample]) -> Analysis:
    call, scope = whole.call.with_arguments(changes), whole.source.design.formula.scope
    return _analysis.run(call, scope, whole, changes)


def _own_pilot(whole: Analysis, of_pilot: Array, group: int) -> Sample:
    return _where(whole.call["pilot"], lambda _: of_pilot == group)


def _where(sample: Sample, inside: Selection) -> Sample:
    """Return the rows that are inside a group. In a survey the others stay, at weight zero."""
    select, weights = partial(_matching, inside), sample.weights
    if sample.strata is not None or sample.cluster is not None:
        weights = "within the group" if weights is None else f"{weights} within the group"
        select = partial(_as_domain, inside, sample._plan, weights)
    frame = sample.frame
    frame = frame.map_partitions(select) if frames.is_dask(frame) else select(frame)
    return replace(sample, frame=frame, weights=weights)


def _matching(inside: Selection, frame: pd.DataFrame) -> pd.DataFrame:
    return frame[inside(frame)]


def _as_domain(inside: Selection, plan: "Plan", name: str, frame: pd.DataFrame) -> pd.DataFrame:
    weights = 1.0 if plan.weights is None else frame[plan.weights].astype(float)
    return frame.assign(**{name: weights * inside(frame)})


# What to group by


def grouped(whole: Analysis, first: Any, *more: Any) -> tuple[Analysis, Grouping]:
    """Read the arguments of `by`. A Series or a Grouper becomes a new column of the samples."""
    samples = {"target": whole.given_target}
    if whole.pilot:
        samples["pilot"] = whole.call["pilot"]
    target = samples["target"].frame
    names: dict[Hashable, Hashable] = {}
    for key in [*_listed(first, target), *more]:
        key = column = name = _as_a_column(key, target)
        if isinstance(key, pd.Grouper) or _is_series(key):
            make = _by_grouper if isinstance(key, pd.Grouper) else _by_series
            name, labels = make(key, whole)
            column = f"{name} as key {len(names) + 1}"
            for role, sample in samples.items():
                samples[role] = replace(sample, frame=sample.frame.assign(**{column: labels[role]}))
        elif not isinstance(key, Hashable):
            raise LabelShiftError(
                f"by() takes names of columns, Series and pd.Groupers, not {shown(key)}. Put the "
                "labels in a column of the target."
            )
        for role, sample in samples.items():
            frames.require_columns(sample.frame, [column], role)
        if column in whole.source.outcome_columns or column in names:
            raise LabelShiftError(
                f"by() cannot use {shown(name)}: it is the outcome, or is given twice. Group "
                "by other columns of the target."
            )
        names[column] = f"{name} {len(names) + 1}" if name in names.values() else name
    if samples["target"].frame is not target:
        whole = _with_samples(whole, samples)
    grouping = Grouping.of(whole.problem.target, names)
    if not len(grouping.keys):
        raise LabelShiftError(
            f"No row of the target has a group: {shown(list(names.values()))} is missing in all. "
            "Group by another column."
        )
    return whole, grouping


def _is_series(key: Any) -> bool:
    return isinstance(key, pd.Series) or (hasattr(key, "npartitions") and key.ndim == 1)


def _listed(first: Any, target: Any) -> list[Any]:
    """Return the keys in the first argument. A Series is one, unless it just lists columns."""
    if isinstance(first, (list, tuple)) and first:
        return list(first)
    if isinstance(first, pd.Series) and 0 < len(first) <= len(target.columns):
        return first.tolist() if first.isin(target.columns).all() and first.is_unique else [first]
    if _is_series(first):
        return [first]
    keys = arguments.listed("columns", first)
    if len(keys) > len(target.columns):
        raise LabelShiftError(
            f"by() was given {len(keys):,} labels with no index. Give pd.Series(labels, "
            "index=target.index), or put them in a column of the target."
        )
    return keys


def _as_a_column(key: Any, target: Any) -> Any:
    """Return a column's name for a key that is nothing but that column, and any other as it is."""
    if isinstance(key, pd.Grouper):
        return key.key if key.freq is None and key.key is not None else key
    if not _is_series(key) or key.name not in list(target.columns):
        return key
    column = target[key.name]
    if isinstance(key, pd.Series):
        return key.name if key.equals(column) else key
    same = frames.is_dask(target) and key.__dask_keys__() == column.__dask_keys__()
    return key.name if same else key


def _by_series(series: Any, whole: Analysis) -> tuple[Hashable, dict[str, Any]]:
    """Return the key's name, and the labels of the target's rows and of the pilot's."""
    target, name = whole.given_target.frame, "group" if series.name is None else series.name
    if frames.is_dask(target) == isinstance(series, pd.Series):
        raise LabelShiftError(
            f"The Series {shown(name)} and the target must both be Dask's, or both in memory. "
            "Make the Series from the target's own columns."
        )
    if frames.is_dask(target):
        labels = {"target": series}
    elif whole.call["target"] is None and series.index.equals(whole.call["source"].frame.index):
        labels = {"target": series.array[~whole.source.labelled]}
    else:
        labels = {"target": _aligned(series, name, target.index, "target")}
    if whole.pilot:
        pilot = whole.call["pilot"].frame
        if frames.is_dask(target) or not _indexed_alike(pilot, target, whole):
            raise LabelShiftError(
                f"The Series {shown(name)} does not say which group each row of the pilot is in, "
                "since the pilot's index is not that of the target's rows. Put the labels in a "
                "column of both samples, and give its name."
            )
        labels["pilot"] = _aligned(series, name, pilot.index, "pilot")
    return name, labels


def _aligned(series: pd.Series, name: Hashable, index: pd.Index, role: str) -> Any:
    if series.index.equals(index):
        return series.array
    absent = index[~index.to_flat_index().isin(series.index.to_flat_index())]
    if len(absent) or not series.index.is_unique:
        fault = f"lacks {shown(absent[0])}" if len(absent) else "repeats some labels"
        raise LabelShiftError(
            f"The Series {shown(name)} cannot be aligned with the {role}: its index {fault}. Give "
            f"it the {role}'s index, or put the labels in a column."
        )
    return series.reindex(index).array


def _indexed_alike(pilot: pd.DataFrame, target: pd.DataFrame, whole: Analysis) -> bool:
    """Say whether each label that is in both indexes stands for one and the same row."""
    shared = pilot.loc[pilot.index.isin(target.index)]
    if not len(shared):
        return True
    columns = [name for name in pilot.columns if name in target.columns]
    columns = [name for name in columns if name not in whole.source.outcome_columns]
    return bool(
        target.index.is_unique and target.loc[shared.index, columns].equals(shared[columns])
    )


def _by_grouper(grouper: Any, whole: Analysis) -> tuple[Hashable, dict[str, Any]]:
    """Return the key's name, and the labels of the target's rows and of the pilot's."""
    values = _read_by(grouper, whole.given_target.frame, "target")
    name, labels = "group" if values.name is None else values.name, {"target": values}
    if whole.pilot:
        labels["pilot"] = _read_by(grouper, whole.call["pilot"].frame, "pilot")
    if grouper.freq is None:
        return name, labels
    for role, own in labels.items():
        if own.dtype.kind not in "mM" or own.dtype.kind != values.dtype.kind:
            raise LabelShiftError(
                f"A Grouper with freq= needs datetimes, but {shown(name)} of the {role} is "
                f"{own.dtype}. Convert it with pd.to_datetime."
            )
    # Bins such as "3D" start from the first time, so every part is binned with the target's ends.
    ends, lazy = [values.min(), values.max()], not isinstance(values, pd.Series)
    ends = pd.Index([end.compute() if lazy else end for end in ends], values.dtype)
    binned = partial(_binned, grouper, ends.dropna())
    labels["target"] = values.map_partitions(binned, meta=values._meta) if lazy else binned(values)
    if whole.pilot:
        labels["pilot"] = binned(_in_the_zone(labels["pilot"], ends))
    return name, labels


def _read_by(grouper: Any, frame: Any, role: str) -> Any:
    """Return the column that a Grouper names, or else the index."""
    if grouper.key is not None:
        frames.require_columns(frame, [grouper.key], role)
        return frame[grouper.key]
    if frames.is_dask(frame):
        return frame.index.to_series()
    try:
        return frame.index.get_level_values(grouper.level or 0).to_series(index=frame.index)
    except (KeyError, IndexError):
        raise LabelShiftError(
            f"The {role}'s index has no level {shown(grouper.level)}. For a column, use key=."
        ) from None


def _in_the_zone(times: pd.Series, ends: pd.Index) -> pd.Series:
    own, wanted = (getattr(pd.Index(each), "tz", None) for each in (times, ends))
    if (own is None) != (wanted is None):
        raise LabelShiftError(
            f"{shown(times.name)} is {ends.dtype} in the target, and {times.dtype} in the pilot. "
            "Give both a time zone, with .dt.tz_localize, or neither."
        )
    return times if own is None else times.dt.tz_convert(wanted)


def _binned(grouper: Any, ends: pd.Index, times: pd.Series) -> pd.Series:
    """Return the label of each time's bin."""
    grouper = copy.copy(grouper)
    grouper.key = grouper.level = None

    def bins(moments: pd.Index) -> pd.Series:
        moments = moments.dropna().unique().sort_values()
        sizes = pd.Series(0, moments).groupby(grouper).size()
        return pd.Series(sizes.index.repeat(sizes), moments)

    found = bins(ends.append(pd.Index(times)))
    if found[ends].tolist() != bins(ends)[ends].tolist():
        raise LabelShiftError(
            f"The pilot's {shown(times.name)} reaches past the target's, which would move the "
            "Grouper's bins. Put the bins in a column of both samples, and give its name."
        )
    return found.reindex(pd.Index(times)).set_axis(times.index).rename(times.name)


def _pilot_groups(pilot: pd.DataFrame, grouping: Grouping) -> Array:
    """Return each pilot row's group, or -1. Labels match if they are equal, or print alike."""
    matched = {}
    for level, column in enumerate(grouping.columns):
        keys = grouping.keys.get_level_values(level).unique()
        codes, own = distinct(pilot[[column]])
        names, labels = Names(keys.tolist()), own[column].tolist()
        positions = [names.position(label) if label in names else -1 for label in labels]
        if max(positions, default=-1) < 0:
            example = f"such as {shown(labels[0])}" if labels else "all missing"
            raise LabelShiftError(
                f"No label of {shown(keys.name)} in the pilot is one of the target's. The pilot's "
                f"are {pilot[column].dtype}, {example}; the target's are {keys.dtype}, such as "
                f"{shown(keys[0])}. Give both the same type and spelling."
            )
        in_target = pd.Series([*keys.tolist(), None], dtype=object)
        matched[column] = in_target.array[np.array([*positions, -1])[codes]]
    return grouping.codes(pd.DataFrame(matched, dtype=object))


def doubts_about_labels(grouping: Grouping) -> list[str]:
    doubts = []
    for level in range(grouping.keys.nlevels):
        keys = grouping.keys.get_level_values(level)
        labels, place = keys.unique().tolist(), f"Column {shown(keys.name)} of the target"
        doubts += levels.twins(labels, place)
        if not getattr(keys.dtype, "ordered", False) and _out_of_calendar_order(labels):
            doubts.append(
                f"{place} is text, so its groups are in the alphabet's order and not the "
                f"calendar's: {', '.join(sorted(labels)[:3])}. To order them, use dates, or "
                "pd.Categorical(values, categories=[...], ordered=True)."
            )
    return doubts


def _out_of_calendar_order(labels: list[Any]) -> bool:
    """Say whether all labels name a month or a weekday, and are out of order when sorted."""
    times, calendar = [], f"{MONTHS} {WEEKDAYS}".split()
    if not all(isinstance(label, str) for label in labels) or labels != sorted(labels):
        return False
    for label in labels:
        words = re.findall(r"[a-z]{3,}", label.lower())
        places = [k for k, name in enumerate(calendar) if any(map(name.startswith, words))]
        if not places:
            return False
        times.append((re.findall(r"\d{4}", label), places[0]))
    return times != sorted(times)
