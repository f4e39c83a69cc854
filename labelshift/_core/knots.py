"""Where the knots go, in the spline of the working model's predictor."""

import numpy as np
from scipy import special

from .._models.base import Predictions
from .._models.training import FEW_PATTERNS
from .._samples.source import Source
from .._sampling.sums import correlations, gram, moments, weighted_quantiles
from .._types import Array

KNOTS = 1.25  # times n1 ** (1 / 4): six knots for 500 rows, and thirteen for 10,000
TAIL = 0.7  # over sqrt(n1): the share of the source that lies past each outer knot
KNOT_SPACING = 0.1  # the least, in standard deviations of the predictor


def spline_knots(source: Source, t: Array, placed_by: Predictions, held_out: Predictions) -> Array:
    """Return quantiles of the source's predictor, at levels that are evenly spaced normal scores.

    t: (cells,), the cells' normal scores.
    placed_by: the predictions of the source whose quantiles are taken.
    held_out: those from which its R-squared is taken.
    """
    n1 = source.sampling.effective_size
    row_weights = source.amounts.weight / source.sampling.total_weight

    # The distribution of the predictor
    values, position = np.unique(placed_by.predictor(t), return_inverse=True)
    weights = np.bincount(position[placed_by.index[:, 0]], row_weights, len(values))
    values, weights = values[weights > 0], weights[weights > 0]
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    if sd <= 1e-12 * np.abs(values).max():  # a constant, of which no feature varies
        return np.array([mean, mean + 1 + abs(mean)])
    if len(values) <= FEW_PATTERNS:
        return values

    # A polynomial of degree j in the predictor explains about R^(2j) of one in the outcome. Those
    # that explain less than 1 / n1 would be weak instruments, so a weak signal gets few knots.
    predictor = (held_out.rows(held_out.predictor(t)) - mean) / sd
    both = np.c_[predictor, source.outcome.scores[source.outcome.codes]]
    r = correlations(moments(gram(both, row_weights))[1])[0, 1]
    degree = np.log(n1) / -np.log(np.clip(r**2, 1e-9, 1 - 1e-9))
    number = max(round(min(KNOTS * n1**0.25, 2 + degree)), 2)
    outer = special.ndtri(min(TAIL / np.sqrt(n1), 0.1))
    levels = special.ndtr(np.linspace(outer, -outer, number))

    # Nearly equal predictions count as one, and one on which rows pile up counts for one knot.
    spacing = KNOT_SPACING * sd
    rounded, position = np.unique(np.rint((values - mean) / spacing), return_inverse=True)
    weights = np.minimum(np.bincount(position, weights), 1 / number)
    knots = np.unique(weighted_quantiles(rounded, weights, levels))
    return np.asarray(mean + spacing * (knots if len(knots) > 1 else rounded[[0, -1]]))
