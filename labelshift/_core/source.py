"""The fitted source: its working model, and that model's predictions of its own rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._errors import Doubt, LabelShiftError
from .._formula.given import products
from .._formula.outcome import Outcome
from .._models.base import Cells, Predictions, WorkingModel, default_cells, interpolation
from .._models.choose import Specified, fit_model
from .._models.training import Training, saturated
from .._samples.source import Source
from .._sampling.design import Moments
from .._sampling.sums import gram, membership, moments, whitening
from .._types import Array, fields_of
from .features import Crossed, Features, expectations

# The basis of log rho: a solver finds coefficients, and the basis makes them a value per row.


CURVATURE = 0.3  # the size of a given level's own curvature, against that of its own slope
MAX_COEFFICIENTS = 800


@dataclass(frozen=True)
class Basis:
    at_rows: sparse.csr_array  # H: a column for each cell, between which it interpolates
    pairs: Array | None  # for each of its entries, the column and the row's line as one code
    shapes: Array  # the functions of y that may differ between levels of Z, at the cells
    given: int = 0  # the columns of Z
    rank: int = 0  # and how many of them are independent

    @classmethod
    def of(
        cls, outcome: Outcome, cells: Cells, line_of_row: Array | None, z: Array | None
    ) -> "Basis":
        """With Z, log rho = g(y) + h(z) + sum_j z_j g_j(y), with the columns in that order."""
        t = cells.scores
        at_rows = interpolation(outcome.scores, t)[outcome.codes]
        shapes = (
            linalg.helmert(len(t)).T if outcome.categorical else np.c_[t, CURVATURE * (t**2 - 1)]
        )
        if z is not None:
            size = z.shape[1] * (1 + shapes.shape[1])
            if size > MAX_COEFFICIENTS:
                raise LabelShiftError(
                    f"The terms after the bar give rho {size:,} coefficients, and the limit is "
                    f"{MAX_COEFFICIENTS:,}. Merge levels or classes, or fit the given variables "
                    "apart."
                )
            wider = sparse.hstack([at_rows, sparse.csr_array(by_given(at_rows, z, shapes))])
            rank = int(np.linalg.matrix_rank(z.T @ z, 1e-9 * len(z)))
            return cls(wider.tocsr(), None, shapes, z.shape[1], rank)
        if line_of_row is None:
            return cls(at_rows, None, shapes)
        lines = np.repeat(line_of_row, np.diff(at_rows.indptr))
        return cls(at_rows, lines * at_rows.shape[1] + at_rows.indices, shapes)

    @property
    def size(self) -> int:
        return int(self.at_rows.shape[1])

    def tilt(self, coefficients: Array) -> Array | None:
        """Return the matrix that takes Z to the change of log rho at each cell; None without Z."""
        if not self.given:
            return None
        own, crossed = np.split(coefficients[len(self.shapes) :], [self.given])
        return np.asarray(own[:, None] + crossed.reshape(self.given, -1) @ self.shapes.T)

    def loadings(self, row_weights: Array) -> sparse.csr_array:
        """Return H with each row times its weight."""
        plain = self.at_rows
        return sparse.csr_array(
            (self._entries(row_weights), plain.indices, plain.indptr), plain.shape
        )

    def effects(self, row_weights: Array, values: Array) -> Array:
        """Return how the weighted sums of values, given by line, rise with each coefficient."""
        if self.pairs is None:
            return np.asarray(self.loadings(row_weights).T @ values).T
        by_line = np.bincount(self.pairs, self._entries(row_weights), len(values) * self.size)
        return np.asarray(values.T @ by_line.reshape(len(values), self.size))

    def _entries(self, row_weights: Array) -> Array:
        return np.asarray(self.at_rows.data * row_weights.take(self._row_of_entry))

    @cached_property
    def _row_of_entry(self) -> Array:
        return np.repeat(np.arange(self.at_rows.shape[0]), np.diff(self.at_rows.indptr))


def by_given(of_outcome: Any, z: Array, shapes: Array) -> Array:
    """Return the columns for h(z) and the g_j(y), given those for g(y)."""
    return np.asarray(np.c_[z, products(z, of_outcome @ shapes)])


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
    def square_masses(self) -> Array:
        """The weights that give the variance of a mean, if rows are independent."""
        return np.asarray(self.amounts.square / self.sampling.mass**2)

    @cached_property
    def lines(self) -> Lines:
        return Lines.of(self.held_out)

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.outcome, self.cells, self.lines.of_row, self.held_out.given)

    @cached_property
    def class_means(self) -> Any:
        """The rows-by-outcomes matrix whose transpose averages within each outcome."""
        outcome = self.outcome
        within = self.masses / outcome.shares[outcome.codes]
        return membership(outcome.codes, len(outcome.support), within)

    @cached_property
    def misleading_mass(self) -> Array:
        """For each class, the share of the mass that a row has if it looks like another class.

        Rows may have been drawn by how they look, so the class's other rows are no guide. Those
        that do mislead are averaged with one that could have any of the sample's weights.
        """
        outcome, rows = self.outcome, self.amounts.rows
        looks_like = self.held_out.rows(self.held_out.table / outcome.shares).argmax(axis=1)
        misleads = looks_like != outcome.codes
        mass = np.bincount(outcome.codes, self.masses * misleads) + self.square_masses.sum()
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
            ends.append((rows, self.masses[rows] / self.masses[rows].sum()))
        return ends

    def effective_size(self, row_ratio: Array) -> float:
        """Return Kish's effective number of rows, once they are weighted by rho."""
        return float((self.masses @ row_ratio) ** 2 / (self.square_masses @ row_ratio**2))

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

    def informative(self, features: Features) -> Features:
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
        return (
            features.times(self._as_predicted(features)) if self.outcome.categorical else features
        )

    def _as_predicted(self, features: Features) -> Array:
        """Return the combinations that differ between the classes in the way the model says.

        Where there is nothing to learn, leaving a row out turns the model against that row.
        Held-out predictions then run against the outcome, which is a leak and not a signal.
        """
        lines, masses = self._weighted_lines[False]
        fitted, scale = features(lines), np.sqrt(self.outcome.shares)[:, None]
        predicted = (lines.rows(lines.table).T * masses) @ (fitted - masses @ fitted) / scale
        observed = scale * (self.class_means.T @ features(self.held_out))
        contrasts, _, axes = np.linalg.svd(observed, full_matrices=False)
        agreement = np.einsum("kj,km,jm->j", contrasts, predicted, axes)
        return np.asarray(axes[agreement > 0].T)

    @cached_property
    def _weighted_lines(self) -> dict[bool, tuple[Predictions, Array]]:
        """The lines and their shares, held out and not."""
        each = {True: self.lines, False: Lines.of(self.in_sample)}
        return {held: (lines.predictions, lines.add(self.masses)) for held, lines in each.items()}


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
    With given variables, both are taken beside what the given variables explain.
    """

    predictors: Any  # features: the working model's predictions, centred and uncorrelated
    values: Array  # those, at the source's lines
    in_source: Moments
    at_rows: Array  # the functions of Y, at the source rows; a column for each pair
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
            predictors = Crossed(predictors, expectations(shapes[:, :0]))
            centre, covariance = source.moments(predictors)
            predictors = predictors.minus(centre).times(whitening(covariance))
        values = predictors(source.lines.predictions)
        rows = source.lines.rows(values)
        cross = (functions.T * source.masses) @ rows
        r_squared, turn = np.linalg.eigh(cross @ cross.T)
        r_squared = np.clip(r_squared, 0, 1 - 1e-12)
        axes = cross.T @ turn / np.sqrt(np.maximum(r_squared, 1e-12))
        in_source = source.sampling.moments(source.sampling.sums(source.amounts, rows))
        return cls(predictors, values, in_source, functions @ turn, axes, r_squared)
