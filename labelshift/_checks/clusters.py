"""Do two samples have clusters in common that the fit takes for independent?"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from .._errors import count, shown
from .._inputs.blocks import Blocks, InMemory
from .._inputs.pilot import PilotSample
from .._inputs.sample import Plan
from .._inputs.source import Source
from .._inputs.tally import respelt_clusters
from .._inputs.target import Target
from .._sampling.design import SamplingDesign


@dataclass(frozen=True)
class Drawn:
    """One sample, as far as its clusters go."""

    role: str
    plan: Plan
    sampling: SamplingDesign
    frames: Blocks

    @classmethod
    def of(cls, role: str, sample: Source | Target | PilotSample) -> "Drawn":
        frames = sample.raw if isinstance(sample, Target) else InMemory(sample.rows.frame)
        return cls(role, sample.plan, sample.sampling, frames)

    @property
    def nested(self) -> bool:
        """Whether a cluster's label means nothing without its stratum."""
        return isinstance(self.sampling.labels[0], tuple)

    @property
    def labels(self) -> set[Any]:
        return {label[1] if self.nested else label for label in self.sampling.labels}


def doubts(
    source: Source, target: Target, pilot: PilotSample | None = None, borrows: bool = False
) -> list[str]:
    """A pilot's estimate rests on the source's outcomes only if it `borrows`."""
    first, second = Drawn.of("source", source), Drawn.of("target", target)
    if pilot is None:
        return _unmatched(first, second)
    third = Drawn.of("pilot", pilot)
    warnings = _unmatched(second, third)
    warnings += respelt_clusters(target.sampling, pilot.sampling, "pilot", "target")
    if not borrows:
        return warnings
    warnings += _unmatched(first, second) + _unmatched(first, third)
    if shared := len(source.sampling.shared_with(pilot.sampling)[0]):
        warnings.append(
            f"The pilot shares {count(shared, 'cluster')} with the source, but with drift the two "
            "are weighed as independent evidence, so the intervals may be wrong. Leave out drift, "
            "or leave those clusters out of the source. If the labels agree only by chance, "
            "rename them."
        )
    return warnings


def _unmatched(first: Drawn, second: Drawn) -> list[str]:
    if not first.sampling.clustered:
        first, second = second, first
    if not first.sampling.clustered:
        return []
    if not second.sampling.clustered:
        return _undeclared(first, second)
    if len(first.sampling.shared_with(second.sampling)[0]) or (first.nested and second.nested):
        return []
    alike = set(map(str, first.labels)) & set(map(str, second.labels))
    if not alike:
        return []
    reason = "differ in type"
    if first.nested or second.nested:
        reason = (
            f"are numbered within strata in the {(first if first.nested else second).role} only"
        )
    return [
        f"The {first.role} and the {second.role} both have {count(len(alike), 'cluster label')} "
        f"such as {min(alike)}, but the labels {reason}, so the clusters were taken for "
        "independent. If they are the same clusters, label them alike in both."
    ]


def _undeclared(clustered: Drawn, other: Drawn) -> list[str]:
    names = [clustered.plan.strata] * clustered.nested + [clustered.plan.cluster]
    found = set(other.frames.total(partial(_distinct, names)))
    shared = found & set(clustered.sampling.labels)
    if not shared:
        return []
    return [
        f"{count(len(shared), 'cluster')} of the {clustered.role}'s {shown(names[-1])} can be "
        f"found in the {other.role} too, whose rows were taken for independent. The intervals may "
        f"be wrong. Pass the {other.role} as Sample(frame, cluster={shown(names[-1])}); or if the "
        "labels agree only by chance, drop that column from it."
    ]


def _distinct(names: list[Hashable], frame: pd.DataFrame) -> list[Any]:
    if not all(name in frame.columns for name in names):
        return []
    keys = frame[names].drop_duplicates()
    return list(keys.itertuples(index=False, name=None) if names[1:] else keys[names[0]])
