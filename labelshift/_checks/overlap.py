"""Does the source have rows in every stratum of the target?"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import count, shown
from .._fitted.target import Block, PredictedTarget
from .._inputs.columns import Column
from .._inputs.source import Source
from .._types import Array

BINS = 20
THIN = 0.05  # the share of the target that may lie where the source has next to nothing
SPARSE = 10  # that is, under a tenth of the target's density


@dataclass(frozen=True)
class _Counter:
    """Sums a block's mass by combination of the factors, and by bin of each number."""

    factors: list[Column]
    edges: dict[Hashable, Array]

    def __call__(self, block: Block) -> tuple[dict[tuple[int, ...], float], dict[Hashable, Array]]:
        columns, mass = block.rows.columns, block.masses.mass
        binned = {
            name: np.bincount(
                np.searchsorted(edges, columns[name]),
                mass * ~np.isnan(columns[name]),
                len(edges) + 1,
            )
            for name, edges in self.edges.items()
        }
        if len(self.factors) < 2:  # a level that the source lacks is refused when it is read
            return {}, binned
        codes = [
            np.nan_to_num(columns[factor.name].astype(float), nan=-1).astype(int)
            for factor in self.factors
        ]
        return pd.Series(mass).groupby(codes).sum().to_dict(), binned


def doubts(source: Source, target: PredictedTarget) -> list[str]:
    given = [column for column in source.design.given_columns if column.name not in source.banded]
    factors = [column for column in given if column.kind in ("factor", "flag")]
    limits = {c.name: source.limits[c.name] for c in given if c.kind == "number"}
    edges = {
        name: np.linspace(np.nextafter(low, -np.inf), high, BINS + 1)
        for name, (low, high) in limits.items()
    }
    if not edges and len(factors) < 2:
        return []
    counter = _Counter(factors, edges)
    known, source_bins = counter(Block(source.rows, source.masses, None))  # type: ignore[arg-type]
    found, target_bins = target.blocks.total(counter)

    warnings = []
    lacking = {key: mass / target.sampling.mass for key, mass in found.items() if key not in known}
    if lacking:
        largest = max(lacking, key=lambda key: lacking[key])
        levels = [
            (f.levels[code] if f.levels else bool(code)) if code >= 0 else None
            for f, code in zip(factors, largest, strict=True)
        ]
        named = " and ".join(
            f"{f.name} = {shown(level)}" for f, level in zip(factors, levels, strict=True)
        )
        warnings.append(
            f"The source has no rows in {count(len(lacking), 'combination')} of the strata that "
            f"hold {sum(lacking.values()):.1%} of the target, above all {named}. The estimate "
            "borrows from the other strata there. Merge levels, or label rows like these."
        )
    for name, at in edges.items():
        in_target = target_bins[name] / target.sampling.mass
        in_source = source_bins[name] / source.sampling.mass
        thin = in_target * (in_target > SPARSE * in_source)
        if thin.sum() > THIN + 2 / target.sampling.effective_size:
            ends = np.r_[-np.inf, at, np.inf][thin.argmax() + np.arange(2)]
            warnings.append(
                f"The samples overlap poorly in {name}: {thin.sum():.0%} of the target lies where "
                "the source has few rows or none, above all from "
                f"{ends[0]:.4g} to {ends[1]:.4g}. The "
                "estimate extrapolates there. Leave those rows out, or label rows like them."
            )
    return warnings
