"""The two samples, checked and encoded."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count, shown
from .._types import Array
from . import codes, columns, design, frames, levels, outcome
from . import missing as screening
from .blocks import Blocks, InMemory, Partitions
from .design import Design, Rows
from .formula import Formula, parse
from .missing import Cause, Screen
from .outcome import Outcome, Response
from .portable import Portable
from .terms import right_codes

MIN_ROWS = {"source": 20, "target": 5}
SMALL_SAMPLE = 30
MANY_DROPPED = 0.1
RARE_CLASS = 10


@dataclass(frozen=True)
class Samples:
    design: Design
    screen: Screen  # of both sides
    response: Response
    outcome: Outcome
    outcome_columns: list[Hashable]
    source: Rows
    source_index: pd.Index  # of all rows of the frame given as the source
    source_kept: Array  # which of them are in `source`
    source_dropped: int  # for missing terms; rows that became the target do not count
    target: Blocks  # of Rows
    n_target: int
    target_dropped: int
    missing: str
    warnings: list[str]

    @property
    def n_source(self) -> int:
        return len(self.source)

    def kept(self, frame: pd.DataFrame, role: str) -> Array:
        """Mark the rows of an unlabelled frame in which no term is missing."""
        screen = self.screen.only(right_codes(self.design.formula))
        return screen.kept(frame, role, self.missing)


def prepare(
    text: Any,
    source: Any,
    target: Any,
    missing: str,
    scope: Mapping[str, Any],
    reads_raw: Callable[[Hashable], bool] = lambda name: False,
) -> Samples:
    """Check and encode both samples; `reads_raw` says which columns a learner takes as they are."""
    source = frames.as_pandas(source, "source")
    formula = parse(text, source, scope)
    left, right = _variables(formula)
    frames.require_columns(source, left + right, "source")
    formula = replace(formula, raw=tuple(filter(reads_raw, right)))
    index, labelled = source.index, np.ones(len(source), dtype=bool)
    if target is None:
        labelled = _labelled(source, left)
        source, target = source[labelled], source[~labelled]
    raw = _target_blocks(target, formula, source, left, right)

    screen = screening.learn(formula, [outcome.left_code(formula), *right_codes(formula)], source)
    gaps = screen.gaps(source, "source", missing)
    warnings = _check_size(_tally(gaps), screen.causes, "source")
    kept = frames.complete(gaps)
    complete = source if kept.all() else source[kept]
    response = outcome.learn(formula, complete)
    y = outcome.read(response, complete)
    encoding, rows = design.learn(formula, complete)
    warnings += _odd_values(response, y, encoding, rows)
    warnings += _rare_classes(y) + _coarsened(y, formula, complete[left])

    on_right, limits = screen.only(right_codes(formula)), _limits(encoding, rows)
    tally, far = raw.total(partial(_tally_target, on_right, limits, missing))
    warnings += _check_size(tally, on_right.causes, "target")
    for name, counts in zip(limits, far, strict=True):
        warnings += codes.in_target(counts, name, limits[name], formula.text)

    source_kept = labelled.copy()
    source_kept[labelled] = kept
    role = "target" if isinstance(raw, InMemory) else "target (in one partition)"
    return Samples(
        design=encoding,
        screen=screen,
        response=response,
        outcome=y,
        outcome_columns=left,
        source=rows,
        source_index=index,
        source_kept=source_kept,
        source_dropped=int(np.sum(~kept)),
        target=raw.map(partial(_encode_kept, on_right, encoding, role)),
        n_target=int(tally[0] - tally[1]),
        target_dropped=int(tally[1]),
        missing=missing,
        warnings=warnings,
    )


def _variables(formula: Formula) -> tuple[list[Hashable], list[Hashable]]:
    left = list(formula.columns_in(outcome.left_code(formula)).values())
    right = list(formula.columns_in(" ".join(right_codes(formula))).values())
    if not right:
        raise LabelShiftError(
            f"The formula {formula.text!r} has no covariates. They are all that the target "
            "shows, so name at least one that is related to the outcome."
        )
    for name in left:
        if name in right:
            raise LabelShiftError(
                f"The outcome {shown(name)} is on both sides of the formula. The target does not "
                "have it, so take it off the right side."
            )
    return left, right


def _labelled(frame: pd.DataFrame, left: list[Hashable]) -> Array:
    """Mark the source's rows in a frame that holds the target too."""
    gaps = frames.gaps(frame, left)
    labelled = frames.complete(gaps)
    if labelled.all():
        raise LabelShiftError(
            f"No target was given, and no row of the source lacks {shown(left[0])}. Pass the "
            "unlabelled rows as target."
        )
    if not labelled.any():
        raise LabelShiftError(
            f"The outcome's column {shown(left[gaps.sum(axis=1).argmax()])} is missing in "
            f"{count(gaps.sum(axis=1).max())} of {len(frame):,}, so no row is labelled. Check how "
            "it was read or merged."
        )
    return labelled


def _target_blocks(
    target: Any, formula: Formula, source: pd.DataFrame, left: list[Hashable], right: list[Hashable]
) -> Blocks:
    if not frames.is_dask(target):
        target = frames.as_pandas(target, "target")
    frames.require_columns(target, right, "target")
    for name, held in formula.values.values():
        if name in target.columns and np.isscalar(held.get()):
            raise frames.missing_column(name, source, "source")
    target = target.drop(columns=[name for name in left if name in target.columns])
    if frames.is_dask(target):
        return Partitions(Portable("the Dask target", target))
    return InMemory(target)


def _tally(gaps: Array) -> Array:
    """Count all rows, the dropped ones, and those missing for each cause."""
    return np.r_[gaps.shape[1], gaps.any(axis=0).sum(), np.count_nonzero(gaps, axis=1)]


def _limits(encoding: Design, source: Rows) -> dict[Hashable, tuple[float, float]]:
    """Return the range of each numeric covariate."""
    names = [column.name for column in encoding.columns.values() if column.kind == "number"]
    return {
        n: (np.fmin.reduce(source.columns[n]), np.fmax.reduce(source.columns[n])) for n in names
    }


def _tally_target(
    screen: Screen, limits: dict[Hashable, tuple[float, float]], missing: str, frame: pd.DataFrame
) -> tuple[Array, Array]:
    gaps = screen.gaps(frame, "target", missing)
    kept = frames.complete(gaps)
    for name in limits:
        columns.refuse_stray_text(frame[name], kept, "target")
    return _tally(gaps), np.array([codes.tally(frame[name], kept, limits[name]) for name in limits])


def _check_size(tally: Array, causes: list[Cause], role: str) -> list[str]:
    total, dropped, by_cause = tally[0], tally[1], tally[2:]
    kept = total - dropped
    worst = f"{causes[by_cause.argmax()].label} is missing in {count(by_cause.max())}"
    if kept < MIN_ROWS[role]:
        state = f"has {count(kept, 'complete row')}" if total else "is empty"
        reason = f" Of its {count(total)}, {worst}." if dropped else ""
        raise LabelShiftError(f"The {role} {state}; at least {MIN_ROWS[role]} are needed.{reason}")
    warnings = [
        f"In {count(rows)} of the {role}, {cause.label} is missing, since no bin or key fits. "
        "They were dropped. The estimate describes the other rows only. Cover every value; bins "
        "can start at -np.inf and end at np.inf."
        for cause, rows in zip(causes, by_cause, strict=True)
        if cause.unmatched and rows
    ]
    if kept < SMALL_SAMPLE:
        warnings.append(
            f"The {role} has only {count(kept)}. The intervals rest on large-sample theory, "
            "and may be too narrow."
        )
    if dropped > MANY_DROPPED * total:
        warnings.append(
            f"{dropped:,} of the {role}'s {count(total)} ({dropped / total:.0%}) were dropped for "
            f"missing values; {worst}. The estimate describes complete rows only. Impute the "
            "values or leave that column out."
        )
    return warnings


def _odd_values(response: Response, y: Outcome, encoding: Design, source: Rows) -> list[str]:
    """Warn of levels and numbers in the source that look like slips, or codes for "missing"."""
    on_left = [column for column in response.kinds.values() if column.kind == "number"]
    values = source.with_columns(on_left, "source").columns
    warnings = levels.doubts(response.column, y.counts) if y.levels else []
    for column in [*on_left, *encoding.columns.values()]:
        found = values[column.name]
        if column.levels:
            warnings += levels.doubts(column, np.bincount(found[found >= 0]))
        elif column.kind == "number":
            warnings += codes.in_source(found, column.name, encoding.formula.text)
    return warnings


def _rare_classes(y: Outcome) -> list[str]:
    if not y.categorical or y.counts.min() >= RARE_CLASS:
        return []
    rarest = (y.levels or y.support)[y.counts.argmin()]
    return [
        f"The class {shown(rarest)} of {y.name} has only {count(y.counts.min())} in the source, "
        "too few to learn what it looks like. Its interval may be too narrow; merge it with "
        "a class like it, or label more rows."
    ]


def _coarsened(y: Outcome, formula: Formula, raw: pd.DataFrame) -> list[str]:
    if raw.shape[1] > 1 or formula.left in formula.columns:
        return []
    name, values = raw.columns[0], raw.iloc[:, 0].nunique()
    if len(y.support) > 0.99 * values:
        return []
    return [
        f"The outcome {y.name} merges the {values:,} values of {shown(name)} into "
        f"{len(y.support):,}. Label shift in {name} does not carry over to it, since the mix in "
        f"each group shifts too. Fit {name} itself, and use cdf(), contrast() or estimate()."
    ]


def _encode_kept(screen: Screen, encoding: Design, role: str, frame: pd.DataFrame) -> Rows | None:
    kept = screen.kept(frame, role)
    if not kept.any():
        return None
    return encoding.encode(frame if kept.all() else frame[kept], role)
