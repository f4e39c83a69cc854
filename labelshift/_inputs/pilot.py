"""The pilot: labelled rows of the target's population, read as the source was."""

from dataclasses import dataclass

import numpy as np

from .._errors import LabelShiftError, count
from .._sampling.design import Masses, SamplingDesign
from .._types import Array
from . import frames
from .design import Rows
from .sample import Plan, Sample
from .source import Source
from .tally import Tally, design_doubts, label_doubts, respelt_clusters, screened


@dataclass(frozen=True)
class PilotSample:
    plan: Plan
    y: Array  # numbers, or the codes of classes
    rows: Rows
    masses: Masses
    sampling: SamplingDesign
    tally: Tally
    warnings: list[str]


def read(source: Source, sample: Sample, role: str = "pilot") -> PilotSample:
    frame, plan = sample.frame, sample._plan
    frames.require_columns(frame, [*source.outcome_columns, *source.design.covariates], role)
    source.response.require_row_by_row(source.rows.frame)
    kept, tally = screened(frame, plan, source.screen, role, source.missing)
    tally.require_enough(source.screen.causes, role)
    sampling, keys = plan.design([plan.totals(frame, kept, role)], role)
    warnings = tally.doubts(source.screen.causes, role) + label_doubts(plan, keys, role)
    if role == "pilot":  # otherwise these rows were read as a target too
        warnings += respelt_clusters(source.sampling, sampling, role)
    frame = frame[kept]
    y, known = source.response.encode(frame, role), source.outcome
    if role == "pilot" and known.categorical and (other := ~np.isin(y, known.support)).any():
        raise LabelShiftError(
            f"The pilot's {known.name} is {y[other][0]:g} in {count(np.sum(y == y[other][0]))}, "
            f"but the source's is always {known.support[0]:g} or {known.support[1]:g}. Code them "
            "alike."
        )
    return PilotSample(
        plan=plan,
        y=y,
        rows=source.design.encode(frame, role),
        masses=plan.masses(frame, role, keys),
        sampling=sampling,
        tally=tally,
        warnings=warnings + design_doubts(sampling, role),
    )
