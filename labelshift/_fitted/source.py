"""The fitted source: its working model, and that model's predictions of its own rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs.outcome import Outcome
from .._inputs.source import Source
from .._models.base import Cells, Predictions, WorkingModel
from .._models.cells import default_cells
from .._models.choose import fit_model
from .._models.patterns import saturated
from .._models.training import Training
from .._sampling.design import SamplingDesign
from .._sampling.sums import gram, membership, moments, whitening
from .._types import Array
from .basis import Basis
from .features import Features, expectations

OUTERMOST_ROWS = 5
KEPT = 0.05  # the least share of a feature's variance that must remain when no row is held out


@dataclass(frozen=True)
class Lines:
    """The source's distinct predictions, so that sums over its rows are sums over a few lines."""

    predictions: Predictions
    of_row: Array | None  # None where each row has its own

    @classmethod
    def of(cls, predictions: Predictions) -> "Lines":
        if not predictions.countable:
            return cls(predictions, None)
        index = predictions.index[:, 0]
        used = np.bincount(index, minlength=len(predictions.table)) > 0
        return cls(Predictions.per_row(predictions.table[used]), (np.cumsum(used) - 1)[index])

    def add(self, row_weights: Array) -> Array:
        return row_weights if self.of_row is None else np.bincount(self.of_row, row_weights)

    def rows(self, values: Array) -> Array:
        return values if self.of_row is None else values.take(self.of_row, axis=0)


@dataclass(frozen=True)
class FittedSource:
    sample: Source
    model: WorkingModel
    cells: Cells
    held_out: Predictions
    in_sample: Predictions  # by a model that saw each row
    saturated: bool  # the features span every function of the covariates
    literal: bool  # predict as the paper does: no binning, and no row held out
    warnings: list[str]

    @classmethod
    def of(cls, sample: Source, cond_model: Any, seed: int) -> "FittedSource":
        rng, clustered = np.random.default_rng(seed), sample.sampling.clustered
        given = sample.strata.columns if sample.strata else ()
        training = Training(
            sample.outcome, sample.rows.matrix, sample.masses, rng, clustered, given
        )
        few_patterns = saturated(training)
        warnings: list[str] = []
        model = fit_model(cond_model, sample, training, few_patterns, warnings)
        return cls._predicted(
            sample, model, default_cells(sample.outcome), few_patterns, False, warnings
        )

    def on(self, cells: Cells, literal: bool) -> "FittedSource":
        """Return the same model's predictions of other cells."""
        return self._predicted(
            self.sample, self.model, cells, self.saturated, literal, self.warnings
        )

    @classmethod
    def _predicted(
        cls,
        sample: Source,
        model: WorkingModel,
        cells: Cells,
        saturated: bool,
        literal: bool,
        warnings: list[str],
    ) -> "FittedSource":
        strata = sample.strata(sample.rows.matrix) if sample.strata else None
        in_sample = held_out = replace(model.predict_source(cells, False, literal), strata=strata)
        if not (literal or saturated):
            held_out = replace(model.predict_source(cells, held_out=True), strata=strata)
        return cls(sample, model, cells, held_out, in_sample, saturated, literal, warnings)

    @property
    def outcome(self) -> Outcome:
        return self.sample.outcome

    @property
    def sampling(self) -> SamplingDesign:
        return self.sample.sampling

    @property
    def knows_its_rows(self) -> bool:
        """Whether the model is flexible enough to predict its own rows far better than new ones."""
        return not self.model.parametric and self.held_out is not self.in_sample

    @cached_property
    def shares(self) -> Array:
        """Each row's share of the source's mass."""
        return np.asarray(self.sample.masses.mass / self.sampling.mass)

    @cached_property
    def square_shares(self) -> Array:
        """The weights that give the variance of a mean, if rows are independent."""
        return np.asarray(self.sample.masses.square / self.sampling.mass**2)

    @cached_property
    def lines(self) -> Lines:
        return Lines.of(self.held_out)

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.outcome, self.cells, self.lines.of_row, self.held_out.strata)

    @cached_property
    def class_means(self) -> Any:
        """The rows-by-outcomes matrix whose transpose averages within each outcome."""
        outcome = self.outcome
        within = self.shares / outcome.shares[outcome.codes]
        return membership(outcome.codes, len(outcome.support), within)

    @cached_property
    def misleading_share(self) -> Array:
        """For each class, the share of the mass that a row has if it looks like another class.

        Rows may have been drawn by how they look, so the class's other rows are no guide. Those
        that do mislead are averaged with one that could have any of the sample's weights.
        """
        outcome, rows = self.outcome, self.sample.masses.rows
        looks_like = self.held_out.rows(self.held_out.table / outcome.shares).argmax(axis=1)
        misleads = looks_like != outcome.codes
        mass = np.bincount(outcome.codes, self.shares * misleads) + self.square_shares.sum()
        return np.asarray(mass / (np.bincount(outcome.codes, rows * misleads) + 1))

    @cached_property
    def landmarks(self) -> Features:
        """The predicted location, spread and skew, by which targets can be told apart."""
        return self.informative(expectations(self.cells.scores[:, None] ** np.arange(1, 4)))

    @cached_property
    def spiked_cells(self) -> Array:
        """Marks the cells of values on which rows pile up, such as the zeros of spending."""
        rows = self.outcome.spikes[self.outcome.codes]
        return np.bincount(self.cells.members[rows], minlength=len(self.cells)) > 0

    @cached_property
    def outermost(self) -> list[tuple[Array, Array]]:
        """The few rows with the lowest outcomes and with the highest, and their shares of those."""
        outcome, ends = self.outcome, []
        for inward in slice(None), slice(None, None, -1):
            counts = outcome.counts[inward]
            rows = np.flatnonzero(
                (np.cumsum(counts) - counts < OUTERMOST_ROWS)[inward][outcome.codes]
            )
            ends.append((rows, self.shares[rows] / self.shares[rows].sum()))
        return ends

    def effective_size(self, row_ratio: Array) -> float:
        """Return Kish's effective number of rows, once they are weighted by rho."""
        return float((self.shares @ row_ratio) ** 2 / (self.square_shares @ row_ratio**2))

    def moments(self, features: Any, held_out: bool = True) -> tuple[Array, Array]:
        """Return the mean and the covariance of some features."""
        lines, shares = self._weighted_lines[held_out]
        return moments(gram(features(lines), shares))

    def beside_strata(self, values: Array) -> Array:
        """Return values at the source rows, less their mean and what the strata explain of them."""
        strata, values = self.held_out.strata, values - self.shares @ values
        if strata is None:
            return values
        strata = strata - self.shares @ strata
        white = strata @ whitening(gram(strata, self.shares)[1:, 1:])
        return np.asarray(values - white @ ((white.T * self.shares) @ values))

    def informative(self, features: Features) -> Features:
        """Return centred, uncorrelated combinations of the features that really vary with x.

        A held-out prediction depends a little on the outcome left out. Where covariates
        take few values, some combinations vary through that alone, and must go.
        """
        lines, shares = self._weighted_lines[True]
        values = features(lines)
        centre = shares @ values
        white = whitening(gram(values - centre, shares)[1:, 1:], floor=1e-20)
        features = features.minus(centre).times(white)
        if self.held_out is self.in_sample:
            return features
        kept, axes = np.linalg.eigh(self.moments(features, held_out=False)[1])
        features = features.times(axes[:, kept > KEPT])
        return (
            features.times(self._as_predicted(features)) if self.outcome.categorical else features
        )

    def _as_predicted(self, features: Features) -> Array:
        """Return the combinations that differ between the classes in the way the model says.

        Where there is nothing to learn, leaving a row out turns the model against that row.
        Held-out predictions then run against the outcome, which is a leak and not a signal.
        """
        lines, shares = self._weighted_lines[False]
        fitted, scale = features(lines), np.sqrt(self.outcome.shares)[:, None]
        predicted = (lines.rows(lines.table).T * shares) @ (fitted - shares @ fitted) / scale
        observed = scale * (self.class_means.T @ features(self.held_out))
        contrasts, _, axes = np.linalg.svd(observed, full_matrices=False)
        agreement = np.einsum("kj,km,jm->j", contrasts, predicted, axes)
        return np.asarray(axes[agreement > 0].T)

    @cached_property
    def _weighted_lines(self) -> dict[bool, tuple[Predictions, Array]]:
        """The lines and their shares, held out and not."""
        each = {True: self.lines, False: Lines.of(self.in_sample)}
        return {held: (lines.predictions, lines.add(self.shares)) for held, lines in each.items()}
