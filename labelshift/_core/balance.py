"""The imbalance between the weighted source and the target, in units of its own noise."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._models.base import Predictions
from .._progress import chunks
from .._sampling.design import Amounts, Moments, SamplingDesign
from .._sampling.influence import Influence, RowValues
from .._sampling.sums import gram, moments, whitening
from .._types import Array
from .features import MAX_TILT, Crossed, Features
from .target import Problem

DRAWS_PER_FEATURE = 5  # with fewer, the inverse of an estimated covariance is mostly noise


@dataclass(frozen=True)
class Balance:
    """Features whose imbalance has the identity as its covariance."""

    features: Any  # of mean zero in the weighted source
    values: Array  # at the source's lines
    in_target: Moments

    @property
    def imbalance(self) -> Array:
        """d: the features' mean in the target."""
        return self.in_target.mean


def balance(
    problem: Problem, splines: Array, cell_ratio: Array, row_ratio: Array, tilt: Array | None = None
) -> Balance:
    """Compare the samples on psi(x) = E*{v B | x} / E*{v | x}, where v = rho^2 + c rho.

    `splines` holds B at the cells; as B grows, psi spans the paper's b(x). `row_ratio` is
    rho at the source rows, with mean one. With given variables, `tilt` says how rho differs by
    them.
    """
    source, target, (n1, n0) = problem.source, problem.target, problem.sizes
    lines, v = source.lines, problem.denominator(cell_ratio)
    features: Any = source.informative(Features(v[:, None] * splines, v))
    if tilt is not None:
        features = _crossed(problem, features, v, tilt)
    values, masses = features(lines.predictions), lines.add(source.masses * row_ratio)
    centre = masses @ values
    features, values = features.minus(centre), values - centre

    model_weights = partial(_model_weights, cell_ratio, tilt, n1, n0)
    sums, by_model = target.lines.total(
        partial(_target_sums, target.sampling, features, model_weights)
    )
    in_target = target.sampling.moments(sums)

    # Two estimates of the noise. The empirical one alone misses what a small sample did
    # not happen to contain; the model's, from both samples, relies on the model.
    from_source = gram(values, lines.add(source.square_masses * row_ratio**2))[1:, 1:]
    empirical = from_source + in_target.covariance / n0
    by_model = by_model + gram(
        values, n1 * lines.add(source.masses) * model_weights(lines.predictions)
    )
    white = whitening((empirical + moments(by_model)[1] * by_model[0, 0]) / 2)

    if not (source.sampling.simple and target.sampling.simple):
        rows, nothing = RowValues(lines.rows(values)), np.zeros((len(row_ratio), 0))
        no_fit = np.zeros((0, values.shape[1]))
        own = Influence(source.sampling, source.amounts, row_ratio, rows, nothing, no_fit)
        excess = own.meat() - from_source + in_target.noise - in_target.covariance / n0
        if problem.shared_clusters:
            excess += problem.between_samples(-own.scores(), in_target.scores)
        df = min(source.sampling.df, target.sampling.df, n0)
        white = white @ _for_the_design(white.T @ excess @ white, df)
    return Balance(features.times(white), values @ white, in_target.times(white))


def _crossed(problem: Problem, psi: Features, v: Array, tilt: Array) -> Crossed:
    """Add the given variables, and their products with the features that match the g_j(y)."""
    source = problem.source
    if problem.outcome.categorical:
        psi = simple = replace(psi, tilt=tilt)
    else:
        simple = source.informative(Features(v[:, None] * source.basis.shapes, v))
    return Crossed(psi, simple)


def _model_weights(
    cell_ratio: Array, tilt: Array | None, n1: float, n0: float, predictions: Predictions
) -> Array:
    """Return the weights on the rows of both samples that give the working model's noise."""

    def weights(table: Array, ratio: Array) -> Array:
        first, second = (np.einsum("...j,...j->...", table, power) for power in (ratio, ratio**2))
        return np.asarray((second / n1 + first / n0) / (n1 + n0 * first))

    if tilt is None:
        return predictions.rows(weights(predictions.table, cell_ratio))
    parts = (
        predictions[part]
        for part in chunks(len(predictions), len(cell_ratio), "Weighing the given variables")
    )
    return np.concatenate(
        [
            weights(
                part.rows(part.table),
                cell_ratio * np.exp(np.clip(part.given @ tilt, -MAX_TILT, 5)),
            )
            for part in parts
        ]
    )


def _target_sums(
    sampling: SamplingDesign, features: Any, model_weights: Any, lines: tuple[Predictions, Amounts]
) -> tuple[Any, Array]:
    predictions, amounts = lines
    values, rows = features(predictions), amounts.mass * (sampling.effective_size / sampling.mass)
    return sampling.sums(amounts, values), gram(values, rows * model_weights(predictions))


def _for_the_design(excess: Array, df: float) -> Array:
    """Return the further whitening that weights and clusters call for.

    `excess` is what they add to a covariance of I. It rests on `df` draws. With few, the fit
    would lean on the directions that look precise by chance, and its variance would be too
    low, so all get the mean design effect. None is taken to be under one.
    """
    effects, axes = np.linalg.eigh(np.eye(len(excess)) + excess)
    trust = max(1 - DRAWS_PER_FEATURE * len(effects) / df, 0)
    effects = trust * effects + (1 - trust) * effects.sum() / max(len(effects), 1)
    return np.asarray(axes / np.sqrt(np.maximum(effects, 1)))
