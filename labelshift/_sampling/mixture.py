"""Errors that are a mixture of normals, and the intervals that follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._types import Array

DISTANCES = 48  # at which the tails are worked out


@dataclass(frozen=True)
class Mixture:
    """Each array has a line for each component, and a column for each estimate."""

    probabilities: Array
    offsets: Array  # of the component's mean from the estimate
    variances: Array

    @property
    def variance(self) -> Array:
        return np.asarray(np.sum(self.probabilities * (self.variances + self.offsets**2), axis=0))

    def reach(self, z: float) -> tuple[Array, Array]:
        """Return the distances below and above the estimate that leave a normal's tail past z."""
        distances, columns = self._distances, np.arange(self.offsets.shape[1])

        def side(scores: Array) -> Array:
            right = np.clip(np.sum(scores < z, axis=0), 1, len(scores) - 1)
            low, high = scores[right - 1, columns], scores[right, columns]
            near, far = distances[right - 1, columns], distances[right, columns]
            return np.maximum(near + (far - near) * (z - low) / np.maximum(high - low, 1e-9), 0)

        return side(self._scores[0]), side(self._scores[1])

    @cached_property
    def _distances(self) -> Array:
        spread = np.sqrt(self.variance) + 1e-150
        farthest = np.max(np.abs(self.offsets) + 9 * np.sqrt(self.variances), axis=0) + spread
        return np.vstack([0 * spread, np.geomspace(spread / 20, farthest, DISTANCES)])

    @cached_property
    def _scores(self) -> list[Array]:
        """The normal score of the tail past each distance, below and above."""
        spreads, tables = np.sqrt(self.variances) + 1e-150, []
        for side in -1, 1:
            each = special.ndtr((side * self.offsets - self._distances[:, None]) / spreads)
            tails = np.clip(np.sum(self.probabilities * each, axis=1), 1e-300, 1 - 1e-16)
            tables.append(-special.ndtri(tails))
        return tables
