"""The paper's Tables and Figures 1 and 2, with our default solver added.

The last column holds the published MSE, bias, SE, mean estimated SE and coverage. The flexible rows
use Landweber's solver at its defaults, except the last. The box plots are the paper's Figures 1 and
2, drawn from these runs. Their whiskers reach the least and the largest estimate.

![Box plots of the estimates of the mean](../docs/figures/study-paper-mean.png)

![Box plots of the estimates of the median](../docs/figures/study-paper-median.png)
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import figures, options, show, study
from designs import WRONG_COVARIATES, Paper
from scipy import stats

from labelshift import Kernel, Tilt, labelshift

RIGHT_COVARIATES = "y ~ x1 + x2 + x3"

# MSE, bias, SE, mean estimated SE and coverage in Lee, Ma and Zhao, by term and n.
PUBLISHED = {
    ("mean", 500): """.0699 .1840 .1899 .2791 1.000 | .0173 -.0120 .1311 .1287 .943
        | .0162 -.0201 .1258 .1230 .941 | .0533 .0049 .2309 .2119 .899
        | .0153 -.0231 .1214 .1212 .941 | .0138 -.0221 .1155 .1169 .939
        | .0040 .0006 .0636 .0633 .943""",
    ("mean", 1000): """.0561 .1906 .1406 .2077 .999 | .0085 .0013 .0922 .0912 .955
        | .0081 -.0031 .0899 .0850 .952 | .0275 .0024 .1660 .1533 .927
        | .0075 -.0125 .0856 .0861 .958 | .0069 -.0094 .0824 .0827 .955
        | .0020 .0008 .0451 .0447 .945""",
    (0.5, 500): """.0695 .2025 .1687 .1547 .802 | .0368 -.0072 .1918 .1764 .940
        | .0211 .0024 .1453 .1390 .941 | .0178 .0011 .1336 .1286 .947
        | .0093 -.0033 .0964 .0950 .951 | .0071 -.0162 .0827 .0881 .956
        | .0064 -.0020 .0799 .0821 .946""",
    (0.5, 1000): """.0554 .2018 .1210 .1104 .560 | .0229 -.0013 .1515 .1444 .943
        | .0128 -.0023 .1130 .1124 .954 | .0091 .0005 .0955 .0915 .934
        | .0047 .0000 .0688 .0669 .954 | .0036 -.0098 .0594 .0625 .948
        | .0031 .0004 .0558 .0578 .959""",
}


def fitted(formula: str, source: pd.DataFrame, target: pd.DataFrame, **settings: Any) -> list[Any]:
    fit = labelshift(formula, source, target, **settings)
    return [fit, fit.quantile(0.5)]


def singly(source: pd.DataFrame, target: pd.DataFrame, rho: Tilt) -> list[Any]:
    kernel = Kernel(2.5 * len(source) ** (-1 / 7), standardize=False)
    settings = {"rho": rho, "cond_model": kernel, "method": "singly-flexible"}
    return fitted(RIGHT_COVARIATES, source, target, **settings)


def wald(term: Any, estimate: float, error: float) -> pd.DataFrame:
    limits = {"conf_low": estimate - 1.96 * error, "conf_high": estimate + 1.96 * error}
    return pd.DataFrame([{"term": term, "estimate": estimate, "std_error": error, **limits}])


def true_weights(source: pd.DataFrame, target: pd.DataFrame) -> list[Any]:
    """The paper leaves the true rho unscaled in the mean; the package always scales it."""
    terms = source["y"] * np.exp(source["y"] - 0.5)
    fit = labelshift(RIGHT_COVARIATES, source, target, rho=Tilt(1), method="shift-dependent")
    return [wald("mean", terms.mean(), terms.sem()), fit.quantile(0.5)]


def oracle(source: pd.DataFrame, target: pd.DataFrame) -> list[Any]:
    y = target["y"]
    density = stats.gaussian_kde(y)(y.median())[0]
    median = wald(0.5, y.median(), 0.5 / np.sqrt(len(y)) / density)
    return [wald("mean", y.mean(), y.sem()), median]


doubly = partial(fitted, cond_model="gaussian", method="doubly-flexible")
ESTIMATORS = {
    "shift-dependent, wrong rho": partial(
        fitted, RIGHT_COVARIATES, rho=Tilt(1.2), method="shift-dependent"
    ),
    "doubly flexible, both wrong": partial(doubly, WRONG_COVARIATES, rho=Tilt(1.2)),
    "singly flexible, wrong rho": partial(singly, rho=Tilt(1.2)),
    "shift-dependent, true rho": true_weights,
    "doubly flexible, both true": partial(doubly, RIGHT_COVARIATES, rho=Tilt(1)),
    "singly flexible, true rho": partial(singly, rho=Tilt(1)),
    "oracle": oracle,
    "doubly flexible, flat rho": partial(doubly, WRONG_COVARIATES, rho="uniform"),
    "singly flexible, default kernel": partial(
        fitted, RIGHT_COVARIATES, rho=Tilt(1.2), method="singly-flexible"
    ),
    "**all defaults**, wrong covariates": partial(fitted, WRONG_COVARIATES),
}


def box(estimates: pd.Series) -> str:
    """Return what a box plot needs: the least estimate, the three quartiles, and the largest."""
    return ", ".join(f"{value:.3f}" for value in estimates.quantile([0, 0.25, 0.5, 0.75, 1]))


if __name__ == "__main__":
    given = options(__doc__, 1000, ["500", "1000"])
    studies = {int(n): study(Paper(int(n)), ESTIMATORS, given) for n in given.only}
    tables = {n: each.table() for n, each in studies.items()}
    for (term, n), text in PUBLISHED.items():
        if n in tables:
            published = [", ".join(row.split()) for row in text.split("|")] + [""] * 3
            rows = [
                {"Estimator": name, **figures(row), "Warned": f"{row.warned:.0%}", "Paper": paper}
                for (name, row), paper in zip(
                    tables[n].loc[term].iterrows(), published, strict=True
                )
            ]
            show(f"The {'mean' if term == 'mean' else 'median'}, n = {n}", rows)
    boxes = {name: {"Estimator": name} for name in ESTIMATORS}
    for n, each in studies.items():
        grouped = each.results.groupby(["term", "estimator"], sort=False)
        for (term, name), estimates in grouped["estimate"]:
            boxes[name][f"{'Mean' if term == 'mean' else 'Median'}, n = {n}"] = box(estimates)
    show("The estimates' least value, quartiles and largest value", list(boxes.values()))
