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
    """Return E*{rho Y | x} / E*{rho | x}, or the same for each class: Bayes' rule."""
    source = fit.problem.source
    features = fit.corrected_chances().times(_cell_outcomes(source))
    predictor = replace(Predictor.of(source), exact=True)
    parts = chunks(len(rows), len(source.cells), "Predicting")
    return np.concatenate([features(predictor.predict(rows[part])) for part in parts])


def ratio_at(fit: Weighting, points: Array, given: Any = None) -> Array:
    """Return rho at some outcomes: at the values that are `given`, or averaged over Z."""
    source, outcome = fit.problem.source, fit.problem.outcome
    if given is not None:
        chances = fit.corrected_chances()
        tilt = given_at(source, given) @ chances.tilt
        return np.interp(points, source.cells.points, chances.denominator * np.exp(tilt))
    if not source.given:
        return np.interp(points, outcome.support, fit.ratio)
    # One outcome may have a single row, at one conditioning level, so average within the cells.
    cell = np.unique(source.cells.members, return_inverse=True)[1]
    mass = np.bincount(cell, source.masses)
    at_cells = np.bincount(cell, source.masses * fit.ratio[outcome.codes]) / mass
    return np.interp(points, np.bincount(cell, source.masses * outcome.values) / mass, at_cells)


def given_at(source: FittedSource, given: Any) -> Array:
    """Return Z for one value of each variable after the bar."""
    sample, names = source, [column.name for column in source.encoding.given_columns]
    if not (sample.given and isinstance(given, Mapping) and set(given) == set(names)):
        raise LabelShiftError(
            f"given must map each variable after the formula's bar to a value: {shown(names)}, "
            f"not {shown(given)}."
        )
    row = sample.rows.frame.iloc[:1].copy()
    for name in names:
        row[name] = [given[name]]
    return np.asarray(sample.given(sample.encoding.encode(row, "given values").matrix)[0])


def _cell_outcomes(source: FittedSource) -> Array:
    outcome, points = source.outcome, source.cells.points
    if outcome.levels:
        return np.eye(len(points))
    low, high = np.where(outcome.bounded, outcome.support[[0, -1]], [-np.inf, np.inf])
    if outcome.support[0] >= 0:
        low = max(low, 0)
    return np.clip(points, low, high)[:, None]
