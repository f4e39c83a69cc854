"""The imbalance between the weighted source and the target, in units of its own noise."""

from dataclasses import dataclass

import numpy as np

from .._models.base import Predictions
from .._types import Array
from .problem import Features, Problem, by_line, gram, moments, whitening
from .solution import effective_size, pooled


@dataclass(frozen=True)
class Balance:
    """Features whose imbalance has the identity as its covariance."""

    features: Features  # of mean zero in the weighted source
    values: Array  # at the lines of the source's table
    imbalance: Array  # d: their mean in the target
    target_covariance: Array


def balance(problem: Problem, basis: Array, cell_ratio: Array, row_ratio: Array) -> Balance:
    """Compare the samples on psi(x) = E*{v B | x} / E*{v | x}, where v = rho^2 + c rho.

    `basis` holds B at the cells; as B grows, psi spans the paper's b(x). `row_ratio` is
    rho at the source rows, with mean one.
    """
    n1, n0, source = problem.n_source, problem.n_target, problem.source
    v = problem.denominator(cell_ratio)
    features = problem.informative(Features(v[:, None] * basis, v))
    values = features.of_table(source.table)
    centre = by_line(source, row_ratio) @ values / n1
    features, values = features.minus(centre), values - centre

    def model_weights(table: Array) -> Array:
        first, second = table @ cell_ratio, table @ cell_ratio**2
        return np.asarray((second / n1 + first / n0) / (n1 + n0 * first))

    def target_sums(predictions: Predictions, counts: Array) -> tuple[Array, Array]:
        rows, weights = features(predictions), predictions.rows(model_weights(predictions.table))
        return gram(rows, counts), gram(rows, counts * weights)

    plain, weighted = problem.target_total(target_sums)
    imbalance, target_covariance = moments(plain)

    # Two estimates of the noise. The empirical one alone misses what a small sample did
    # not happen to contain; the model's, from both samples, relies on the model.
    in_source = gram(values, by_line(source, row_ratio))[1:, 1:] / n1
    empirical = gram(values, by_line(source, row_ratio**2))[1:, 1:] / n1**2
    empirical += pooled(target_covariance, n0, in_source, effective_size(row_ratio)) / n0
    weighted = weighted + gram(values, by_line(source, np.ones(n1)) * model_weights(source.table))
    white = whitening((empirical + moments(weighted)[1] * weighted[0, 0]) / 2)
    return Balance(
        features.times(white),
        values @ white,
        imbalance @ white,
        white.T @ target_covariance @ white,
    )
