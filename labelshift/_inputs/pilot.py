"""The pilot: labelled rows of the target's population, read as the source was."""

from dataclasses import dataclass

from .._sampling.design import Masses, SamplingDesign
from .._types import Array
from . import frames
from .design import Rows
from .sample import Plan, Sample
from .source import Source
from .tally import Tally, design_doubts, screened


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
    warnings = tally.doubts(source.screen.causes, role)
    sampling, keys = plan.design([plan.totals(frame, kept, role)], role)
    frame = frame[kept]
    return PilotSample(
        plan=plan,
        y=source.response.encode(frame, role),
        rows=source.design.encode(frame, role),
        masses=plan.masses(frame, role, keys),
        sampling=sampling,
        tally=tally,
        warnings=warnings + design_doubts(sampling, role),
    )
