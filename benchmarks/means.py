"""The means of terms: a tail share, the share of each age, and a classifier's accuracy.

Each sample has 1,000 rows. The oldest and the youngest ages are merged, so that every source has
every age. The classifier is a fixed cut-off on one measurement.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import figures, number, options, show, study
from designs import SHIFTS, SHIPPED, Design
from scipy import stats

from labelshift import datasets, labelshift

FORMULA = "y ~ x1 + x2 + x3"
SIZE = 1000


def resampled(rows: pd.DataFrame, probability: Any, truth: Any, rng: np.random.Generator) -> Any:
    source = rows.iloc[rng.integers(len(rows), size=SIZE)]
    return source, rows.iloc[rng.choice(len(rows), SIZE, p=probability)], truth


def lines(table: pd.DataFrame) -> list[dict[str, str]]:
    return [
        {"Term": term, "Estimator": name, **figures(row), "Warned": f"{row.warned:.0%}"}
        for (term, name), row in table.iterrows()
    ]


def tail(given: Any) -> None:
    law = stats.norm(0.5)
    design = Design(law, SIZE, SIZE)
    truth = {f"I(y > {cut})": law.sf(cut) for cut in (1.5, 2.5)}
    many = design.sample(law, 10**6, np.random.default_rng(given.seed))
    truth["I(y > x3)"] = np.mean(many["y"] > many["x3"])
    estimators = {"default": lambda *samples: labelshift(FORMULA, *samples).mean(list(truth))}
    table = study(lambda rng: (*design(rng)[:2], truth), estimators, given).table()
    show("Tail shares", lines(table))


def by_age(formula: str, as_classes: bool, source: pd.DataFrame, target: pd.DataFrame) -> Any:
    if as_classes:
        return labelshift(f"C(age) ~ {formula}", source, target)
    table = labelshift(f"age ~ {formula}", source, target).mean("C(age)").tidy()
    return table.assign(term=np.unique(source["age"]))


def ages(given: Any) -> None:
    """The oldest and the youngest are merged, so that every source has every age."""
    shells = datasets.load("abalone")
    covariates = SHIPPED["abalone"].split("~")[1]
    cases = {"abalone": (shells.assign(age=shells["rings"].clip(4, 18)), covariates)}
    if given.data and (given.data / "lingcod.csv").exists():
        fish = pd.read_csv(given.data / "lingcod.csv").dropna(subset=["age", "length", "sex"])
        fish = fish[fish["sex"].isin(["F", "M"])]
        cases["lingcod"] = fish.assign(age=fish["age"].clip(1, 9)), "np.log(length) + sex"
    rows = []
    for name, (frame, formula) in cases.items():
        probability = SHIFTS["tilt"]((frame["age"].rank() - 0.5) / len(frame))
        probability = probability / probability.sum()
        truth = probability.groupby(frame["age"]).sum().to_dict()
        estimators = {
            'mean("C(age)")': partial(by_age, formula, False),
            "ages as classes": partial(by_age, formula, True),
        }
        table = study(partial(resampled, frame, probability, truth), estimators, given).table()
        rows += [
            {
                "Data": name,
                "Estimator": estimator,
                "Ages": len(part),
                "Root mean MSE": number(np.sqrt(part.mse.mean())),
                "Mean coverage": f"{part.coverage.mean():.3f}",
                "Least coverage": f"{part.coverage.min():.3f}",
                "Mean width": number(part.width.mean()),
            }
            for estimator, part in table.groupby("estimator", sort=False)
        ]
    show("The share of each age, under a tilt", rows)


def accuracy_and_precision(source: pd.DataFrame, target: pd.DataFrame, **settings: Any) -> Any:
    pilot = target[: settings.pop("pilot")] if "pilot" in settings else None
    formula = SHIPPED["breast_cancer"].replace("diagnosis", "y")
    fit = labelshift(formula, source, target, pilot=pilot, **settings)
    return [fit.mean("I(y == predicted)"), fit.mean("y", where="predicted == 1")]


def classifier(given: Any) -> None:
    """A fixed rule on one measurement, in a target with a tenth of the rarer class."""
    rows = datasets.load("breast_cancer")
    rarer = rows["diagnosis"] == rows["diagnosis"].value_counts().idxmin()
    rows = rows.assign(y=1 * rarer, predicted=1 * (rows["mean_radius"] > 15))
    probability = np.where(rarer, 0.1 / rarer.sum(), 0.9 / (~rarer).sum())
    truth = {
        "I(y == predicted)": probability @ (rows["y"] == rows["predicted"]),
        "y": np.average(rows["y"], weights=probability * rows["predicted"]),
    }
    estimators = {
        "default": accuracy_and_precision,
        "drift": partial(accuracy_and_precision, drift=True),
        "pilot of 150": partial(accuracy_and_precision, pilot=150),
    }
    table = study(partial(resampled, rows, probability, truth), estimators, given).table()
    names = {"I(y == predicted)": "accuracy", "y": "precision"}
    show("A classifier of breast cancer", lines(table.rename(index=names)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tail, ages, classifier)}
    given = options(__doc__, 500, list(parts))
    for name in given.only:
        parts[name](given)
