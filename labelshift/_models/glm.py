"""Generalised linear working models, fitted through statsmodels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize
from statsmodels.genmod import families as sm

from .._errors import LabelShiftError, count, shown
from .._inputs.design import Rows
from .._inputs.outcome import Outcome
from .._inputs.source import Source
from .._sampling.sums import quantiles
from .._types import Array
from . import named
from .families import FAMILIES
from .index import IndexModel, index_grid
from .linear import CLUSTER_FOLDS, Whitener, harmless_changes, turn
from .quiet import fit_glm
from .training import Training


@dataclass(frozen=True)
class LinearIndex:
    intercept: Array
    slopes: Array

    def __call__(self, rows: Rows) -> Array:
        return self.of(rows.matrix)[:, None]

    def of(self, matrix: Array) -> Array:
        return np.asarray(matrix @ self.slopes + self.intercept)


@dataclass(frozen=True)
class Distribution:
    """The outcome's distribution given the linear predictor."""

    family: str
    link: Any
    dispersion: float
    limits: tuple[float, float] = (-np.inf, np.inf)  # where the link gives a valid mean

    def __call__(self, index: Array) -> Any:
        mean = self.link.inverse(np.clip(index, *self.limits))
        return FAMILIES[self.family].distribution(mean, self.dispersion)


@dataclass(frozen=True)
class Glm(IndexModel):
    family: Any
    used: Array  # the source's lines that it was fitted on
    added: float  # to the outcome

    def fitted_model(self, source: Source) -> Any:
        y = _response(source.outcome, self.on_scores, self.added)
        return named.glm(source, self.used, y, self.family)


def _response(outcome: Outcome, on_scores: bool, added: float) -> Array:
    return outcome.scores[outcome.codes] if on_scores else outcome.values + added


def fit_scores(training: Training) -> Glm:
    """Fit the default for a numeric outcome: a Gaussian model of its normal scores."""
    return _fit("Gaussian GLM of normal scores", "gaussian", sm.Gaussian(), training, True)


def fit_family(name: str, family: Any, training: Training, notes: list[str]) -> Glm:
    """Fit the named family; `family` is the user's statsmodels family, if any."""
    outcome = training.outcome
    known, y = FAMILIES[name], outcome.values
    outside = ~known.allows(y)
    if outside.any():
        raise LabelShiftError(
            f"A {known.label} working model needs outcomes that are {known.support}, but "
            f"{outcome.name} of the source is {shown(y[outside][0])} and the like in "
            f"{count(outside.sum())}. Use cond_model='auto' or another family."
        )
    label, added = f"{known.label} GLM", 0.0
    if name == "gamma" and y.min() == 0:
        added = outcome.support[1] / 1000  # the paper's 0.001 for counts, in any units
        label += f" of y + {added:.3g}"
    usual = known.statsmodels(link=known.link(), **({"alpha": 1.0} if name == "negbin" else {}))
    if family is not None and type(family.link) is not known.link:
        link = type(family.link).__name__
        try:
            return _fit(f"{label}, {link} link", name, family, training, False, added)
        except LabelShiftError:
            notes.append(
                f"The {label} with the {link} link gave invalid means, so the "
                f"{known.link.__name__} link was used. Pass cond_model={name!r} to ask for it."
            )
            family = None
    return _fit(label, name, family or usual, training, False, added)


def _fit(
    label: str, name: str, family: Any, training: Training, on_scores: bool, added: float = 0.0
) -> Glm:
    y = _response(training.outcome, on_scores, added)
    matrix, used = training.matrix, training.capped_lines(np.zeros(len(y), dtype=int))
    weights, rows = training.weights[used], training.masses.rows[used]
    whiten = Whitener.of(matrix[used], weights)
    design = whiten(matrix[used])
    if name == "gaussian" and type(family.link) is sm.links.Identity:
        coefficients, dispersion = _least_squares(y[used], design, weights)
    else:
        coefficients, dispersion, family = _iterate(label, name, family, y[used], design, weights)
    index = LinearIndex(*whiten.on_columns(coefficients))
    fitted = index.of(matrix)

    mean = family.link.inverse(fitted[used])
    information = weights * family.weights(mean)
    residuals = (y[used] - mean) * family.link.deriv(mean)
    harmless = harmless_changes(coefficients, design, matrix[used][:, training.given])
    held_out = fitted.copy()
    if training.clustered:
        fold = training.cluster_folds(CLUSTER_FOLDS)
        turns = _turns_by_fold(design, information, residuals, harmless, fold[used], fold.max() + 1)
        intercepts, slopes = whiten.on_columns(turns)
        held_out -= np.take_along_axis(matrix @ slopes + intercepts, fold[:, None], 1)[:, 0]
    else:
        turns = _turns_by_row(design, information, residuals, harmless, rows)
        typical = quantiles(fitted[used], weights, np.array(0.5))
        held_out[used] = np.where(np.isnan(turns), typical, fitted[used] - turns)

    limits = (-np.inf, np.inf)
    if type(family.link) is sm.links.Log:
        limits = (fitted[used].min() - 5, fitted[used].max() + 5)
    elif name != "gaussian" or type(family.link) is not sm.links.Identity:
        limits = (fitted[used].min(), fitted[used].max())
    if name == "negbin":
        label += f", dispersion {dispersion:.3g}"
    distribution = Distribution(name, family.link, dispersion, limits)
    grid = index_grid(fitted[used], weights)
    return Glm(
        label, True, index, distribution, on_scores, fitted, held_out, grid, family, used, added
    )


def _least_squares(y: Array, design: Array, weights: Array) -> tuple[Array, float]:
    """Return the coefficients and the residual variance."""
    from statsmodels.regression.linear_model import WLS

    result = WLS(y, design, weights).fit()  # whitened columns give it nothing to warn of
    variance = result.ssr / max(weights.sum() - design.shape[1], 1)
    return result.params, max(variance, 1e-12 * y.var())


def _iterate(
    label: str, name: str, family: Any, y: Array, design: Array, weights: Array
) -> tuple[Array, float, Any]:
    """Return the coefficients, the dispersion and the family, if the means are valid."""
    try:
        with np.errstate(all="ignore"):
            result = fit_glm(y, design, family, weights)
            if name == "negbin" and family.alpha == 1:  # statsmodels' default, not an estimate
                family = sm.NegativeBinomial(family.link, alpha=_dispersion(y, result.mu, weights))
                result = fit_glm(y, design, family, weights, start=result.params)
            scale = result.pearson_chi2 / (weights.sum() - design.shape[1])
            dispersion = family.alpha if name == "negbin" else max(scale, 1e-200)
            valid = np.isfinite(result.mu) & ((result.mu > 0) | (name == "gaussian"))
            if valid.all() and np.isfinite(dispersion):
                return result.params, dispersion, family
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise LabelShiftError(
        f"The {label} could not be fitted to the source: its means are not valid. "
        "Use cond_model='auto', or rein in extreme covariates with a logarithm."
    )


def _dispersion(y: Array, mean: Array, weights: Array) -> float:
    """Return the negative binomial's maximum-likelihood dispersion at the given means."""

    def loss(log_alpha: float) -> float:
        return -float(
            sm.NegativeBinomial(alpha=np.exp(log_alpha)).loglike(y, mean, freq_weights=weights)
        )

    return float(np.exp(optimize.minimize_scalar(loss, bounds=(-9, 6), method="bounded").x))


def _turns_by_row(
    design: Array, information: Array, residuals: Array, harmless: Array, rows: Array
) -> Array:
    """Return how far each row turned its own index. For least squares this is exact.

    The only row of its level, of which the rest know nothing, gets NaN.
    """

    def leverage(columns: Array) -> Array:
        inverse = np.linalg.pinv((columns.T * information) @ columns)
        return np.asarray(information / rows * np.einsum("ij,ij->i", columns @ inverse, columns))

    whole = leverage(design)
    turning = whole - leverage(design @ harmless)
    return np.asarray(residuals * turning / np.where(whole > 1 - 1e-6, np.nan, 1 - whole))


def _turns_by_fold(
    design: Array, information: Array, residuals: Array, harmless: Array, fold: Array, folds: int
) -> Array:
    """Return how far each fold of clusters turned the coefficients, a column for each."""
    weighted = design * information[:, None]
    parts = [fold == k for k in range(folds)]
    own = [weighted[part].T @ design[part] for part in parts]
    scores = [residuals[part] @ weighted[part] for part in parts]
    whole = np.sum(own, axis=0)
    return np.column_stack([turn(whole, *each, harmless) for each in zip(own, scores, strict=True)])
