"""What a solver is given: the working model's predictions for both samples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._inputs.blocks import Blocks
from .._inputs.design import Rows
from .._inputs.outcome import Outcome
from .._inputs.samples import Samples
from .._models.base import Cells, Predictions, WorkingModel
from .._models.patterns import saturated
from .._types import Array

KEPT = 0.05  # the least share of a feature's variance that must remain when no row is held out


@dataclass(frozen=True)
class Features:
    """Functions of x of the form E*{numerator(Y) | x} / E*{denominator(Y) | x}.

    The paper's b(x) is one of them. Both parts are given at the cells.
    """

    numerator: Array
    denominator: Array

    def __call__(self, predictions: Predictions) -> Array:
        return predictions.rows(self.of_table(predictions.table))

    def of_table(self, table: Array) -> Array:
        return table @ self.numerator / np.maximum(table @ self.denominator, 1e-300)[:, None]

    def times(self, matrix: Array) -> "Features":
        return Features(self.numerator @ matrix, self.denominator)

    def minus(self, centre: Array) -> "Features":
        return Features(self.numerator - np.outer(self.denominator, centre), self.denominator)


@dataclass(frozen=True)
class Problem:
    outcome: Outcome
    model: WorkingModel
    cells: Cells
    source: Predictions
    in_sample: Predictions  # of the source again, by a model that saw it
    target: Blocks  # of (Rows, Predictions)
    pooled: tuple[Predictions, Array] | None  # the whole target as counts of table lines
    n_target: int
    saturated: bool  # the features span every function of the covariates

    @classmethod
    def of(
        cls, samples: Samples, model: WorkingModel, cells: Cells, literal: bool = False
    ) -> "Problem":
        """Predict both samples. If `literal`, as the paper does: no binning, no row held out."""
        in_sample = model.predict_source(cells, held_out=False, exact=literal)
        table = saturated(samples.outcome, samples.source.matrix)
        source = in_sample if literal or table else model.predict_source(cells, held_out=True)
        target = samples.target.map(partial(_predict, model, cells, literal))
        pooled = None
        if source.shared and model.parametric:  # one model, one table
            counts = target.total(partial(_count_lines, len(source.table)))
            pooled = Predictions.per_row(source.table[counts > 0]), counts[counts > 0]
        return cls(
            samples.outcome,
            model,
            cells,
            source,
            in_sample,
            target,
            pooled,
            samples.n_target,
            table,
        )

    @property
    def n_source(self) -> int:
        return len(self.outcome.values)

    def denominator(self, ratio: Array) -> Array:
        """Return rho^2 + c rho, where c = n1 / n0."""
        return np.asarray(ratio**2 + self.n_source / self.n_target * ratio)

    def target_total(self, function: Callable[[Predictions, Array], Any]) -> Any:
        """Add up `function(predictions, times each row counts)` over the target."""
        if self.pooled:
            return function(*self.pooled)
        return self.target.total(lambda block: function(block[1], np.ones(len(block[0]))))

    def target_moments(self, features: Features) -> tuple[Array, Array]:
        """Return the features' mean and covariance in the target."""
        sums = self.target_total(lambda predictions, counts: gram(features(predictions), counts))
        return moments(sums)

    def informative(self, features: Features) -> Features:
        """Return centred, uncorrelated combinations of the features that really vary with x.

        A held-out prediction depends a little on the outcome left out. Where covariates
        take few values, some combinations vary through that alone, and must go.
        """

        def source_moments(predictions: Predictions, features: Features) -> tuple[Array, Array]:
            counts = by_line(predictions, np.ones(self.n_source))
            return moments(gram(features.of_table(predictions.table), counts))

        counts = by_line(self.source, np.ones(self.n_source))
        features = features.minus(counts @ features.of_table(self.source.table) / self.n_source)
        features = features.times(whitening(source_moments(self.source, features)[1], floor=1e-20))
        kept, axes = np.linalg.eigh(source_moments(self.in_sample, features)[1])
        features = features.times(axes[:, kept > KEPT])
        if self.outcome.categorical and self.source is not self.in_sample:
            features = features.times(self._as_predicted(features))
        return features

    def _as_predicted(self, features: Features) -> Array:
        """Return the combinations that differ between the classes in the way the model says.

        Where there is nothing to learn, leaving a row out turns the model against that row.
        Held-out predictions then run against the outcome, which is a leak and not a signal.
        """
        values, classes = features(self.source), np.eye(len(self.cells))[self.outcome.codes]
        chances = self.in_sample.rows(self.in_sample.table)
        fitted = features(self.in_sample)
        observed = classes.T @ (values - values.mean(axis=0))
        predicted = chances.T @ (fitted - fitted.mean(axis=0))
        scale = np.sqrt(self.outcome.counts)[:, None]
        contrasts, _, axes = np.linalg.svd(observed / scale, full_matrices=False)
        agreement = np.einsum("kj,km,jm->j", contrasts, predicted / scale, axes)
        return np.asarray(axes[agreement > 0].T)


def by_line(predictions: Predictions, values: Array) -> Array:
    """Add up the source rows' values for each line of the table."""
    return np.bincount(predictions.index[:, 0], values, len(predictions.table))


def gram(values: Array, weights: Array, *more: Array) -> Array:
    """Return the weighted sums of products of a constant and the columns of `values` and `more`."""
    total: Any = 0.0
    for start in range(0, len(values), 2048):  # pieces that fit the processor's cache
        part = slice(start, start + 2048)
        lines = np.vstack([np.ones(len(weights[part])), *(m[part].T for m in (values, *more))])
        total = total + (lines * weights[part]) @ lines.T
    return np.asarray(total)


def moments(sums: Array) -> tuple[Array, Array]:
    """Turn a `gram` into a mean and a covariance."""
    mean = sums[0, 1:] / sums[0, 0]
    return mean, sums[1:, 1:] / sums[0, 0] - np.outer(mean, mean)


def whitening(covariance: Array, floor: float = 0.0) -> Array:
    """Return W with W' covariance W = I, leaving out directions that hardly vary."""
    variances, axes = np.linalg.eigh(covariance)
    keep = variances > max(floor, 1e-8 * variances.max(initial=0.0))
    return np.asarray(axes[:, keep] / np.sqrt(variances[keep]))


def _predict(model: WorkingModel, cells: Cells, exact: bool, rows: Rows) -> tuple[Rows, Any]:
    return rows, model.predict(cells, rows, exact)


def _count_lines(lines: int, block: tuple[Rows, Predictions]) -> Array:
    return np.bincount(block[1].index[:, 0], minlength=lines)
