"""The imbalance between the weighted source and the target, in units of its own noise."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._fitted.features import Features
from .._models.base import Predictions
from .._sampling.design import Masses, Moments, SamplingDesign
from .._sampling.influence import Influence, RowValues
from .._sampling.sums import gram, moments, whitening
from .._types import Array
from .allowances import pooled
from .problem import Problem


@dataclass(frozen=True)
class Balance:
    """Features whose imbalance has the identity as its covariance."""

    features: Features  # of mean zero in the weighted source
    values: Array  # at the source's lines
    in_target: Moments

    @property
    def imbalance(self) -> Array:
        """d: the features' mean in the target."""
        return self.in_target.mean


def balance(problem: Problem, splines: Array, cell_ratio: Array, row_ratio: Array) -> Balance:
    """Compare the samples on psi(x) = E*{v B | x} / E*{v | x}, where v = rho^2 + c rho.

    `splines` holds B at the cells; as B grows, psi spans the paper's b(x). `row_ratio` is
    rho at the source rows, with mean one.
    """
    source, target, (n1, n0) = problem.source, problem.target, problem.sizes
    lines, v = source.lines, problem.denominator(cell_ratio)
    features = source.informative(Features(v[:, None] * splines, v))
    values, shares = features(lines.predictions), lines.add(source.shares * row_ratio)
    centre = shares @ values
    features, values = features.minus(centre), values - centre

    model_weights = partial(_model_weights, cell_ratio, n1, n0)
    sums, by_model = target.lines.total(
        partial(_target_sums, target.sampling, features, model_weights)
    )
    in_target = target.sampling.moments(sums)

    # Two estimates of the noise. The empirical one alone misses what a small sample did
    # not happen to contain; the model's, from both samples, relies on the model.
    from_source = gram(values, lines.add(source.square_shares * row_ratio**2))[1:, 1:]
    in_source, effective = gram(values, shares)[1:, 1:], source.effective_size(row_ratio)
    empirical = from_source + pooled(in_target.covariance, n0, in_source, effective) / n0
    by_model = by_model + gram(
        values, n1 * lines.add(source.shares) * model_weights(lines.predictions)
    )
    white = whitening((empirical + moments(by_model)[1] * by_model[0, 0]) / 2)

    if not (source.sampling.simple and target.sampling.simple):
        rows, nothing = RowValues(lines.rows(values)), np.zeros((len(row_ratio), 0))
        sample, no_fit = source.sample, np.zeros((0, values.shape[1]))
        by_design = Influence(
            sample.sampling, sample.masses, row_ratio, rows, nothing, no_fit
        ).meat()
        excess = by_design - from_source + in_target.noise - in_target.covariance / n0
        df = min(source.sampling.df, target.sampling.df, n0)
        white = white @ _for_the_design(white.T @ excess @ white, df)
    return Balance(features.times(white), values @ white, in_target.times(white))


def _model_weights(cell_ratio: Array, n1: float, n0: float, predictions: Predictions) -> Array:
    """Return the weights on the rows of both samples that give the working model's noise."""
    first, second = predictions.table @ cell_ratio, predictions.table @ cell_ratio**2
    return predictions.rows((second / n1 + first / n0) / (n1 + n0 * first))


def _target_sums(
    sampling: SamplingDesign, features: Any, model_weights: Any, lines: tuple[Predictions, Masses]
) -> tuple[Any, Array]:
    predictions, masses = lines
    values, rows = features(predictions), masses.mass * (sampling.effective_size / sampling.mass)
    return sampling.sums(masses, values), gram(values, rows * model_weights(predictions))


def _for_the_design(excess: Array, df: float) -> Array:
    """Return the further whitening that weights and clusters call for.

    `excess` is what they add to a covariance of I. It rests on `df` draws, so its design
    effects are shrunk towards their mean. None is taken to be under one.
    """
    effects, axes = np.linalg.eigh(np.eye(len(excess)) + excess)
    trust = df / (df + 2 * len(effects))
    effects = trust * effects + (1 - trust) * effects.sum() / max(len(effects), 1)
    return np.asarray(axes / np.sqrt(np.maximum(effects, 1)))
