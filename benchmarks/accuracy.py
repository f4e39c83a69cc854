"""The default fit of a numeric outcome: error, coverage, warnings, and the test of label shift."""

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
