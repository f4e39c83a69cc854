"""Other estimands, learners as working models, the size of two tests, and predictions.

In the non-linear design the covariates are a noisy point on a circle whose angle is the outcome.
Label shift holds in every row of the table of rejections. The predictions have a fifth of the
replicates, and are compared with the same working model, uncorrected.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import figures, number, options, show, study
from designs import SIMULATED, Design, Population, populations
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from labelshift import Tilt, check_labelled, datasets, labelshift

FORMULA = "y ~ x1 + x2 + x3"
TRUTH = {
    **{"mean": 1, "variance": 1, "Intercept": 0.4, "x1": -0.2, "x2": 0.2, "x3": 0.4},
    **{y: stats.norm.cdf(y, 1) for y in (0, 1, 2)},
    "`0.75` - `0.25`": 2 * stats.norm.ppf(0.75),
}
LEARNERS = {
    "default GLM": "auto",
    "random forest": RandomForestRegressor(30, min_samples_leaf=10, max_samples=0.5),
    "boosted trees": HistGradientBoostingRegressor(learning_rate=0.2, max_iter=30, max_depth=3),
}


def moments(frame: pd.DataFrame, theta: np.ndarray) -> np.ndarray:
    centred = frame["y"].to_numpy() - theta[0]
    return np.column_stack([centred, centred**2 - theta[1]])


def everything(source: pd.DataFrame, target: pd.DataFrame, **settings: Any) -> list[Any]:
    fit = labelshift(FORMULA, source, target, **settings)
    spread = fit.quantile([0.25, 0.75]).contrast("`0.75` - `0.25`")
    own = fit.estimate(moments, [0, 1], ["mean", "variance"])
    return [own, fit.regress(FORMULA), fit.cdf([0, 1, 2]), spread]


def equations(given: Any) -> None:
    solvers = {
        "default": everything,
        "Landweber, wrong rho": partial(everything, solver="landweber", rho=Tilt(1.2)),
    }
    table = study(partial(datasets.paper_design, 3000), solvers, given, truth=TRUTH).table()
    names = {0: "P(Y <= 0)", 1: "P(Y <= 1)", 2: "P(Y <= 2)", "`0.75` - `0.25`": "IQR"}
    rows = [
        {"Estimand": names.get(term, term), "Solver": solver, **figures(row)}
        for (term, solver), row in table.iterrows()
    ]
    show("Estimands on the paper's design, n = 3,000", rows)


def folded(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The outcome is an angle, and the covariates a noisy point on a circle."""
    return np.c_[np.sin(2 * y), np.cos(2 * y), 0.3 * y] + rng.normal(0, 0.5, (len(y), 3))


def learners(given: Any) -> None:
    designs = {
        "paper": lambda rng: (*datasets.paper_design(3000, rng), TRUTH),
        "non-linear": Design(stats.norm(0.5), 1500, 1500, folded),
    }
    models = {name: partial(labelshift, FORMULA, cond_model=m) for name, m in LEARNERS.items()}
    rows = [
        {"Design": name, "Working model": model, **figures(row), "Warned": f"{row.warned:.0%}"}
        for name, design in designs.items()
        for model, row in study(design, models, given).table().loc["mean"].iterrows()
    ]
    show("The mean with learners, n = 3,000", rows)


def rejections(formula: str, source: pd.DataFrame, target: pd.DataFrame) -> dict[str, bool]:
    shift = labelshift(formula, source, target).shift_test()
    labelled = check_labelled(formula, source, target)
    return {"shift": shift.pvalue < 0.05, "labelled": labelled.pvalue < 0.05}


def unshifted(population: Population, rng: np.random.Generator) -> tuple[Any, ...]:
    return tuple(population.rows.sample(1000, replace=True, random_state=rng) for _ in range(2))


def tests(given: Any) -> None:
    wide = SIMULATED["wide"].covariates
    designs: dict[str, Any] = {
        "no shift": SIMULATED["no shift"],
        "no shift, 50 covariates": Design(stats.norm(), 400, 400, wide),
        "no shift, 60 target rows": Design(stats.norm(), 2000, 60),
        "mean moved by 0.25": Design(stats.norm(0.25), 500, 500),
        "narrow": SIMULATED["narrow"],
    }
    cases = {name: (lambda rng, d=d: d(rng)[:2], d.formula) for name, d in designs.items()}
    for name, population in populations(given.data).items():
        cases[f"{name}, no shift"] = partial(unshifted, population), population.formula
    rows = []
    for name, (generate, formula) in cases.items():
        estimators = {"tests": partial(rejections, formula)}
        rates = study(generate, estimators, given, truth={"shift": 0, "labelled": 0}).table().bias
        rates = rates.droplevel("estimator").map("{:.1%}".format)
        rows.append(
            {"Design": name, "shift_test()": rates["shift"], "check_labelled": rates["labelled"]}
        )
    show("Rejections at the 5% level", rows)


def losses(population: Population, source: pd.DataFrame, target: pd.DataFrame) -> dict[str, float]:
    """Compare with the same working model's predictions for the source's own population."""
    fit = labelshift(population.formula, source, target)
    fits = {"corrected": fit, "plain": fit.update(target=source)}
    found = {}
    for name, each in fits.items():
        predicted, y = each.predict(target), target[population.outcome]
        if population.classes:
            y = pd.get_dummies(y).reindex(columns=predicted.columns, fill_value=False)
        found[name] = float(np.sum((predicted.to_numpy() - y.to_numpy()) ** 2) / len(y))
    return {**found, "better": found["corrected"] < found["plain"]}


def predictions(given: Any) -> None:
    rows, zero = [], dict.fromkeys(["corrected", "plain", "better"], 0)
    for name, population in populations(given.data).items():
        estimators = {"predict": partial(losses, population)}
        means = study(lambda rng, p=population: p(rng)[:2], estimators, given, truth=zero).table()
        means = means.bias.droplevel("estimator")
        rows.append(
            {
                "Data": name,
                "Loss": "Brier score" if population.classes else "squared error",
                "Uncorrected": number(means["plain"]),
                "predict()": number(means["corrected"]),
                "Better in": f"{means['better']:.0%}",
            }
        )
    show("Predictions on the shifted target", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (equations, learners, tests, predictions)}
    given = options(__doc__, 500, list(parts))
    replicates = given.replicates
    for name in given.only:
        given.replicates = max(replicates // 5, 1) if name == "predictions" else replicates
        parts[name](given)
