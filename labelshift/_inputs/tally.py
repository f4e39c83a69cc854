"""How many rows a sample has, how many it loses and why, and whether enough are left."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count, shown
from .._sampling.design import SamplingDesign
from .._types import Array
from . import frames
from .missing import Cause, Screen
from .sample import Plan

MIN_ROWS = {"source": 20, "target": 5, "pilot": 10}
SMALL_SAMPLE = 30
MANY_DROPPED = 0.1
FEW_CLUSTERS = 10
LISTED = 10  # columns, in one message


@dataclass(frozen=True)
class Tally:
    """Counts of rows. Those of several blocks add up."""

    kept: int
    dropped: int  # for a missing term
    weightless: int
    by_cause: Array
    incomplete: int = 0  # kept, though an optional term is missing
    filled: Counter[Cause] = field(default_factory=Counter)  # those rows, by cause

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __str__(self) -> str:
        weightless = f", {self.weightless:,} of weight zero" if self.weightless else ""
        incomplete = f" ({self.incomplete:,} with gaps)" if self.incomplete else ""
        return f"{self.kept:,} used{incomplete}, {self.dropped:,} dropped{weightless}"

    def worst(self, causes: list[Cause]) -> Cause:
        return causes[self.by_cause.argmax()]

    def doubts(self, causes: list[Cause], role: str) -> list[str]:
        """Refuse a sample that is too small, and warn of one that is small or lost many rows."""
        total, worst, way_out = self.kept + self.dropped, "", ""
        if self.dropped:
            worst = f"{self.worst(causes).label} is missing in {count(self.by_cause.max())}"
            way_out = self.worst(causes).way_out(role)
        if self.weightless and not total:
            raise LabelShiftError(f"Every weight of the {role} is zero. Some must be positive.")
        if self.kept < MIN_ROWS[role]:
            state = f"has {count(self.kept, 'complete row')}" if total else "is empty"
            reason = f" Of its {count(total)}, {worst}." if self.dropped else ""
            if self.dropped and not self.worst(causes).of_outcome:
                reason += f" {way_out}"
            raise LabelShiftError(
                f"The {role} {state}; at least {MIN_ROWS[role]} are needed.{reason}"
            )
        fates = [
            (zip(causes, self.by_cause, strict=True), "dropped, so the estimate leaves them out"),
            (self.filled.items(), "kept, as gaps"),
        ]
        warnings = [
            f"In {count(rows)} of the {role}, {cause.label} is missing, since no bin or key fits. "
            f"They were {fate}. Cover every value; bins can start at -np.inf and end at np.inf."
            for counts, fate in fates
            for cause, rows in counts
            if cause.unmatched and rows
        ]
        if self.dropped > MANY_DROPPED * total:
            warnings.append(
                f"{self.dropped:,} of the {role}'s {count(total)} ({self.dropped / total:.0%}) "
                f"were dropped for missing values; {worst}. The estimate describes complete rows "
                f"only. {way_out}"
            )
        return warnings

    def new_gaps(self, source: "Tally", role: str) -> list[str]:
        """Warn of kept gaps of a kind that the source does not have."""
        new = [(cause, rows) for cause, rows in self.filled.items() if not source.filled[cause]]
        if not new:
            return []
        new.sort(key=lambda pair: (-pair[1], pair[0].label))
        listed = ", ".join(f"{cause.label} in {count(rows)}" for cause, rows in new[:LISTED])
        more = f", and {len(new) - LISTED:,} more" if new[LISTED:] else ""
        return [
            f"The {role} has gaps where the source has none: {listed}{more}. The source cannot "
            "show what such a gap means, so each was filled with a typical source value. If they "
            "are many, that pulls the result towards the source. "
            "Leave such a column out, or blank it in the source by the same rule."
        ]


def screened(
    frame: pd.DataFrame, plan: Plan, screen: Screen, role: str, missing: str
) -> tuple[Array, Tally]:
    """Mark the lines that are used: those with some weight, in which no needed term is missing."""
    rows, weights = plan.sizes(frame, role)
    kept = (rows > 0) & (weights > 0)
    weightless, counted = rows[~kept].sum(), rows[kept]
    gaps = screen.gaps(frame if kept.all() else frame[kept], role, missing)
    dropped = ~frames.complete(gaps)
    by_cause = np.rint(gaps[:, dropped] @ counted[dropped]).astype(int)
    kept[kept] = ~dropped
    tally = Tally(
        round(rows[kept].sum()), round(counted[dropped].sum()), round(weightless), by_cause
    )
    if screen.optional:
        incomplete, filled = _optional_gaps(frame[kept], rows[kept], screen, role)
        tally = replace(tally, incomplete=incomplete, filled=filled)
    return kept, tally


def _optional_gaps(
    frame: pd.DataFrame, rows: Array, screen: Screen, role: str
) -> tuple[int, Counter[Cause]]:
    """Count the rows in which an optional term is missing: in all, and by cause."""
    incomplete, by_cause = np.zeros(len(frame), dtype=bool), Counter[Cause]()
    for term in screen.optional.values():
        for cause, absent in zip(term.causes, term.gaps(frame, role), strict=True):
            if absent.any():
                incomplete |= absent
                by_cause[cause] = round(rows[absent].sum())
    return round(rows[incomplete].sum()), by_cause


def design_doubts(design: SamplingDesign, role: str) -> list[str]:
    """Warn of a sample with too few independent draws."""
    warnings = []
    if design.effective_size < SMALL_SAMPLE * (1 - 1e-9):
        worth = "" if design.simple else f", worth {design.effective_size:.0f} of equal weight"
        warnings.append(
            f"The {role} has only {count(design.rows)}{worth}. The intervals rest on large-sample "
            "theory, and may be too narrow."
        )
    if design.clustered and design.clusters < FEW_CLUSTERS:
        warnings.append(
            f"The {role} has only {count(design.clusters, 'cluster')}. So few say little about "
            "how clusters vary, and the intervals may be too narrow."
        )
    lonely = np.flatnonzero(design.draws[design.stratum] == 1)
    if len(lonely):
        name = design.units.strata[design.units.stratum[design.totals.unit[lonely[0]]]]
        more = f", as have {len(lonely) - 1:,} more" if len(lonely) > 1 else ""
        warnings.append(
            f"The stratum {shown(name)} of the {role} has only one "
            f"{'cluster' if design.clustered else 'row'}{more}. It was centred on the grand mean, "
            "as by R's survey.lonely.psu='adjust', which errs on the wide side. To avoid that, "
            "merge it with a stratum like it."
        )
    return warnings
