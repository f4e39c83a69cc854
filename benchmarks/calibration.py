"""Calibration: do the default intervals cover, on designs that were drawn at random?

Each line has 25 designs with 40 replicates of each, all under exact label shift.
`random_designs.py` defines them. Develop on `--seed 0`, and keep the default seed for the report.

- The shift goes up or down by 0.1 to 0.6 standard deviations, in the mean, the spread or the zeros.
- A number has one to three covariates. They are linear, concave, thinned counts or multiplicative,
  with an R-squared from .3 to .9.
- There are two to five classes, with shares from 0.2% up. They have a score for each class, or one
  binary test.
- Real rows are drawn with a real group's share of the rows, as a smooth function of the outcome.
- Each sample has 200 to 20,000 rows. The named designs have 500 + 500 rows, or 600 + 600 if they
  are U-shaped. The large ones have 20,000 target rows, and 10,000 + 10,000.

An interval is *too low* if the truth is above it. The three baselines use the least-squares
prediction: its mean in the target, a one-parameter exponential tilt that matches that mean, and the
inverse of its regression on the outcome. RMSEs and their ratios are geometric means over designs.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from common import options, show
from formulaic import model_matrix
from random_designs import NAMED, OUTCOMES, class_design, numeric_design, real_design
from scipy import optimize, special
from splits import TUNING, splits
from threadpoolctl import threadpool_limits

from labelshift import LabelShiftError, labelshift

DESIGNS = 25  # of each family and direction
DIRECTIONS = {"up": 1, "down": -1}
BASELINES = ["imputation", "exponential tilt", "linear calibration"]


def baselines(formula: str, source: pd.DataFrame, target: pd.DataFrame) -> dict[str, float]:
    """Return three simple estimates of the mean, all from the least-squares prediction."""
    y = source[formula.split()[0]].to_numpy(float)
    if formula.endswith("."):
        x1, x0 = (np.c_[np.ones(len(rows)), rows.drop(columns="y")] for rows in (source, target))
    else:
        x1 = model_matrix(formula.split("~")[1], source)
        x1, x0 = x1.to_numpy(float), x1.model_spec.get_model_matrix(target).to_numpy(float)
    coefficients = np.linalg.lstsq(x1, y, rcond=None)[0]
    predicted, imputed = x1 @ coefficients, np.mean(x0 @ coefficients)

    def weights(tilt: float) -> np.ndarray:
        return special.softmax(tilt * y / y.std())

    tilt = optimize.minimize_scalar(
        lambda tilt: (weights(tilt) @ predicted - imputed) ** 2, bracket=(-0.1, 0.1)
    ).x
    slope, intercept = np.polyfit(y, predicted, 1)
    estimates = imputed, weights(tilt) @ y, (imputed - intercept) / slope
    return dict(zip(BASELINES, estimates, strict=True))


def replicates_of(design: Any, replicates: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return a row for each replicate and estimate. An analysis is a fit with its quartiles."""
    rows = []
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        for _ in range(replicates):
            source, target, truth = design(rng)
            try:
                tables = [labelshift(design.formula, source, target)]
            except LabelShiftError:
                rows.append({"term": "refused"})
                continue
            if design.quantiles:
                tables.append(tables[0].quantile(design.quantiles))
            said = [text for table in tables for text in table.warnings]
            facts = {"warned": bool(said), "not converged": any("converge" in t for t in said)}
            if "mean" in truth:
                simple = baselines(design.formula, source, target)
                facts |= {name: value - truth["mean"] for name, value in simple.items()}
            for table in tables:
                limits = table.confint().to_numpy()
                for (term, value), (lower, upper) in zip(table.params.items(), limits, strict=True):
                    rows.append(
                        {
                            "term": str(term),
                            "main": table is tables[0],
                            "error": value - truth[term],
                            "too low": upper < truth[term],
                            "too high": lower > truth[term],
                            "width": upper - lower,
                            **facts,
                        }
                    )
    return pd.DataFrame(rows)


def one_design(draw: Callable[..., Any], replicates: int, key: list[int]) -> pd.DataFrame:
    """Draw a design, and sum its replicates up in a row for each estimate."""
    rng = np.random.default_rng(key)
    rows = replicates_of(draw(rng), replicates, rng)
    refused, rows = np.mean(rows["term"] == "refused"), rows[rows["term"] != "refused"]
    rows = rows.astype({name: float for name in rows if name != "term"})
    rows["silent"] = (rows["too low"] + rows["too high"]) * (1 - rows["warned"])
    squared = [name for name in ["error", *BASELINES] if name in rows]
    by_term = rows.groupby("term")
    table = by_term.mean().assign(sd=by_term["error"].std(), width=by_term["width"].median())
    table["bias"], table["intervals"], table["refused"] = table["error"], by_term.size(), refused
    table[squared] = np.sqrt((rows[squared] ** 2).groupby(rows["term"]).mean())
    return table.rename(columns={"error": "rmse"})


def lines(name: str, table: pd.DataFrame) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a family's line on its means or shares, and that on its other figures."""
    main, quartiles = table[table["main"] == 1], table[table["main"] == 0]
    covered = 1 - quartiles["too low"] - quartiles["too high"]
    first = {
        "Design": name,
        "Intervals": f"{main['intervals'].sum():,}",
        "Coverage": f"{1 - main['too low'].mean() - main['too high'].mean():.3f}",
        "Too low": f"{main['too low'].mean():.1%}",
        "Too high": f"{main['too high'].mean():.1%}",
        "Bias / SD": f"{(main['bias'] / main['sd']).mean():+.2f}",
        "Width / 3.92 RMSE": f"{(main['width'] / 3.92 / main['rmse']).mean():.2f}",
        "Warned": f"{main['warned'].mean():.1%}",
        "Silent misses": f"{main['silent'].mean():.1%}",
        "Not converged": f"{main['not converged'].mean():.1%}",
        "Refused": f"{main['refused'].mean():.1%}",
    }
    second = {"Design": name, "RMSE": f"{geometric_mean(main['rmse']):.4g}"}
    for baseline in BASELINES:
        ratios = main["rmse"] / main.get(baseline, np.nan)
        second[f"Over {baseline}'s"] = f"{geometric_mean(ratios):.2f}"
    second["Quartiles' coverage"] = ", ".join(f"{c:.3f}" for c in covered.groupby("term").mean())
    second["Their width"] = f"{quartiles['width'].mean():.4g}"
    return first, second


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def families(part: str, folder: Any) -> dict[str, Callable[..., Any]]:
    """Return a function for each line of the table, which draws a design."""
    if part == "named":
        return {name: partial(lambda design, _: design, each) for name, each in NAMED.items()}
    draws = {
        "numbers": {name: partial(numeric_design, name) for name in OUTCOMES},
        "classes": {name: partial(class_design, name) for name in ("scores", "one binary test")},
        "real": {"real groups": partial(real_design, splits(TUNING, folder))},
    }[part]
    return {
        f"{name}, {word}": partial(draw, sign)
        for name, draw in draws.items()
        for word, sign in DIRECTIONS.items()
    }


if __name__ == "__main__":
    parts = ["numbers", "classes", "real", "named"]
    given = options(__doc__, 40, parts, seed=1)
    for part in given.only:
        designs, replicates = DESIGNS, given.replicates
        if part == "named":
            designs, replicates = 2, DESIGNS * given.replicates // 2
        found = {}
        for number, (name, draw) in enumerate(families(part, given.data).items()):
            keys = ([given.seed, parts.index(part), number, each] for each in range(designs))
            work = (joblib.delayed(one_design)(draw, replicates, key) for key in keys)
            found[name] = pd.concat(joblib.Parallel(given.jobs)(work))
        if part != "named":
            found["**all**"] = pd.concat(found.values())
        first, second = zip(*(lines(name, table) for name, table in found.items()), strict=True)
        show(f"Means and shares: {part}", list(first))
        if part != "classes":
            show(f"Baselines and quartiles: {part}", list(second))
