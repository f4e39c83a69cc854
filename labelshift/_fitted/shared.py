"""Target rows from clusters that the working model was trained on.

A learner can know a cluster again, and so predicts its rows better than the source's held-out
rows suggest. Such rows are therefore predicted as their cluster was in the source: without it.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._inputs.design import Rows
from .._models.base import Cells, Predictions, WorkingModel
from .._models.kernel import NadarayaWatson
from .._models.learner import FOLDS
from .._models.training import cluster_folds
from .._sampling.design import Masses, SamplingDesign
from .._types import Array
from .source import FittedSource


@dataclass(frozen=True)
class SharedClusters:
    """Each array has an entry for each of the target's clusters: -1 if the source lacks it."""

    unit: Array  # its code in the source
    fold: Array

    @classmethod
    def of(cls, source: FittedSource, target: SamplingDesign) -> "SharedClusters | None":
        here, there = source.sampling.shared_with(target)
        if not (len(here) and source.knows_its_rows):
            return None
        masses, folds = source.sample.masses, np.full(len(source.sampling.labels), -1)
        folds[source.sampling.positions(masses)] = cluster_folds(source.outcome, masses, FOLDS)
        unit, fold = np.full((2, len(target.units.labels)), -1)
        unit[target.totals.unit[there]] = source.sampling.totals.unit[here]
        fold[target.totals.unit[there]] = folds[here]
        return cls(unit, fold)

    def predict(self, model: WorkingModel, cells: Cells, rows: Rows, masses: Masses) -> Predictions:
        if isinstance(model, NadarayaWatson):
            return model.predict_without(cells, rows, self.unit[masses.unit])
        predictions, fold = model.predict(cells, rows), self.fold[masses.unit, None]
        if predictions.index.shape[1] == 1:  # a frozen learner, which has no folds
            return predictions
        own = np.take_along_axis(predictions.index, fold, axis=1)
        return replace(predictions, index=np.where(fold >= 0, own, predictions.index))
