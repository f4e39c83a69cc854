"""Consistency: does the bias fall as the samples grow, for both solvers and whatever the guess?

There are 400 replicates at 1,000 rows in all, 100 at 10,000 and 50 at 100,000. A coverage at the
two larger sizes is thus rough, with a Monte Carlo error of .02 to .03. The designs are the paper's,
and the calibration study's rising gamma and rising count. The flat guess is no shift, and the steep
one is a tilt with about 1.2 times the true slope. The kernel is too slow for 100,000 rows, so a
cross-fitted linear regression takes its place there.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import number, options, show, study
from designs import Paper
from random_designs import NAMED
from sklearn.linear_model import LinearRegression

from labelshift import Tilt, labelshift

SIZES = [1000, 10_000, 100_000]  # rows in all
KERNEL_ROWS = 10_000  # past these the kernel is slow, and a learner takes its place


def skewed(name: str, n: int) -> Any:
    return replace(NAMED[name], n1=n // 2, n0=n // 2, quantiles=(0.5,))


# Each design for a size, and a guess that is too steep. The true slopes are 1, 0.29 and 0.05.
DESIGNS = {
    "paper": (partial(Paper, quantiles=(0.5,)), Tilt(1.2)),
    "gamma": (partial(skewed, "rising gamma"), Tilt(0.35)),
    "count": (partial(skewed, "rising count"), Tilt(0.06)),
}


def fitted(formula: str, source: pd.DataFrame, target: pd.DataFrame, **settings: Any) -> list[Any]:
    """Fit with both solvers. The working model is fitted only once."""
    fit, rows = labelshift(formula, source, target, cond_model=settings["cond_model"]), []
    for guess, rho in ("flat", "uniform"), ("steep", settings["steep"]):
        for solver in "auto", "landweber":
            fit = fit.update(rho=rho, solver=solver)
            for term, table in ("mean", fit), ("median", fit.quantile(0.5)):
                (lower, upper), name = table.confint().iloc[0], f"{term} {solver} {guess}"
                rows.append([name, table.params.item(), table.bse.item(), lower, upper])
    return [pd.DataFrame(rows, columns=["term", "estimate", "std_error", "conf_low", "conf_high"])]


def draw(design: Any, rng: np.random.Generator) -> tuple[Any, ...]:
    source, target, truth = design(rng)
    return (
        source,
        target,
        {
            f"{term} {solver} {guess}": truth[key]
            for term, key in (("mean", "mean"), ("median", 0.5))
            for solver in ("auto", "landweber")
            for guess in ("flat", "steep")
        },
    )


def lines(name: str, n: int, given: Any) -> list[dict[str, str]]:
    design, steep = DESIGNS[name][0](n), DESIGNS[name][1]
    models = {"GLM": "gaussian" if name == "paper" else "auto"}
    models |= {"kernel": "kernel"} if n <= KERNEL_ROWS else {"learner": LinearRegression()}
    estimators = {
        label: partial(fitted, design.formula, cond_model=model, steep=steep)
        for label, model in models.items()
    }
    table = study(partial(draw, design), estimators, given).table()
    found = []
    for model in models:
        for solver, label in ("auto", "default"), ("landweber", "Landweber"):
            for guess in "flat", "steep":
                line = {"Solver": label, "Working model": model, "Guess": guess, "Rows": f"{n:,}"}
                for term in "mean", "median":
                    row = table.loc[(f"{term} {solver} {guess}", model)]
                    line[f"Bias of the {term}"] = f"{row.bias:.4f} ({row.bias_mc:.4f})"
                    line[f"RMSE of the {term}"] = number(np.sqrt(row.mse))
                    line[f"Coverage of the {term}"] = f"{row.coverage:.3f}"
                found.append(line)
    return found


if __name__ == "__main__":
    given = options(__doc__, 400, list(DESIGNS))
    replicates = given.replicates
    for name in given.only:
        rows = []
        for n, fewer in zip(SIZES, (1, 4, 8), strict=True):  # the bias is easier to see at large n
            given.replicates = max(replicates // fewer, 2)
            rows += lines(name, n, given)
        rows.sort(key=lambda row: (row["Solver"], row["Working model"] != "GLM", row["Guess"]))
        show(f"Bias against the sample size: {name}", rows)
