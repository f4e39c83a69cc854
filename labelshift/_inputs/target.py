"""The unlabelled sample, checked and encoded as the source was, block by block."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._sampling.design import ONE_STRATUM, Masses, SamplingDesign
from .._types import Array
from . import codes, columns, dropped, frames
from .blocks import Blocks, InMemory, Partitions
from .design import Design, Rows
from .missing import Screen
from .portable import Portable
from .sample import Plan, Sample
from .source import Source
from .tally import Tally, design_doubts, label_doubts, respelt_clusters, screened

Limits = dict[Hashable, tuple[float, float]]


@dataclass(frozen=True)
class Target:
    plan: Plan
    raw: Blocks  # of frames as given, less the outcome
    blocks: Blocks  # of (Rows, Masses), for the rows that are used
    sampling: SamplingDesign
    tally: Tally
    warnings: list[str]


@dataclass(frozen=True)
class Reader:
    """What a worker needs to read one block of a target."""

    plan: Plan
    screen: Screen
    design: Design
    missing: str
    role: str

    @classmethod
    def of(cls, source: Source, plan: Plan, role: str = "target") -> "Reader":
        return cls(plan, source.right_screen, source.design, source.missing, role)

    def screened(self, frame: pd.DataFrame) -> tuple[Any, Tally]:
        return screened(frame, self.plan, self.screen, self.role.split(" (")[0], self.missing)

    def encode(self, keys: pd.Index | None, frame: pd.DataFrame) -> tuple[Rows, Masses] | None:
        kept = self.screened(frame)[0]
        if not kept.any():
            return None
        frame = frame if kept.all() else frame[kept]
        return self.design.encode(frame, self.role), self.plan.masses(frame, self.role, keys)


def read(source: Source, sample: Sample) -> Target:
    raw, plan, formula = _raw_blocks(source, sample.frame), sample._plan, source.design.formula
    role = "target" if isinstance(raw, InMemory) else "target (in one partition)"
    reader, limits = Reader.of(source, plan, role), source.limits
    tally, far, totals = raw.total(partial(_first_look, reader, limits))
    tally.require_enough(reader.screen.causes, "target")
    compared = source.design.columns.values()
    differ = dropped.difference(raw, plan, reader.screen, tally, compared, source.rows, "target")
    warnings = tally.doubts(reader.screen.causes, "target", differ)
    warnings += tally.new_gaps(source.tally, "target")
    sampling, keys = plan.design(totals, "target")
    warnings += label_doubts(plan, keys, "target")
    warnings += respelt_clusters(source.sampling, sampling, "target")
    warnings += design_doubts(sampling, "target")
    for name, counts in zip(limits, far, strict=True):
        warnings += codes.in_target(counts, name, limits[name], formula.text)
    return Target(plan, raw, raw.map(partial(reader.encode, keys)), sampling, tally, warnings)


def of_rows(source: Source, rows: Array) -> Target:
    """Return some source rows, without their outcome, as a target of independent rows."""
    encoded, masses = source.rows[rows], source.masses[rows]
    encoded = replace(encoded, frame=encoded.frame.drop(columns=source.outcome_columns))
    masses = replace(masses, unit=0 * masses.unit)
    sampling = SamplingDesign.of(ONE_STRATUM, masses)
    return Target(
        source.plan,
        InMemory(encoded.frame),
        InMemory((encoded, masses)),
        sampling,
        source.tally,
        [],
    )


def _raw_blocks(source: Source, frame: Any) -> Blocks:
    frames.require_columns(frame, source.design.covariates, "target")
    for name, held in source.design.formula.values.values():
        if name in frame.columns and np.isscalar(held.get()):
            raise frames.missing_column(name, source.rows.frame, "source")
    withheld = [name for name in source.outcome_columns if name in frame.columns]
    frame = frame.drop(columns=withheld) if withheld else frame
    return (
        Partitions(Portable("the Dask target", frame)) if frames.is_dask(frame) else InMemory(frame)
    )


def _first_look(reader: Reader, limits: Limits, frame: pd.DataFrame) -> tuple[Any, ...]:
    """Count one block's rows, its far values, and the mass of its units."""
    kept, tally = reader.screened(frame)
    for name in limits:
        columns.refuse_stray_text(frame[name], kept, "target")
    far = np.array([codes.tally(frame[name], kept, limits[name]) for name in limits])
    return tally, far, [reader.plan.totals(frame, kept, "target")]
