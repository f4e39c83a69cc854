"""Conditioning variables: the target is drawn by the outcome and by them together.

Each sample has 1,500 rows. The target is drawn with probabilities that depend on the outcome, the
conditioning variables and their product. The columns "Against" are ratios of RMSE. Separate fits
cut a continuous variable into three or four bands, and are combined by the target's shares. A
*needless* variable has no bearing on anything. The real rows are conditioned on sex and age, on sex
and latitude, and on temperature.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import number, options, show, study
from drift import each, lines, tidy, with_truth
from splits import TUNING, Split, read, splits

from labelshift import LabelShiftError, labelshift

ROWS = 1500
# What each natural split may condition on: variables that plausibly cause the other covariates.
GIVEN = {
    "heart_disease: disease": "age",
    "physionet2012: saps1": "age",
    "physionet2012: hospital_death": "age",
    "lingcod: age": "sex",
}


@dataclass(frozen=True)
class Conditioned:
    """Rows of a population, drawn into the target with chances that depend on y and z."""

    rows: pd.DataFrame
    covariates: str  # the formula up to the bar
    given: str
    probability: np.ndarray
    cells: pd.Series  # the levels that separate fits would use
    size: int = ROWS

    @property
    def outcome(self) -> str:
        return self.covariates.split()[0].removeprefix("C(").removesuffix(")")

    def __call__(self, rng: np.random.Generator) -> Any:
        rows, probability = (
            self.rows.assign(cell=self.cells),
            self.probability / self.probability.sum(),
        )
        y, truth = rows[self.outcome], {"rejected": 0}
        if self.covariates.startswith("C("):
            truth |= pd.Series(probability, y).groupby(level=0).sum().to_dict()
        source = rows.iloc[rng.integers(len(rows), size=self.size)]
        target = rows.iloc[rng.choice(len(rows), self.size, p=probability)]
        return source, target, {**truth, "mean": probability @ y}


def rank(values: pd.Series) -> np.ndarray:
    return values.rank(pct=True).to_numpy() - 0.5


def simulated(levels: int, classes: bool, needless: bool = False) -> Conditioned:
    """With no number of levels, z is continuous. It acts on y and x, unless it is needless."""
    rng, n = np.random.default_rng(0), 400_000
    z = rng.integers(levels, size=n) if levels else rng.uniform(-1.7, 1.7, n)
    effects = [
        rng.normal(size=levels)[z] if levels else f(z)
        for f in (np.sin, np.positive, np.tanh, np.cos)
    ]
    on_y, on_x, on_share, on_slope = (effect * (not needless) for effect in effects)
    y = rng.normal(0.3 * on_y)
    y = (y > 0.3).astype(int) if classes else y
    signal = y * (1.5 if classes else 1)
    rows = pd.DataFrame(
        {"y": y, "z": z, "x1": rng.normal(signal + on_x), "x2": rng.normal(0.5 * signal)}
    )
    rows["x3"] = rng.normal(0.5 * on_x - 0.5 * signal)
    probability = np.exp(0.5 * on_share + (0.6 + 0.3 * on_slope) * signal)
    cells = rows["z"] if levels else pd.qcut(rows["z"], 4, labels=False)
    return Conditioned(rows, "y ~ x1 + x2 + x3", "C(z)" if levels else "z", probability, cells)


def real(folder: Any) -> dict[str, Conditioned]:
    found = {}
    if (rows := read("nhanes_2009_2012", folder)) is not None:
        rows = rows.query("Age >= 20").dropna(
            subset=["BMI", "Height", "Weight", "BPSysAve", "DirectChol"]
        )
        female = 1.0 * (rows["Gender"] == "female").to_numpy()
        age = rank(rows["Age"])
        y = rank(rows["BMI"])
        probability = np.exp(1.2 * female + 2 * age + y * (1 + female + age))
        cells = rows["Gender"] + pd.qcut(rows["Age"], 3, labels=False).astype(str)
        found["NHANES"] = Conditioned(
            rows, "BMI ~ np.log(Weight) + BPSysAve + DirectChol", "Gender + Age", probability, cells
        )
    if (rows := read("lingcod", folder)) is not None:
        rows = rows.query("sex in ['F', 'M']").dropna(
            subset=["age", "length", "weight", "latitude"]
        )
        female = 1.0 * (rows["sex"] == "F").to_numpy()
        north = rank(rows["latitude"])
        y = rank(rows["age"])
        probability = np.exp(1.2 * female + 2 * north + y * (1 + female + north))
        cells = rows["sex"] + pd.qcut(rows["latitude"], 3, labels=False).astype(str)
        found["lingcod"] = Conditioned(
            rows, "age ~ np.log(length) + np.log(weight)", "sex + latitude", probability, cells
        )
    if (rows := read("insects_wingbeat", folder)) is not None:
        warm, y = rank(rows["temperature"]), rank(rows["species"])
        cells = pd.qcut(rows["temperature"], 4, labels=False, duplicates="drop")
        probability = np.exp(3 * warm + y * (1.5 + 2 * warm))
        found["insects"] = Conditioned(
            rows, "C(species) ~ bs(wbf, df=5)", "temperature", probability, cells
        )
    return found


def with_check(formula: str, source: pd.DataFrame, target: pd.DataFrame) -> list[Any]:
    fit = labelshift(formula, source, target)
    return [fit, {"rejected": fit.check().pvalue < 0.05}]


def separately(formula: str, source: pd.DataFrame, target: pd.DataFrame) -> pd.Series:
    """Fit each cell that can be fitted apart, and combine them by the target's shares."""
    total, rows = pd.Series(dtype=float), 0
    for cell, own in target.groupby("cell"):
        try:
            estimates = labelshift(formula, source[source["cell"] == cell], own).params
        except LabelShiftError:
            continue
        total, rows = total.add(estimates * len(own), fill_value=0), rows + len(own)
    return total / rows


def line(name: str, design: Conditioned, given: Any) -> dict[str, str]:
    estimators = {
        "given": partial(with_check, f"{design.covariates} | {design.given}"),
        "plain": partial(labelshift, design.covariates),
        "separate": partial(separately, design.covariates),
    }
    table = study(design, estimators, given).table()
    figures = table.drop("rejected").groupby("estimator").mean()
    rmse = np.sqrt(figures["mse"])
    return {
        "Design": name,
        "RMSE": number(rmse["given"]),
        "Against separate fits": f"{rmse['given'] / rmse['separate']:.2f}",
        "Against no conditioning": f"{rmse['given'] / rmse['plain']:.2f}",
        "Coverage": f"{figures['coverage']['given']:.3f}",
        "Coverage with no conditioning": f"{figures['coverage']['plain']:.3f}",
        "Warned": f"{figures['warned']['given']:.0%}",
        "False alarms": f"{table['bias']['rejected'].item():.1%}",
    }


def simulations(given: Any) -> None:
    kinds = {
        "6 levels": (6, False),
        "30 levels": (30, False),
        "continuous": (0, False),
        "6 needless": (6, True),
    }
    found = [
        line(
            f"{name}, {'two classes' if classes else 'a number'}",
            simulated(levels, classes, needless),
            given,
        )
        for name, (levels, needless) in kinds.items()
        for classes in (False, True)
    ]
    show("Simulated conditioning variables", found)


def populations(given: Any) -> None:
    if designs := real(given.data):
        show(
            "Real rows, with conditioning variables",
            [line(name, design, given) for name, design in designs.items()],
        )


def conditioned(split: Split, _: Any) -> pd.DataFrame:
    found, name = [], GIVEN[split.name]
    for group in split.groups:
        source, target = split.natural(group)
        plain = labelshift(split.formula, source, target)
        fits = {"no conditioning": plain, "conditioning": plain.update(f". ~ . - {name} | {name}")}
        fits |= {f"{key}, with drift": fit.update(drift=True) for key, fit in fits.items()}
        parts = [tidy(key, fit) for key, fit in fits.items()]
        found.append(with_truth(parts, target[split.outcome], source[split.outcome].std()))
    return pd.concat(found)


def natural(given: Any) -> None:
    if chosen := [split for split in splits(TUNING, given.data) if split.name in GIVEN]:
        show(
            "Natural targets, conditioning on age or sex",
            lines(each(conditioned, chosen, given), ["estimator"]),
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulations, populations, natural)}
    given = options(__doc__, 200, list(parts))
    for name in given.only:
        parts[name](given)
