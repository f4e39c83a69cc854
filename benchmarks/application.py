"""The paper's application on resampled real rows, and `check()` on natural splits.

The recipe is the paper's gamma ratio, with a gamma GLM or a kernel on three components, on one
tilted draw of 1,000 + 1,000 rows. In the natural splits, one group is the target and the rest are
the source. Only PhysioNet's sets a and b are a split that should pass.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import options, show
from designs import FORMULAS, SHIFTS, SHIPPED, populations
from scipy import stats

from labelshift import DensityRatio, Kernel, LabelShiftError, Landweber, datasets, labelshift

LEVELS = [0.1, 0.25, 0.5, 0.75, 0.9]
SPLITS = {
    "abalone": ["sex"],
    "randhie": ["site"],
    "physionet2012": ["icu_type", "set"],
    "heart_disease": ["hospital"],
    "wine_quality": ["color"],
    "parkinsons_updrs": ["sex"],
}


def recipe(given: Any) -> None:
    """A gamma ratio, with a gamma GLM or a kernel on three components."""
    found = populations(given.data)
    name = "physionet2012" if "physionet2012" in found else "abalone"
    population, rng = found[name], np.random.default_rng(given.seed)
    source, target, _ = population(rng)
    n1, everyone = len(source), population.rows[population.outcome]
    probability = SHIFTS["tilt"]((everyone.rank() - 0.5) / len(everyone))
    truth = [np.average(everyone, weights=probability)]
    truth += list(np.quantile(everyone, LEVELS, weights=probability, method="inverted_cdf"))

    y = source[population.outcome]
    shape, _, scale = stats.gamma.fit(y + 0.001, floc=0)
    rho = DensityRatio(stats.gamma(shape + 1, scale=scale), stats.gamma(shape, scale=scale), 0.001)
    solver = Landweber(interval=(0, y.max()), rule="equal", bandwidth=n1 ** (-1 / 3))
    kernel = Kernel(0.5 * n1 ** (-1 / 7), components=3)
    settings = {
        "shift-dependent": {"rho": rho, "method": "shift-dependent"},
        "doubly flexible": {"rho": rho, "cond_model": "gamma", "solver": solver},
        "singly flexible": {"rho": rho, "cond_model": kernel, "solver": solver},
        "all defaults": {},
    }
    headings = ["Mean", *(f"{q:.0%}" for q in LEVELS)]
    cells = [f"{value:.3g}" for value in truth]
    rows = [{"Estimator": "truth", **dict(zip(headings, cells, strict=True)), "Warnings": ""}]
    for label, each in settings.items():
        fit = labelshift(population.formula, source, target, **each)
        table = pd.concat([fit.tidy(), fit.quantile(LEVELS).tidy()])
        cells = [
            f"{r.estimate:.3g} [{r.conf_low:.3g}, {r.conf_high:.3g}]" for r in table.itertuples()
        ]
        columns = dict(zip(headings, cells, strict=True))
        rows.append({"Estimator": label, **columns, "Warnings": str(len(fit.warnings))})
    show(f"The paper's recipe on {name}", rows)


def splits(given: Any) -> None:
    """Each level of a grouping column in turn is the target, and the rest the source."""
    frames = {"abalone": datasets.load("abalone"), "randhie": datasets.load("randhie")}
    frames["randhie"] = frames["randhie"].query("year == 1")
    for path in sorted(given.data.glob("*.csv")) if given.data else []:
        frames[path.stem] = pd.read_csv(path)
    rows = []
    for name in [name for name in frames if name in SPLITS]:
        frame, formula = frames[name], (SHIPPED | FORMULAS)[name]
        formula = formula.replace("C(disease)", "disease")
        for column in SPLITS[name]:
            for level, target in frame.groupby(column):
                place = {"Data": name, "Target": f"{column} = {level}"}
                try:
                    fit = labelshift(formula, frame.drop(target.index), target)
                except LabelShiftError as error:
                    print(place, error)
                    continue
                truth = target[formula.split()[0]][fit.predict(target).notna()].mean()
                (low, high), check = fit.confint().iloc[0], fit.check()
                rows.append(
                    {
                        **place,
                        "Its own mean": f"{truth:.3g}",
                        "Estimate": f"{fit.params.iloc[0]:.3g} [{low:.3g}, {high:.3g}]",
                        "p": f"{check.pvalue:.2g}",
                        "Largest standardised mean difference": f"{check.diagnostics['gap']:.2f}",
                        "Warned": "yes" if fit.warnings else "no",
                    }
                )
    show("Natural splits", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recipe, splits)}
    given = options(__doc__, 1, list(parts))
    warnings.simplefilter("ignore")
    for name in given.only:
        parts[name](given)
