"""The directions of the outcome that the covariates predict, and how well they predict each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._sampling.design import Moments
from .._sampling.sums import gram, whitening
from .._types import Array
from .features import Crossed, expectations
from .source import FittedSource

DEGREE = 3


@dataclass(frozen=True)
class Canonical:
    """Pairs of a function of Y and its best predictor, each of unit variance in the source.

    Classes have a pair for each contrast between them, and a number has one: its normal score.
    With strata, both are taken beside what the strata explain.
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
        functions = source.beside_strata(functions[outcome.codes])
        functions = functions @ whitening(gram(functions, source.shares)[1:, 1:], floor=1e-12)
        predictors: Any = source.informative(expectations(shapes))
        if source.sample.strata:
            predictors = Crossed(predictors, expectations(shapes[:, :0]))
            centre, covariance = source.moments(predictors)
            predictors = predictors.minus(centre).times(whitening(covariance))
        values = predictors(source.lines.predictions)
        rows = source.lines.rows(values)
        cross = (functions.T * source.shares) @ rows
        r_squared, turn = np.linalg.eigh(cross @ cross.T)
        r_squared = np.clip(r_squared, 0, 1 - 1e-12)
        axes = cross.T @ turn / np.sqrt(np.maximum(r_squared, 1e-12))
        in_source = source.sampling.moments(source.sampling.sums(source.sample.masses, rows))
        return cls(predictors, values, in_source, functions @ turn, axes, r_squared)
