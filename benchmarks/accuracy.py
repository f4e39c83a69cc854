"""A numeric outcome with all defaults: error, coverage, warnings, and the power of `check()`.

The hard designs and the real rows have half the replicates, and the power a fifth. The first six
figures are the mean's, and so is "Warned". The silent misses are those of the worst of the four
estimands. For the power, one covariate of the target is moved by 0.4 standard deviations.

Real rows are drawn with replacement, 1,000 for each sample. The target's are drawn with a
probability that depends on the outcome's rank u alone: exp(2u) for a tilt, exp(-8 (u - 0.4)^2) for
a hump, and three times as high above the median for a step.

In the simulated designs the source's outcome is N(0, 1), the target's is N(0.5, 1), and three
covariates have slopes of -0.5, 0.5 and 1 on it, with unit noise. These things set each one apart:

- **paper** (1,000 rows in all) is the paper's simulation, with its wrong working model.
- **no shift** and **narrow** (500 + 500): the target is N(0, 1), or has a standard deviation of .5.
- **two peaks** (1,000 + 1,000): the target has peaks at -1 and 1.
- **skewed** and **long tail** (1,000 + 1,000): gamma outcomes with non-linear covariates, and
  log-normal ones with a longer tail in the target.
- **weak** and **weak and humped** (1,000 + 1,000): two covariates with slopes of 0.3 or less. In
  the second, the target is N(-0.3, 0.5^2).
- **sharp** and **no signal** (500 + 500): one covariate all but reveals the outcome, or none says
  anything.
- **wide** (400 + 400): 50 covariates, of which 46 are noise.
- **score** (2,000 + 900): a count from 0 to 19, with 16 covariates.
- **small target** (2,000 + 60) and **small source** (60 + 1,000).
- **large** (5,000 + 5,000) and **far shift** (500 + 500): the target's mean is 1, or 2.
- **step** (1,000 + 1,000) and **step at the median** (25,000 + 25,000): outcomes above a cut-off
  are four times as likely in the target, or twice as likely.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import figures, number, options, show, study
from designs import HARD, QUANTILES, SHIFTS, SIMULATED, Paper, populations

from labelshift import labelshift

RATES = {"rejected": 0, "blamed": 0}  # against a truth of zero, a rate is the table's bias


def draw(design: Any, rng: np.random.Generator) -> tuple[Any, ...]:
    source, target, truth = design(rng)
    return source, target, {**truth, **RATES, "imputed": truth["mean"]}


def default(formula: str, source: pd.DataFrame, target: pd.DataFrame) -> list[Any]:
    fit = labelshift(formula, source, target)
    imputed = fit.compare().loc["regression imputation", "mean"]
    return [
        fit,
        fit.quantile(QUANTILES),
        {"rejected": fit.check().pvalue < 0.05, "imputed": imputed},
    ]


def moved(formula: str, name: str, source: pd.DataFrame, target: pd.DataFrame) -> dict[str, Any]:
    target = target.assign(**{name: target[name] + 0.4 * target[name].std()})
    check = labelshift(formula, source, target).check()
    return {"rejected": check.pvalue < 0.05, "blamed": check.table["z"].abs().idxmax() == name}


def line(name: str, design: Any, given: Any) -> dict[str, Any]:
    estimators = {"default": partial(default, design.formula)}
    results = study(partial(draw, design), estimators, given)
    table = results.table().xs("default", level="estimator")
    rows = results.results
    missed = (rows["truth"] < rows["conf_low"]) | (rows["truth"] > rows["conf_high"])
    silent = (missed & ~rows["warned"]).groupby(rows["term"], sort=False).mean()
    median = table.loc[0.5]
    return {
        "Design": name,
        **figures(table.loc["mean"]),
        "RMSE / imputation's": f"{np.sqrt(table.mse['mean'] / table.mse['imputed']):.2f}",
        "Median's MSE": f"{number(median.mse)} ({number(median.mse_mc, 1)})",
        "Coverage of 10%, 50%, 90%": ", ".join(f"{table.coverage[q]:.3f}" for q in QUANTILES),
        "Warned": f"{table.warned['mean']:.0%}",
        "Silent misses": f"{silent.max():.0%}",
        "False alarms": f"{table.bias['rejected']:.1%}",
    }


def power(name: str, design: Any, given: Any) -> dict[str, Any]:
    source = design(np.random.default_rng(0))[0]
    outcome = getattr(design, "outcome", "y")
    names = [c for c in source if c != outcome and pd.api.types.is_numeric_dtype(source[c])][:3]
    estimators = {column: partial(moved, design.formula, column) for column in names}
    table = study(lambda rng: design(rng)[:2], estimators, given, truth=RATES).table()
    return {
        "Design": name,
        "Moved, one at a time": ", ".join(names),
        "Power": ", ".join(f"{rate:.0%}" for rate in table.bias["rejected"]),
        "Has the largest z": ", ".join(f"{rate:.0%}" for rate in table.bias["blamed"]),
    }


if __name__ == "__main__":
    given = options(__doc__, 1000, ["simulated", "hard", "real", "power"])
    replicates = given.replicates
    simulated = {"paper, n = 1000": Paper(1000), **SIMULATED}
    real = populations(given.data)
    shifted = {
        f"{name}, {shift}": replace(population, shift=shift)
        for name, population in real.items()
        for shift in SHIFTS
        if not population.classes
    }
    for part, title, designs in (
        ("simulated", "Simulated designs", simulated),
        ("hard", "Hard designs", HARD),
        ("real", "Real rows", shifted),
    ):
        if part in given.only:
            given.replicates = replicates if part == "simulated" else max(replicates // 2, 1)
            show(title, [line(name, design, given) for name, design in designs.items()])
    if "power" in given.only:
        given.replicates = max(replicates // 5, 1)
        designs = {**simulated, **real}
        show("Power of check()", [power(name, design, given) for name, design in designs.items()])
