"""Class shares on real rows, beside four of QuaPy's quantifiers on the same draws.

Each sample has 1,000 rows, and the target's shares are drawn from Dirichlet(2). QuaPy's quantifiers
use logistic regression on standardised covariates.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import figures, number, options, show, study
from designs import Population, populations
from quapy.method.aggregative import EMQ, PACC, KDEyML
from sklearn.linear_model import LogisticRegression

from labelshift import labelshift

RIVALS = {
    "EMQ": EMQ,
    "EMQ with BCTS": partial(EMQ, calib="bcts", val_split=5, on_calib_error="backup"),
    "PACC": PACC,
    "KDEy": KDEyML,
}


def draw(population: Population, rng: np.random.Generator) -> tuple[Any, ...]:
    source, target, truth = population(rng)
    return source, target, {**truth, "rejected": 0}


def ours(formula: str, source: pd.DataFrame, target: pd.DataFrame) -> list[Any]:
    fit = labelshift(formula, source, target)
    return [fit, {"rejected": fit.check().pvalue < 0.05}]


def standardised(source: pd.DataFrame, target: pd.DataFrame, outcome: str) -> list[np.ndarray]:
    x = pd.get_dummies(pd.concat([source, target]).drop(columns=outcome), drop_first=True)
    x, n = x.to_numpy(dtype=float), len(source)
    return np.split((x - x[:n].mean(axis=0)) / x[:n].std(axis=0), [n])


def rival(name: str, outcome: str, source: pd.DataFrame, target: pd.DataFrame) -> pd.Series:
    x, x_target = standardised(source, target, outcome)
    codes, levels = pd.factorize(source[outcome], sort=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        quantifier = RIVALS[name](LogisticRegression(max_iter=1000)).fit(x, codes)
        return pd.Series(quantifier.predict(x_target), levels)


if __name__ == "__main__":
    given = options(__doc__, 500, list(RIVALS))
    errors, lines, details = {}, [], []
    for name, population in populations(given.data).items():
        if not population.classes:
            continue
        estimators = {"labelshift": partial(ours, population.formula)}
        estimators |= {key: partial(rival, key, population.outcome) for key in given.only}
        results = study(partial(draw, population), estimators, given)
        rows = results.results.query("term != 'rejected'")
        rows = rows.assign(error=(rows["estimate"] - rows["truth"]).abs())
        each = rows.pivot_table("error", "replicate", "estimator", sort=False)
        errors[name] = each.mean()
        lines.append(
            {"Data": name, **{k: f"{v.mean():.4f} ({v.sem():.4f})" for k, v in each.items()}}
        )
        table = results.table().xs("labelshift", level="estimator")
        shares = table.drop("rejected")
        details.append(
            {
                "Data": name,
                "Classes": len(shares),
                "MSE": number(shares.mse.mean()),
                "Largest bias": f"{shares.bias.abs().max():.4f}",
                "SE": number(shares.se.mean()),
                "Mean SE": number(shares.mean_se.mean()),
                "Coverage": f"{shares.coverage.mean():.3f}",
                "In the worst class": figures(shares.loc[shares.coverage.idxmin()])["Coverage"],
                "Width": number(shares.width.mean()),
                "Warned": f"{shares.warned.max():.0%}",
                "False alarms": f"{table.bias['rejected']:.1%}",
            }
        )
    overall = np.exp(np.log(pd.DataFrame(errors)).mean(axis=1))
    lines.append({"Data": "**geometric mean**", **overall.map("{:.4f}".format)})
    show("Mean absolute error of the shares", lines)
    show("Intervals for the shares", details)
