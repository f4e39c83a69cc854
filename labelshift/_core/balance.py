"""The imbalance between the weighted source and the target, in units of its own noise."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._models.base import Predictions
from .._progress import chunks
from .._sampling.design import Amounts, Moments, SamplingDesign
from .._sampling.influence import Influence, RowValues
from .._sampling.sums import applied, flipped, gram, moments, whitening
from .._types import Array
from .batch import Batch, picked
from .features import MAX_TILT, Crossed, Features
from .solution import pooled
from .source import FittedSource
from .target import Problem

DRAWS_PER_FEATURE = 5  # with fewer, the inverse of an estimated covariance is mostly noise


@dataclass(frozen=True)
class Balance:
    """For each target of a batch, features whose imbalance has the identity as its covariance."""

    features: Any  # of mean zero in the weighted source
    values: Array  # at the source's lines
    imbalance: Array  # d: the features' mean in the target
    white: Array  # made them of other features,
    target_sums: Array  # of which each target gave these sums

    def in_target(self, place: int, problem: Problem) -> Moments:
        return problem.target.sampling.moments(self.target_sums[place]).times(self.white[place])


def balance(
    batch: Batch, splines: Array, cell_ratio: Array, ratio: Array, tilt: Array | None = None
) -> Balance:
    """Compare the samples on psi(x) = E*{v B | x} / E*{v | x}, where v = rho^2 + c rho.

    `splines` holds B at the cells; as B grows, psi spans the paper's b(x). `ratio` is rho at
    the table's nodes, with mean one. With given variables, `tilt` says how rho differs by them.
    """
    source, table, (n1, n0) = batch.source, batch.source.table, batch.sizes
    v, lines = cell_ratio**2 + n1 / n0 * cell_ratio, table.lines.predictions
    features: Any = source.informative(Features(v[..., None] * splines, v))
    if tilt is not None:
        features = _crossed(source, features, v, tilt)
    values, masses, squares = features(lines), ratio @ table.crossed[0], ratio**2 @ table.crossed[1]
    centre = applied(flipped(values), masses)
    features, values = features.minus(centre), values - centre[:, None]

    omega = _ModelWeights(cell_ratio, tilt, np.full_like(n0, n1), n0)
    sums, by_model = np.empty(len(batch), dtype=object), []
    for place, target in enumerate(problem.target for problem in batch.problems):
        own = partial(_target_sums, target.sampling, picked(features, place), picked(omega, place))
        sums[place], weighted = target.lines.total(own)
        by_model.append(weighted)
    imbalance, in_target = moments(np.array([products for products, *_ in sums]))

    # Two estimates of the noise. The empirical one alone misses what a small sample did
    # not happen to contain; the model's, from both samples, relies on the model.
    from_source = gram(values, squares)[:, 1:, 1:]
    n0, worth = n0[..., None], (masses.sum(axis=1) ** 2 / squares.sum(axis=1))[:, None, None]
    empirical = from_source + pooled(in_target, n0, gram(values, masses)[:, 1:, 1:], worth) / n0
    both = by_model + gram(values, n1 * table.lines.add(table.masses) * omega(lines))
    white = whitening((empirical + moments(both)[1] * both[:, :1, :1]) / 2)

    for place, problem in enumerate(batch.problems):
        if not (source.sampling.simple and problem.target.sampling.simple):
            noise = _noise_by_design(problem, ratio[place], values[place], sums[place])
            excess = noise - from_source[place] - in_target[place] / n0[place]
            white[place] = _for_the_design(problem, white[place], excess)
    imbalance = applied(flipped(white), imbalance)
    return Balance(features.times(white), values @ white, imbalance, white, sums)


def _crossed(source: FittedSource, psi: Features, v: Array, tilt: Array) -> Crossed:
    """Add the given variables, and their products with the features that match the g_j(y)."""
    if source.outcome.categorical:
        psi = simple = replace(psi, tilt=tilt)
    else:
        simple = source.informative(Features(v[..., None] * source.basis.shapes, v))
    return Crossed(psi, simple)


@dataclass(frozen=True)
class _ModelWeights:
    """omega: the weights on the rows of both samples that give the working model's noise."""

    cell_ratio: Array
    tilt: Array | None
    n1: Array
    n0: Array

    def __call__(self, predictions: Predictions) -> Array:
        if self.tilt is None:
            table, ratio = predictions.table.T, self.cell_ratio
            return predictions.rows(self._of(ratio @ table, ratio**2 @ table), axis=-1)
        found = []
        for rows in chunks(len(predictions), self.cell_ratio.size, "Weighing the given variables"):
            part = predictions[rows]
            by_given = np.exp(np.clip(np.asarray(part.given) @ self.tilt, -MAX_TILT, 5))
            table, ratio = part.rows(part.table), self.cell_ratio[..., None, :] * by_given
            found.append(self._of(np.sum(table * ratio, -1), np.sum(table * ratio**2, -1)))
        return np.concatenate(found, axis=-1)

    def _of(self, first: Array, second: Array) -> Array:
        """Return omega, given E*(rho | x) and E*(rho^2 | x)."""
        return np.asarray((second / self.n1 + first / self.n0) / (self.n1 + self.n0 * first))


def _target_sums(
    sampling: SamplingDesign, features: Any, model_weights: Any, lines: tuple[Predictions, Amounts]
) -> tuple[Any, Array]:
    predictions, amounts = lines
    values, rows = features(predictions), amounts.mass * (sampling.effective_size / sampling.mass)
    return sampling.sums(amounts, values), gram(values, rows * model_weights(predictions))


def _noise_by_design(problem: Problem, ratio: Array, values: Array, target_sums: Any) -> Array:
    """Return the covariance of one target's imbalance, under both samples' designs."""
    table, in_target = problem.source.table, problem.target.sampling.moments(target_sums)
    u, no_features = RowValues(table.lines.rows(values)), np.zeros((len(table.node), 0))
    no_fit = np.zeros((0, values.shape[1]))
    own = Influence(
        problem.source.sampling, table.amounts, ratio[table.node], u, no_features, no_fit
    )
    noise = own.meat() + in_target.noise
    if problem.shared_clusters:
        noise += problem.between_samples(-own.scores(), in_target.scores)
    return np.asarray(noise)


def _for_the_design(problem: Problem, white: Array, excess: Array) -> Array:
    """Whiten further, for the `excess` that weights and clusters add to the covariance.

    If that rests on few draws, the fit would lean on the directions that look precise by chance,
    and its variance would be too low, so all get the mean design effect. None is taken to be
    under one.
    """
    used, white = white.any(axis=0), white.copy()
    df = min(problem.source.sampling.df, problem.target.sampling.df, problem.sizes[1])
    effects, axes = np.linalg.eigh(np.eye(used.sum()) + white[:, used].T @ excess @ white[:, used])
    trust = max(1 - DRAWS_PER_FEATURE * len(effects) / df, 0)
    effects = trust * effects + (1 - trust) * effects.sum() / max(len(effects), 1)
    white[:, used] = white[:, used] @ axes / np.sqrt(np.maximum(effects, 1))
    return white
