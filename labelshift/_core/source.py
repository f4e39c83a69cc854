"""The fitted source: its working model, and that model's predictions of its own rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._errors import Doubt
from .._models.base import Cells, Predictions, WorkingModel, default_cells
from .._models.choose import Specified, fit_model
from .._models.training import Training, saturated
from .._samples.source import Source
from .._sampling.design import Moments
from .._sampling.sums import gram, moments, whitening
from .._types import Array, fields_of
from .basis import Basis
from .features import Combined, Crossed, Features, PredictorSpline, expectations
from .knots import spline_knots
from .prior import SmoothnessPrior
from .table import Lines, SourceTable

KEPT = 0.05  # the least share of a feature's variance that must remain when no row is held out

AnyFeatures = TypeVar("AnyFeatures", Features, Combined)


@dataclass(frozen=True)
class SourceFeatures:
    """k features, with all that a solver needs of them from the source."""

    features: Any
    at_lines: Array  # (lines, k): their values for each distinct prediction
    by_node: Array  # (nodes, k): each node's part of their mean
    main: int  # how many of them do not involve conditioning variables


@dataclass(frozen=True)
class FittedSource(Source):
    """The source, with a working model that was fitted to it. It knows no target."""

    model: WorkingModel
    cells: Cells
    held_out: Predictions
    in_sample: Predictions  # by a model that saw each row
    saturated: bool  # the features span every function of the covariates
    literal: bool  # predict as the paper does: no binning, and no row held out
    model_doubts: list[Doubt]

    @classmethod
    def of(cls, source: Source, cond_model: Any, seed: int) -> "FittedSource":
        rng, clustered = np.random.default_rng(seed), source.sampling.clustered
        given = source.given.columns if source.given else ()
        training = Training(
            source.outcome, source.rows.matrix, source.amounts, rng, clustered, given
        )
        few_patterns, cells = saturated(training), default_cells(source.outcome)
        doubts: list[Doubt] = []
        model = fit_model(cond_model, source, training, few_patterns, doubts)
        in_sample, held_out = _predicted(source, model, cells, False, hold_out=not few_patterns)
        return cls(
            **fields_of(source, Source),
            model=model,
            cells=cells,
            held_out=held_out,
            in_sample=in_sample,
            saturated=few_patterns,
            literal=False,
            model_doubts=doubts,
        )

    def on(self, cells: Cells, literal: bool) -> "FittedSource":
        """Return the same model's predictions of other cells."""
        hold_out = not (literal or self.saturated)
        in_sample, held_out = _predicted(self, self.model, cells, literal, hold_out)
        return replace(self, cells=cells, held_out=held_out, in_sample=in_sample, literal=literal)

    def recounted(self, source: Source) -> "FittedSource":
        """Return the same fit for the same rows, read again from a frame that has others too."""
        return replace(self, **fields_of(source, Source))

    def require_unchanged(self) -> None:
        super().require_unchanged()
        if isinstance(self.model, Specified):
            self.model.require_unchanged(self.cells, self.in_sample)

    @property
    def knows_its_rows(self) -> bool:
        """Whether the model is flexible enough to predict its own rows far better than new ones."""
        return not self.model.parametric and self.held_out is not self.in_sample

    @cached_property
    def masses(self) -> Array:
        """Each row's share of the source's mass."""
        return np.asarray(self.amounts.mass / self.sampling.mass)

    @cached_property
    def table(self) -> SourceTable:
        """The rows, summed once for all targets."""
        return SourceTable.of(self._as_read(), self.cells, self.held_out)

    @cached_property
    def row_table(self) -> SourceTable:
        """The same with an entry for each row, for a rho that may change within a cell."""
        return SourceTable.of_rows(self._as_read(), self.cells, self.held_out)

    def _as_read(self) -> Source:
        """A table that pointed back here would keep a large fit in memory after its last use."""
        return Source(**fields_of(self, Source))

    @property
    def basis(self) -> Basis:
        return self.table.basis

    @cached_property
    def misleading_mass(self) -> Array:
        """For each class, the share of the mass that a row has if it looks like another class.

        Rows may have been drawn by how they look, so the class's other rows are no guide. Those
        that do mislead are averaged with one that could have any of the sample's weights.
        """
        outcome, rows = self.outcome, self.amounts.rows
        looks_like = self.held_out.rows(self.held_out.table / outcome.shares).argmax(axis=1)
        misleads = looks_like != outcome.codes
        mass = np.bincount(outcome.codes, self.masses * misleads) + 1 / self.sampling.effective_size
        return np.asarray(mass / (np.bincount(outcome.codes, rows * misleads) + 1))

    @cached_property
    def landmarks(self) -> Features:
        """The predicted location, spread and skew, by which targets can be told apart."""
        return self.informative(expectations(self.cells.scores[:, None] ** np.arange(1, 4)))

    @cached_property
    def smoothness_prior(self) -> SmoothnessPrior:
        """A cell on which rows pile up, such as the zeros of spending, may shift on its own."""
        on_spikes = self.outcome.spikes[self.outcome.codes]
        spikes = np.bincount(self.cells.members[on_spikes], minlength=len(self.cells)) > 0
        return SmoothnessPrior.of(self.cells.scores, spikes, self.basis)

    @cached_property
    def fixed_features(self) -> SourceFeatures:
        """psi: the default solver's features for a numeric outcome, the same for every target.

        With a GLM, the paper's b(x) is a function of the linear predictor, so a spline in that
        predictor spans it.
        """
        t, placed_by = self.cells.scores, self.held_out if self.knows_its_rows else self.in_sample
        knots = spline_knots(self, t, placed_by, self.held_out)
        spline = self.informative(self.combined(PredictorSpline.of(knots, t)))
        if not self.given:
            return self.evaluated(spline)
        return self.crossed(spline, self.informative(expectations(self.basis.shapes)))

    def crossed(self, main: Any, interacting: Any) -> SourceFeatures:
        """Add the conditioning variables to some features, and their products with a few more."""
        crossed = self.evaluated(self.combined(Crossed(main, interacting)))
        return replace(crossed, main=main(self.held_out[:1]).shape[1])

    def combined(self, features: Any) -> Combined:
        return Combined.of(features, features(self.held_out[:1]).shape[1])

    def evaluated(self, features: Any) -> SourceFeatures:
        at_lines = features(self.table.lines.predictions)
        by_node = self.table.sums_by_node(at_lines)
        return SourceFeatures(features, at_lines, by_node, at_lines.shape[1])

    def moments(self, features: Any, held_out: bool = True) -> tuple[Array, Array]:
        """Return the mean and the covariance of some features."""
        lines, masses = self._weighted_lines[held_out]
        return moments(gram(features(lines), masses))

    def beside_given(self, values: Array) -> Array:
        """Return values at the source rows, less their mean and what Z explains of them."""
        z, values = self.held_out.given, values - self.masses @ values
        if z is None:
            return values
        z = z - self.masses @ z
        white = z @ whitening(gram(z, self.masses)[1:, 1:])
        return np.asarray(values - white @ ((white.T * self.masses) @ values))

    def informative(self, features: AnyFeatures) -> AnyFeatures:
        """Return centred, uncorrelated combinations of the features that really vary with x.

        A held-out prediction depends a little on the outcome left out. Where covariates
        take few values, some combinations vary through that alone, and must go.
        """
        lines, masses = self._weighted_lines[True]
        values = features(lines)
        centre = masses @ values
        white = whitening(gram(values - centre, masses)[1:, 1:], floor=1e-20)
        features = features.minus(centre).times(white)
        if self.held_out is self.in_sample:
            return features
        kept, axes = np.linalg.eigh(self.moments(features, held_out=False)[1])
        features = features.times(axes[:, kept > KEPT])
        if self.outcome.categorical:
            features = features.times(self._as_predicted(features))
        return features

    def _as_predicted(self, features: Any) -> Array:
        """Return the combinations that differ between the classes in the way the model says.

        Where there is nothing to learn, leaving a row out turns the model against that row.
        Held-out predictions then run against the outcome, which is a leak and not a signal.
        """
        lines, masses = self._weighted_lines[False]
        fitted, scale = features(lines), np.sqrt(self.outcome.shares)[:, None]
        fitted = fitted - masses @ fitted
        predicted = (lines.rows(lines.table).T * masses) @ fitted / scale
        observed = scale * (self.table.lines_by_class @ features(self.table.lines.predictions))
        contrasts, _, axes = np.linalg.svd(observed, full_matrices=False)
        agreement = np.einsum("kj,km,jm->j", contrasts, predicted, axes)
        return np.asarray(axes[agreement > 0].T)

    @cached_property
    def _weighted_lines(self) -> dict[bool, tuple[Predictions, Array]]:
        """The distinct predictions and their masses, held out and not."""
        table, fitted = self.table, self.in_sample
        held_out = table.lines.predictions, table.line_masses
        if table.pieces is None or fitted.countable:
            lines = Lines.of(fitted)
            return {True: held_out, False: (lines.predictions, lines.add(self.masses))}
        averaged = Predictions.per_row(table.averaged(fitted.rows(fitted.table)))
        return {True: held_out, False: (averaged, table.masses)}


def _predicted(
    source: Source, model: WorkingModel, cells: Cells, exact: bool, hold_out: bool
) -> tuple[Predictions, Predictions]:
    """Return the model's predictions of the source's own rows: in sample, and held out."""
    z = source.given(source.rows.matrix) if source.given else None
    in_sample = replace(model.predict_source(cells, False, exact), given=z)
    if not hold_out:
        return in_sample, in_sample
    return in_sample, replace(model.predict_source(cells, held_out=True), given=z)


# The directions of the outcome that the covariates predict, and how well they predict each.


DEGREE = 3


@dataclass(frozen=True)
class Canonical:
    """Pairs of a function of Y and its best predictor, each of unit variance in the source.

    Classes have a pair for each contrast between them, and a number has one: its normal score.
    With conditioning variables, both are taken beside what the conditioning variables explain.
    """

    predictors: Any  # features: the working model's predictions, centred and uncorrelated
    values: Array  # those, at the entries of the source's table
    in_source: Moments
    at_rows: Array  # the functions of Y, at the source rows; a column for each pair
    at_entries: Array  # and at the table's entries
    axes: Array  # the combinations of `predictors` that predict them; zero if nothing does
    r_squared: Array

    @classmethod
    def of(cls, source: FittedSource) -> "Canonical":
        outcome, t = source.outcome, source.cells.scores
        if outcome.categorical:
            shapes = functions = np.eye(len(t))
        else:
            y, functions = outcome.nearest(source.cells.points), outcome.scores[:, None]
            shapes = np.c_[(y - y.mean()) / y.std(), t[:, None] ** np.arange(1, DEGREE + 1)]
        functions = source.beside_given(functions[outcome.codes])
        functions = functions @ whitening(gram(functions, source.masses)[1:, 1:], floor=1e-12)
        predictors: Any = source.informative(expectations(shapes))
        if source.given:
            predictors = source.combined(Crossed(predictors, expectations(shapes[:, :0])))
            centre, covariance = source.moments(predictors)
            predictors = predictors.minus(centre).times(whitening(covariance))
        rows, lines = predictors(source.held_out), source.table.lines
        values = lines.rows(predictors(lines.predictions))
        cross = (functions.T * source.masses) @ rows
        r_squared, turn = np.linalg.eigh(cross @ cross.T)
        r_squared = np.clip(r_squared, 0, 1 - 1e-12)
        axes = cross.T @ turn / np.sqrt(np.maximum(r_squared, 1e-12))
        in_source = source.sampling.moments(source.sampling.sums(source.amounts, rows))
        at_rows = functions @ turn
        return cls(
            predictors, values, in_source, at_rows, source.table.averaged(at_rows), axes, r_squared
        )
