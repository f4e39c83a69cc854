"""Predictions of the outcome from the working model, corrected for the shift or not."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.estimator import Weighting
from .._core.source import FittedSource
from .._core.target import Predictor
from .._errors import LabelShiftError, shown
from .._formula.encoding import Rows
from .._progress import chunks
from .._types import Array


def corrected_predictions(fit: Weighting, rows: Rows) -> Array:
    """Return E*{rho Y | x} / E*{rho | x}: (rows, 1), or that of each class: (rows, classes)."""
    source, outcome = fit.problem.source, fit.problem.outcome
    if outcome.levels:
        at_cells = np.eye(len(source.cells))
    else:  # the outer cells must not pass a floor or a cap, nor go below zero if no outcome does
        low, high = np.where(outcome.bounded, outcome.support[[0, -1]], [-np.inf, np.inf])
        if outcome.support[0] >= 0:
            low = max(low, 0)
        at_cells = np.clip(source.cells.points, low, high)[:, None]
    features = fit.corrected_probabilities().times(at_cells)
    predictor = replace(Predictor.of(source), exact=True)
    parts = chunks(len(rows), len(source.cells), "Predicting")
    return np.concatenate([features(predictor.predict(rows[part])) for part in parts])


def ratio_at(fit: Weighting, points: Array, given: Any = None) -> Array:
    """Return rho at some outcomes: where Z has the values that are `given`, or averaged over Z."""
    source, outcome = fit.problem.source, fit.problem.outcome
    if given is not None:
        corrected = fit.corrected_probabilities()  # whose denominator is rho at the cells
        tilt = conditioning_at(source, given) @ corrected.tilt
        return np.interp(points, source.cells.points, corrected.denominator * np.exp(tilt))
    if not source.conditioning:
        return np.interp(points, outcome.support, fit.ratio)
    # One outcome may have a single row, at one conditioning level, so average within the cells.
    cell = np.unique(source.cells.members, return_inverse=True)[1]
    totals = np.bincount(cell, source.weights)
    ratio = np.bincount(cell, source.weights * fit.ratio[outcome.codes]) / totals
    return np.interp(points, np.bincount(cell, source.weights * outcome.values) / totals, ratio)


def conditioning_at(source: FittedSource, given: Any) -> Array:
    """Return Z for one value of each variable after the bar."""
    names = [column.name for column in source.encoding.conditioning_columns]
    if not (source.conditioning and isinstance(given, Mapping) and set(given) == set(names)):
        raise LabelShiftError(
            f"given must map each variable after the formula's bar to a value: {shown(names)}, "
            f"not {shown(given)}."
        )
    row = source.rows.frame.iloc[:1].copy()
    for name in names:
        row[name] = [given[name]]
    return np.asarray(source.conditioning(source.encoding.encode(row, "given values").matrix)[0])
