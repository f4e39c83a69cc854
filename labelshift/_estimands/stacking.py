"""The estimates of many groups as one table, with the covariance between the groups."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .._errors import LabelShiftError
from .._progress import progress
from .._solvers.means import Means, Scores
from .._types import Array
from .inference import Inference

MAX_ESTIMATES = 15_000  # their covariance takes 1.8 GB
HELD_SCORES = 25_000_000  # numbers in memory at once
_LEVELS = [0, 0.25, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.925, 0.95, 0.96, 0.975, 0.98]
_LEVELS += [0.99, 0.995, 0.999]
TABULATED = np.r_[special.ndtri((1 + np.array(_LEVELS)) / 2), 4, 5, 6.5, 8]


@dataclass(frozen=True)
class Tabulated:
    """Intervals that are exact at the usual levels, and interpolated between them."""

    critical: Array
    limits: Array  # by critical value, side and estimate
    whole: bool = False  # the limits are positions among categories

    def __call__(self, z: float) -> tuple[Array, Array]:
        nearest = np.abs(self.critical - z).argmin()
        if abs(self.critical[nearest] - z) < 1e-9:
            return self.limits[nearest, 0].copy(), self.limits[nearest, 1].copy()
        right = min(int(np.searchsorted(self.critical, z)), len(self.critical) - 1)
        if self.whole:
            return self.limits[right, 0].copy(), self.limits[right, 1].copy()
        first, second = self.limits[right - 1], self.limits[right]
        along = (z - self.critical[right - 1]) / (self.critical[right] - self.critical[right - 1])
        with np.errstate(invalid="ignore"):
            lower, upper = np.where(np.isinf(second), second, first + along * (second - first))
        return lower, upper


def stacked(
    keys: list[tuple[Any, ...]],
    used: list[int],
    estimate: Callable[[int], tuple[Inference, Means]],
    template: Inference,
    named: bool,
) -> Inference:
    """Estimate each `used` group; the others get NaN. The rows of one are those of `template`.

    If `named`, a row goes by its group and its own name, and otherwise by its group alone.
    """
    size, total = len(template.names), len(keys) * len(template.names)
    if total > MAX_ESTIMATES:
        raise LabelShiftError(
            f"{len(keys):,} groups make {total:,} estimates, and the limit is {MAX_ESTIMATES:,}, "
            "since their covariance grows with their square. Take the groups in batches, with "
            "update(target=...)."
        )
    values, source, dfs = np.full(total, np.nan), np.full(total, np.nan), [np.inf]
    limits = np.full((len(TABULATED), 2, total), np.nan)
    shared = _SharedErrors(total, size, estimate)
    blocks, wald = {}, True
    for group in progress(used, len(used), "Estimating the groups"):
        (own, means), rows = estimate(group), slice(group * size, (group + 1) * size)
        values[rows], source[rows], blocks[group] = own.values, own.source_values, own.covariance
        limits[:, :, rows] = [own.limits(z) for z in TABULATED]
        wald = wald and own.interval is None and np.isinf(own.df)
        dfs.append(own.df)
        shared.add(group, means.scores())

    covariance, absent = shared.covariance(), np.isnan(values)
    for group, block in blocks.items():
        covariance[group * size : (group + 1) * size, group * size : (group + 1) * size] = block
    covariance[absent], covariance[:, absent] = np.nan, np.nan
    names = [(*key, name) if named else key for key in keys for name in template.names]
    joint = replace(
        template,
        names=[name if len(name) > 1 else name[0] for name in names],
        values=values,
        covariance=covariance,
        source_values=source,
        df=min(dfs),
    )
    critical = np.array([joint.critical(z) for z in TABULATED])
    return replace(
        joint, interval=None if wald else Tabulated(critical, limits, bool(template.levels))
    )


class _SharedErrors:
    """Adds up the crossproducts of the groups' scores, without holding all of them at once."""

    def __init__(self, total: int, size: int, estimate: Callable[[int], tuple[Inference, Means]]):
        self.size, self.estimate = size, estimate
        self.products = np.zeros((total, total))
        self.held: dict[int, Array] = {}
        self.earlier: list[list[int]] = []
        self.by_cluster: list[tuple[int, pd.Index, Array]] = []
        self.by_stratum: list[tuple[int, pd.Index, Array]] = []

    def add(self, group: int, scores: Scores) -> None:
        self.held[group] = scores.rows.T
        self.by_cluster += [(group, *part) for part in scores.clusters]
        self.by_stratum += [(group, *part) for part in scores.strata]
        if len(self.held) * scores.rows.size >= HELD_SCORES:
            self._flush()

    def covariance(self) -> Array:
        self._flush()
        if self.by_cluster:
            self.products += self._by_label(self.by_cluster)
        if self.by_stratum:
            self.products -= self._by_label(self.by_stratum)
        return self.products

    def _by_label(self, parts: list[tuple[int, pd.Index, Array]]) -> Array:
        """Return the crossproducts of scores whose lines are matched by their labels."""
        labels = np.concatenate([labels.to_numpy(dtype=object) for _, labels, _ in parts])
        lines = np.repeat(pd.factorize(labels)[0], self.size)
        columns = [np.tile(self._columns([g]), len(part)) for g, _, part in parts]
        entries = np.concatenate([part.ravel() for _, _, part in parts])
        shape = lines.max() + 1, len(self.products)
        matrix = sparse.csr_array((entries, (lines, np.concatenate(columns))), shape)
        return np.asarray((matrix.T @ matrix).toarray())

    def _flush(self) -> None:
        if not self.held:
            return
        groups = list(self.held)
        own = self._columns(groups)
        scores = np.empty((len(own), self.held[groups[0]].shape[1]))
        for j, group in enumerate(groups):
            scores[j * self.size : (j + 1) * self.size] = self.held.pop(group)
        self.products[np.ix_(own, own)] = scores @ scores.T
        for batch in self.earlier:
            again = np.concatenate([self.estimate(group)[1].scores().rows.T for group in batch])
            cross, other = again @ scores.T, self._columns(batch)
            self.products[np.ix_(other, own)], self.products[np.ix_(own, other)] = cross, cross.T
        self.earlier.append(groups)

    def _columns(self, groups: list[int]) -> Array:
        return np.add.outer(np.array(groups) * self.size, np.arange(self.size)).ravel()
