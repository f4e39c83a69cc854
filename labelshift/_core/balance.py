"""The moment conditions of label shift: mean_target psi(x) = mean_source rho(y) psi(x).

Their imbalance is whitened, which is the same as weighting it by its inverse covariance in the
generalised method of moments.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._models.base import Predictions
from .._progress import chunks
from .._samples.blocks import Blocks
from .._sampling.design import Amounts, Moments, SamplingDesign
from .._sampling.influence import Influence, RowValues
from .._sampling.sums import gram, moments, whitening
from .._types import Array
from .features import MAX_TILT
from .source import SourceFeatures
from .target import Problem
from .variance import pooled

DRAWS_PER_FEATURE = 5  # with fewer, the inverse of an estimated covariance is mostly noise


@dataclass(frozen=True)
class Balance:
    """The imbalance of k features at one density ratio."""

    white: Array  # (k, k or fewer): makes combinations whose imbalance has the covariance I
    centre: Array  # (k,): the features' mean in the weighted source
    in_target: Moments  # of the features

    @property
    def imbalance(self) -> Array:
        """d = mean_target psi - mean_source rho psi, whitened."""
        return np.asarray((self.in_target.mean - self.centre) @ self.white)


@dataclass(frozen=True)
class MomentConditions:
    """Some features psi, evaluated once in both samples."""

    problem: Problem
    psi: SourceFeatures
    in_target: Blocks  # of (predictions, amounts, features)

    @classmethod
    def of(cls, problem: Problem, psi: SourceFeatures) -> "MomentConditions":
        return cls(problem, psi, problem.target.lines.map(partial(_evaluated, psi.features)))

    def balance(self, ratio: Array, cell_ratio: Array, tilt: Array | None = None) -> Balance:
        """Compare the target with the source, weighted by rho.

        `ratio` is rho at the table's nodes, with mean one, and `cell_ratio` is rho at the cells.
        With conditioning variables, `tilt` says how log rho differs by them.
        """
        problem, table = self.problem, self.problem.source.table
        source_design, target_design = problem.source.sampling, problem.target.sampling
        n1, n0 = problem.sizes

        weights, square_weights = table.weights_of_lines(ratio)
        centre = weights @ self.psi.at_lines
        psi = self.psi.at_lines - centre
        omega = partial(_model_weights, cell_ratio, tilt, n1, n0)
        sums, model_sums = self.in_target.total(partial(_target_sums, target_design, omega))
        in_target = target_design.moments(sums)

        # Two estimates of the imbalance's covariance, which are averaged. The empirical one misses
        # what a small sample did not happen to contain, and the working model's may be wrong.
        from_source = (psi.T * square_weights) @ psi
        effective_size = 1 / square_weights.sum()
        of_one_row = pooled(in_target.covariance, n0, (psi.T * weights) @ psi, effective_size)
        empirical = from_source + of_one_row / n0
        source_rows = n1 * table.line_masses * omega(table.lines.predictions)
        model_sums = model_sums + gram(self.psi.at_lines, source_rows)
        by_model = moments(model_sums)[1] * model_sums[0, 0]
        white = whitening((empirical + by_model) / 2)

        if not (source_design.simple and target_design.simple):
            by_design = _covariance_by_design(problem, ratio, psi, in_target)
            excess = by_design - from_source - in_target.covariance / n0
            white = _for_the_design(problem, white, excess)
        return Balance(white, centre, in_target)


def _evaluated(features: Any, lines: tuple[Predictions, Amounts]) -> tuple[Any, ...]:
    return *lines, features(lines[0])


def _target_sums(design: SamplingDesign, omega: Any, lines: tuple[Any, ...]) -> tuple[Any, Array]:
    predictions, amounts, psi = lines
    rows = amounts.mass * (design.effective_size / design.mass)
    return design.sums(amounts, psi), gram(psi, rows * omega(predictions))


def _model_weights(
    cell_ratio: Array, tilt: Array | None, n1: float, n0: float, predictions: Predictions
) -> Array:
    """Return omega(x) = {E*(rho^2 | x) / n1 + E*(rho | x) / n0} / {n1 + n0 E*(rho | x)}.

    With these weights, the rows of both samples give the covariance that the working model implies.
    """

    def omega(first: Array, second: Array) -> Array:
        return np.asarray((second / n1 + first / n0) / (n1 + n0 * first))

    if tilt is None:
        table = predictions.table
        return predictions.rows(omega(table @ cell_ratio, table @ cell_ratio**2))
    weights = []
    for rows in chunks(len(predictions), len(cell_ratio), "Weighing the conditioning variables"):
        part = predictions[rows]
        ratio = cell_ratio * np.exp(np.clip(np.asarray(part.given) @ tilt, -MAX_TILT, 5))
        terms = part.rows(part.table) * ratio
        weights.append(omega(terms.sum(axis=1), np.einsum("ij,ij->i", terms, ratio)))
    return np.concatenate(weights)


def _covariance_by_design(problem: Problem, ratio: Array, psi: Array, in_target: Moments) -> Array:
    """Return the covariance of the imbalance, under both samples' designs."""
    table = problem.source.table
    u, no_features = RowValues(table.lines.rows(psi)), np.zeros((len(table.node), 0))
    no_fit = np.zeros((0, psi.shape[1]))
    in_source = Influence(
        problem.source.sampling, table.amounts, ratio[table.node], u, no_features, no_fit
    )
    covariance = in_source.meat() + in_target.noise
    if problem.shared_clusters:
        covariance += problem.between_samples(-in_source.scores(), in_target.scores)
    return np.asarray(covariance)


def _for_the_design(problem: Problem, white: Array, excess: Array) -> Array:
    """Whiten further, for the `excess` that weights and clusters add to the covariance.

    If that rests on few draws, the fit would lean on the directions that look precise by chance,
    and its variance would be too low, so all get the mean design effect. None is taken to be
    under one.
    """
    df = min(problem.source.sampling.df, problem.target.sampling.df, problem.sizes[1])
    effects, axes = np.linalg.eigh(np.eye(white.shape[1]) + white.T @ excess @ white)
    trust = max(1 - DRAWS_PER_FEATURE * len(effects) / df, 0)
    effects = trust * effects + (1 - trust) * effects.sum() / max(len(effects), 1)
    return np.asarray(white @ axes / np.sqrt(np.maximum(effects, 1)))
