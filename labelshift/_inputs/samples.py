"""The two samples, checked and encoded."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count, shown
from .._types import Array
from . import columns, design, frames, outcome
from .blocks import Blocks, InMemory, Partitions
from .design import Design, Rows
from .formula import Formula, parse
from .outcome import Outcome
from .portable import Portable
from .terms import parse_terms

MIN_ROWS = {"source": 20, "target": 5}
SMALL_SAMPLE = 30
MANY_DROPPED = 0.1
RARE_CLASS = 10


@dataclass(frozen=True)
class Samples:
    design: Design
    outcome: Outcome
    outcome_columns: list[Hashable]
    source: Rows
    source_index: pd.Index  # of all source rows, dropped or not
    source_kept: Array
    target: Blocks  # of Rows
    n_target: int
    target_dropped: int
    missing: str
    warnings: list[str]

    @property
    def n_source(self) -> int:
        return len(self.source)


def prepare(text: Any, source: Any, target: Any, missing: str, scope: Mapping[str, Any]) -> Samples:
    source = frames.as_pandas(source, "source")
    formula = parse(text, source, scope)
    left, right = _variables(formula)
    frames.require_columns(source, left + right, "source")
    if target is None:
        source, target = _split(source, left)
    raw = _target_blocks(target, formula, left, right)

    warnings = _check_size(_tally(left + right, "source", missing, source), left + right, "source")
    tally = raw.total(partial(_tally, right, "target", missing))
    warnings += _check_size(tally, right, "target")
    kept = ~frames.incomplete(source, left + right, "source", missing)
    complete = source if kept.all() else source[kept]

    y = outcome.read(formula, complete)
    encoding, rows = design.learn(formula, complete)
    for column in [columns.Column(y.name, "factor", y.levels), *encoding.columns.values()]:
        warnings += columns.twin_levels(column)
    warnings += _rare_classes(y) + _coarsened(y, formula, complete[left])
    role = "target" if isinstance(raw, InMemory) else "target (in one partition)"
    return Samples(
        design=encoding,
        outcome=y,
        outcome_columns=left,
        source=rows,
        source_index=source.index,
        source_kept=kept,
        target=raw.map(partial(_encode_complete, encoding, role)),
        n_target=int(tally[0] - tally[1]),
        target_dropped=int(tally[1]),
        missing=missing,
        warnings=warnings,
    )


def _variables(formula: Formula) -> tuple[list[Hashable], list[Hashable]]:
    left = list(formula.columns_in(outcome.left_code(formula)).values())
    terms = parse_terms(formula) if formula.right else []
    right = list(formula.columns_in(" ".join(map(str, terms))).values())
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


def _split(frame: pd.DataFrame, left: list[Hashable]) -> tuple[pd.DataFrame, pd.DataFrame]:
    unlabelled = frames.incomplete(frame, left, "source", "drop")
    if not unlabelled.any():
        raise LabelShiftError(
            f"No target was given, and no row of the source lacks {shown(left[0])}. Pass the "
            "unlabelled rows as target."
        )
    return frame[~unlabelled], frame[unlabelled]


def _target_blocks(
    target: Any, formula: Formula, left: list[Hashable], right: list[Hashable]
) -> Blocks:
    if not frames.is_dask(target):
        target = frames.as_pandas(target, "target")
    frames.require_columns(target, right, "target")
    for name, held in formula.values.values():
        if name in target.columns and np.isscalar(held.get()):
            raise frames.missing_column(name, formula.columns.values(), "source")
    target = target.drop(columns=[name for name in left if name in target.columns])
    if frames.is_dask(target):
        return Partitions(Portable("the Dask target", target))
    return InMemory(target)


def _tally(names: list[Hashable], role: str, missing: str, frame: pd.DataFrame) -> Array:
    """Count all rows, the incomplete ones, and each column's missing values."""
    dropped = frames.incomplete(frame, names, role, missing).sum()
    by_column = frames.missing_counts(frame, names) if dropped else np.zeros(len(names), int)
    return np.r_[len(frame), dropped, by_column]


def _check_size(tally: Array, names: list[Hashable], role: str) -> list[str]:
    total, dropped, by_column = tally[0], tally[1], tally[2:]
    kept = total - dropped
    worst = f"column {shown(names[by_column.argmax()])} is missing in {count(by_column.max())}"
    if kept < MIN_ROWS[role]:
        state = f"has {count(kept, 'complete row')}" if total else "is empty"
        reason = f" Of its {count(total)}, {worst}." if dropped else ""
        raise LabelShiftError(f"The {role} {state}; at least {MIN_ROWS[role]} are needed.{reason}")
    warnings = []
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


def _encode_complete(encoding: Design, role: str, frame: pd.DataFrame) -> Rows | None:
    dropped = frames.incomplete(frame, encoding.covariates, "target", "drop")
    if dropped.all():
        return None
    return encoding.encode(frame[~dropped] if dropped.any() else frame, role)
