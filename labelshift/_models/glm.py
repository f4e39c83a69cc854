"""Generalised linear working models, fitted through statsmodels.

`fit_scores` fits the default for a number, and `fit_family` one of the `FAMILIES`. Either gives an
`IndexModel`, in which X acts on Y through one number.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import optimize, stats
from statsmodels.genmod import families as sm

from .._errors import Doubt, LabelShiftError, count, shown
from .._formula.encoding import Rows
from .._formula.outcome import Outcome
from .._samples.source import Source
from .._sampling.sums import weighted_quantiles
from .._types import Array
from .base import Cells, Predictions
from .named import fit_glm, named_glm
from .training import CLUSTER_FOLDS, Training, Whitener, harmless_changes, turn

GRID_STEPS = 512


def fit_scores(training: Training) -> "Glm":
    """Fit the default for a numeric outcome: a Gaussian model of its normal scores."""
    return _fit("Gaussian GLM of normal scores", "gaussian", sm.Gaussian(), training, True)


def fit_family(name: str, family: Any, training: Training, doubts: list[Doubt]) -> "Glm":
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
            doubts.append(
                Doubt(
                    "link",
                    f"The {label} with the {link} link gave invalid means, so the "
                    f"{known.link.__name__} link was used.",
                    f"Pass cond_model={name!r} to ask for it.",
                )
            )
            family = None
    return _fit(label, name, family or usual, training, False, added)


def _fit(
    label: str, name: str, family: Any, training: Training, on_scores: bool, added: float = 0.0
) -> "Glm":
    y = _response(training.outcome, on_scores, added)
    matrix, used = training.matrix, training.capped_lines(np.zeros(len(y), dtype=int))
    weights, rows = training.weights[used], training.amounts.rows[used]
    whiten = Whitener.of(matrix[used], weights)
    regressors = whiten(matrix[used])
    if name == "gaussian" and type(family.link) is sm.links.Identity:
        coefficients, dispersion = _least_squares(y[used], regressors, weights)
    else:
        coefficients, dispersion, family = _iterate(
            label, name, family, y[used], regressors, weights
        )
    index = LinearIndex(*whiten.on_columns(coefficients))
    fitted = index.of(matrix)

    mean = family.link.inverse(fitted[used])
    information = weights * family.weights(mean)
    residuals = (y[used] - mean) * family.link.deriv(mean)
    harmless = harmless_changes(coefficients, regressors, matrix[used][:, training.conditioning])
    held_out = fitted.copy()
    if training.clustered:
        fold = training.cluster_folds(CLUSTER_FOLDS)
        turns = _turns_by_fold(
            regressors, information, residuals, harmless, fold[used], fold.max() + 1
        )
        intercepts, slopes = whiten.on_columns(turns)
        held_out -= np.take_along_axis(matrix @ slopes + intercepts, fold[:, None], 1)[:, 0]
    else:
        turns = _turns_by_row(regressors, information, residuals, harmless, rows)
        typical = weighted_quantiles(fitted[used], weights, np.array(0.5))
        held_out[used] = np.where(np.isnan(turns), typical, fitted[used] - turns)

    limits = (-np.inf, np.inf)
    if type(family.link) is sm.links.Log:
        limits = (fitted[used].min() - 5, fitted[used].max() + 5)
    elif name != "gaussian" or type(family.link) is not sm.links.Identity:
        limits = (fitted[used].min(), fitted[used].max())
    if name == "negbin":
        label += f", dispersion {dispersion:.3g}"
    distribution: Any = Distribution(name, family.link, dispersion, limits)
    if name == "gaussian" and training.outcome.categorical:
        distribution = LinearProbability(
            distribution, training.outcome.support, training.outcome.shares
        )
    grid = index_grid(fitted[used], weights)
    return Glm(
        label, True, index, distribution, on_scores, fitted, held_out, grid, family, used, added
    )


def _response(outcome: Outcome, on_scores: bool, added: float) -> Array:
    return outcome.scores[outcome.codes] if on_scores else outcome.values + added


def _least_squares(y: Array, regressors: Array, weights: Array) -> tuple[Array, float]:
    """Return the coefficients and the residual variance."""
    from statsmodels.regression.linear_model import WLS

    result = WLS(y, regressors, weights).fit()  # whitened columns give it nothing to warn of
    variance = result.ssr / max(weights.sum() - regressors.shape[1], 1)
    return result.params, max(variance, 1e-12 * y.var())


def _iterate(
    label: str, name: str, family: Any, y: Array, regressors: Array, weights: Array
) -> tuple[Array, float, Any]:
    """Return the coefficients, the dispersion and the family, if the means are valid."""
    try:
        with np.errstate(all="ignore"):
            result = fit_glm(y, regressors, family, weights)
            if name == "negbin" and family.alpha == 1:  # statsmodels' default, not an estimate
                family = sm.NegativeBinomial(family.link, alpha=_dispersion(y, result.mu, weights))
                result = fit_glm(y, regressors, family, weights, start=result.params)
            scale = result.pearson_chi2 / (weights.sum() - regressors.shape[1])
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


# How far a row, or a fold of clusters, pulled its own prediction


def _turns_by_row(
    regressors: Array, information: Array, residuals: Array, harmless: Array, rows: Array
) -> Array:
    """Return how far each row turned its own index. For least squares this is exact.

    The only row of its level, of which the rest know nothing, gets NaN.
    """

    def leverage(columns: Array) -> Array:
        inverse = np.linalg.pinv((columns.T * information) @ columns)
        return np.asarray(information / rows * np.einsum("ij,ij->i", columns @ inverse, columns))

    whole = leverage(regressors)
    turning = whole - leverage(regressors @ harmless)
    return np.asarray(residuals * turning / np.where(whole > 1 - 1e-6, np.nan, 1 - whole))


def _turns_by_fold(
    regressors: Array,
    information: Array,
    residuals: Array,
    harmless: Array,
    fold: Array,
    folds: int,
) -> Array:
    """Return how far each fold of clusters turned the coefficients, a column for each."""
    weighted = regressors * information[:, None]
    parts = [fold == k for k in range(folds)]
    own = [weighted[part].T @ regressors[part] for part in parts]
    scores = [residuals[part] @ weighted[part] for part in parts]
    whole = np.sum(own, axis=0)
    return np.column_stack([turn(whole, *each, harmless) for each in zip(own, scores, strict=True)])


# The fitted model


@dataclass(frozen=True)
class IndexModel:
    """A distribution for each value of the index.

    Rounding the index to a fine grid gives another working model, just as valid, whose
    probabilities fit in one small table however many rows there are.
    """

    label: str
    parametric: bool
    index: Callable[[Rows], Array]  # a column for each cross-fitted model
    distribution: Callable[[Array], Any]
    on_scores: bool  # the distribution is of the outcome's normal scores
    fitted: Array  # the index of the source rows
    held_out: Array
    grid: Array
    # The probabilities at the grid, for each set of cells.
    tables: dict[bytes, Array] = field(default_factory=dict, kw_only=True)

    def predict(self, cells: Cells, rows: Rows, exact: bool = False) -> Predictions:
        return self._look_up(cells, self.index(rows), exact)

    def predict_source(self, cells: Cells, held_out: bool, exact: bool = False) -> Predictions:
        return self._look_up(cells, (self.held_out if held_out else self.fitted)[:, None], exact)

    def _look_up(self, cells: Cells, index: Array, exact: bool) -> Predictions:
        def table(values: Array) -> Array:
            return cells.probabilities(self.distribution(values), self.on_scores)

        if exact:
            predictions = Predictions.per_row(*map(table, index.T))
            return replace(predictions, linear_predictor=index.T.ravel())
        steps = (index - self.grid[0]) / (self.grid[1] - self.grid[0])
        lines = np.rint(np.clip(steps, 0, GRID_STEPS)).astype(np.intp)
        if (key := cells.key) not in self.tables:
            self.tables[key] = table(self.grid)
        return Predictions(self.tables[key], lines, shared=True, linear_predictor=self.grid)


def index_grid(index: Array, weights: Array) -> Array:
    """Span the source's index with room on both sides, unmoved by a few wild rows."""
    low, high = weighted_quantiles(index, weights, np.array([0.001, 0.999]))
    rounding = 1e-9 * max(abs(low), abs(high), 1e-9)
    if not high - low > rounding:  # nearly all rows are alike, so the others are not wild
        low, high = index.min(), index.max()
    if not high - low > rounding:
        low, high = low - 1, high + 1
    room = (high - low) / np.pi  # irrational, so that evenly spaced values never lie on an edge
    return np.linspace(low - room, high + room, GRID_STEPS + 1)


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
class LinearProbability:
    """For an outcome with two values, the mean of a Gaussian model is a probability.

    Its normal tail would be none: that of a rare value rounds to zero in every row.
    """

    normal: Distribution
    values: Array
    shares: Array  # of the two values in the source

    def __call__(self, index: Array) -> Any:
        higher = (self.normal(index).mean() - self.values[0]) / np.ptp(self.values)
        higher = np.clip(higher, self.shares[1] / 1000, 1 - self.shares[0] / 1000)
        return stats.uniform(self.values.mean() - 1 + higher)  # with that much above the midpoint


@dataclass(frozen=True)
class Glm(IndexModel):
    family: Any
    used: Array  # the source's lines that it was fitted on
    added: float  # to the outcome

    def fitted_model(self, source: Source) -> Any:
        y = _response(source.outcome, self.on_scores, self.added)
        return named_glm(source, self.used, y, self.family)


# The families: which outcomes each takes, and its distribution given the mean


@dataclass(frozen=True)
class Family:
    label: str
    statsmodels: type
    link: type
    support: str  # in words, for messages
    allows: Callable[[Array], Array]
    distribution: Callable[[Array, float], Any]  # of the mean and the dispersion


def _counts(y: Array) -> Array:
    return (y >= 0) & (y == np.round(y))


def _gamma(mean: Array, dispersion: float) -> Any:
    return stats.gamma(1 / dispersion, scale=mean * dispersion)


def _negative_binomial(mean: Array, dispersion: float) -> Any:
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


FAMILIES = {
    "gaussian": Family(
        "Gaussian",
        sm.Gaussian,
        sm.links.Identity,
        "numbers",
        np.isfinite,
        lambda mean, dispersion: stats.norm(mean, np.sqrt(dispersion)),
    ),
    "gamma": Family("gamma", sm.Gamma, sm.links.Log, "zero or more", lambda y: y >= 0, _gamma),
    "poisson": Family(
        "Poisson", sm.Poisson, sm.links.Log, "counts", _counts, lambda mean, _: stats.poisson(mean)
    ),
    "negbin": Family(
        "negative binomial",
        sm.NegativeBinomial,
        sm.links.Log,
        "counts",
        _counts,
        _negative_binomial,
    ),
    "inverse_gaussian": Family(
        "inverse Gaussian",
        sm.InverseGaussian,
        sm.links.Log,
        "positive",
        lambda y: y > 0,
        lambda mean, dispersion: stats.invgauss(mean * dispersion, scale=1 / dispersion),
    ),
    "binomial": Family(
        "binomial",
        sm.Binomial,
        sm.links.Logit,
        "0 or 1",
        lambda y: (y == 0) | (y == 1),
        lambda mean, _: stats.bernoulli(np.minimum(mean, 1)),
    ),
}


def family_name(family: Any) -> str | None:
    """Return the name of a statsmodels family, if it is one of ours."""
    return next((name for name, f in FAMILIES.items() if isinstance(family, f.statsmodels)), None)
