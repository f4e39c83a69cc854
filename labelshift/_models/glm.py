"""Generalised linear working models, fitted through statsmodels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize
from statsmodels.genmod import families as sm
from statsmodels.regression.linear_model import OLS

from .._errors import LabelShiftError, count, shown
from .._inputs.design import Rows
from .._inputs.outcome import Outcome
from .._types import Array
from .families import FAMILIES
from .index import IndexModel, index_grid
from .irls import fit_glm
from .linear import Whitener, capped_rows, level_and_scale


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


def fit_scores(outcome: Outcome, matrix: Array, rng: np.random.Generator) -> IndexModel:
    """Fit the default for a numeric outcome: a Gaussian model of its normal scores."""
    scores = outcome.scores[outcome.codes]
    return _fit("Gaussian GLM of normal scores", "gaussian", sm.Gaussian(), scores, matrix, rng)


def fit_family(
    name: str,
    family: Any,
    outcome: Outcome,
    matrix: Array,
    rng: np.random.Generator,
    notes: list[str],
) -> IndexModel:
    """Fit the named family; `family` is the user's statsmodels family, if any."""
    known, y = FAMILIES[name], outcome.values
    outside = ~known.allows(y)
    if outside.any():
        raise LabelShiftError(
            f"A {known.label} working model needs outcomes that are {known.support}, but "
            f"{outcome.name} of the source is {shown(y[outside][0])} and the like in "
            f"{count(outside.sum())}. Use cond_model='auto' or another family."
        )
    label = f"{known.label} GLM"
    if name == "gamma" and y.min() == 0:
        offset = outcome.support[1] / 1000  # the paper's 0.001 for counts, in any units
        y, label = y + offset, f"{label} of y + {offset:.3g}"
    usual = known.statsmodels(link=known.link(), **({"alpha": 1.0} if name == "negbin" else {}))
    if family is not None and type(family.link) is not known.link:
        link = type(family.link).__name__
        try:
            return _fit(f"{label}, {link} link", name, family, y, matrix, rng, on_scores=False)
        except LabelShiftError:
            notes.append(
                f"The {label} with the {link} link gave invalid means, so the "
                f"{known.link.__name__} link was used. Pass cond_model={name!r} to ask for it."
            )
            family = None
    return _fit(label, name, family or usual, y, matrix, rng, on_scores=False)


def _fit(
    label: str,
    name: str,
    family: Any,
    y: Array,
    matrix: Array,
    rng: np.random.Generator,
    on_scores: bool = True,
) -> IndexModel:
    used = capped_rows(np.zeros(len(y), dtype=int), rng)
    whiten = Whitener.of(matrix[used])
    design, y = whiten(matrix[used]), y[used]
    if name == "gaussian" and type(family.link) is sm.links.Identity:
        result = OLS(y, design, hasconst=True).fit()
        coefficients, dispersion = result.params, max(result.scale, 1e-12 * y.var())
    else:
        coefficients, dispersion, family = _iterate(label, name, family, y, design)
    index = LinearIndex(*whiten.on_columns(coefficients))
    fitted = index.of(matrix)
    held_out = fitted.copy()
    held_out[used] = _leave_one_out(family, y, design, coefficients)

    limits = (-np.inf, np.inf)
    if type(family.link) is sm.links.Log:
        limits = (fitted[used].min() - 5, fitted[used].max() + 5)
    elif name != "gaussian" or type(family.link) is not sm.links.Identity:
        limits = (fitted[used].min(), fitted[used].max())
    if name == "negbin":
        label += f", dispersion {dispersion:.3g}"
    distribution = Distribution(name, family.link, dispersion, limits)
    grid = index_grid(fitted[used])
    return IndexModel(label, True, index, distribution, on_scores, fitted, held_out, grid)


def _iterate(
    label: str, name: str, family: Any, y: Array, design: Array
) -> tuple[Array, float, Any]:
    """Return the coefficients, the dispersion and the family, if the means are valid."""
    try:
        with np.errstate(all="ignore"):
            result = fit_glm(y, design, family)
            if name == "negbin" and family.alpha == 1:  # statsmodels' default, not an estimate
                family = sm.NegativeBinomial(family.link, alpha=_dispersion(y, result.mu))
                result = fit_glm(y, design, family, start=result.params)
            dispersion = family.alpha if name == "negbin" else max(result.scale, 1e-200)
            valid = np.isfinite(result.mu) & ((result.mu > 0) | (name == "gaussian"))
            if valid.all() and np.isfinite(dispersion):
                return result.params, dispersion, family
    except (ValueError, np.linalg.LinAlgError):
        pass
    raise LabelShiftError(
        f"The {label} could not be fitted to the source: its means are not valid. "
        "Use cond_model='auto', or rein in extreme covariates with a logarithm."
    )


def _dispersion(y: Array, mean: Array) -> float:
    """Return the negative binomial's maximum-likelihood dispersion at the given means."""

    def loss(log_alpha: float) -> float:
        return -float(sm.NegativeBinomial(alpha=np.exp(log_alpha)).loglike(y, mean))

    return float(np.exp(optimize.minimize_scalar(loss, bounds=(-9, 6), method="bounded").x))


def _leave_one_out(family: Any, y: Array, design: Array, coefficients: Array) -> Array:
    """Return each row's index, had it had no say in the direction of the slopes.

    This is one Newton step without the row, which is exact for least squares.
    """
    index = design @ coefficients
    mean = family.link.inverse(index)
    weights = family.weights(mean)

    def leverage(columns: Array) -> Array:
        inverse = np.linalg.pinv((columns.T * weights) @ columns)
        return np.asarray(weights * np.einsum("ij,ij->i", columns @ inverse, columns))

    whole, harmless = leverage(design), leverage(design @ level_and_scale(coefficients))
    residual = (y - mean) * family.link.deriv(mean)
    alone = whole > 1 - 1e-6  # the only row of its level, of which the rest know nothing
    change = residual * (whole - harmless) / np.where(alone, 1, 1 - whole)
    return np.where(alone, np.median(index), index - change)
