"""Missing covariates: dropping rows, leaving columns out, and `missing="keep"`.

Each sample has 1,000 rows. Bilirubin, lactate and PaO2 are missing in about 56%, 44% and 24% of the
patients. They are added to the 16 usual covariates, or left out. In the last five rows their
missing values are filled, and new ones are made in lactate. `check()` is at the 5% level, and its
rejections are false alarms in every row but the fourth.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import figures, options, show, study
from designs import FORMULAS, Population

from labelshift import labelshift

COMPLETE = FORMULAS["physionet2012"]
LABS = ["bilirubin", "lactate", "pao2"]  # measured more often in the very ill
WITH_LABS = " + ".join([COMPLETE, *LABS])
ESTIMATORS = {
    "left out": (COMPLETE, "drop"),
    '"drop"': (WITH_LABS, "drop"),
    '"keep"': (WITH_LABS, "keep"),
}
RATES = {"rejected": 0, "source differs": 0, "target differs": 0}  # each is the table's bias


@dataclass(frozen=True)
class Missing:
    """Draws of real rows under a tilt, whose laboratory values may be blanked anew."""

    population: Population
    at_random: float = 0.0  # the share of rows to blank, in place of the real missing values
    among_the_ill: float = 0.0  # the same, with a probability that grows with the outcome
    more_in_target: float = 0.0  # more missing lactate, which breaks the assumption

    def __call__(self, rng: np.random.Generator) -> tuple[Any, ...]:
        source, target, truth = self.population(rng)
        source, target = self._blanked(source, rng), self._blanked(target, rng)
        lactate = target["lactate"].mask(rng.random(len(target)) < self.more_in_target)
        return source, target.assign(lactate=lactate), {"mean": truth["mean"], **RATES}

    def _blanked(self, frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        if not (self.at_random or self.among_the_ill):
            return frame
        rows = self.population.rows
        probability = (
            self.at_random + self.among_the_ill * frame["sofa"] ** 2 / (rows["sofa"] ** 2).mean()
        )
        frame = frame.fillna(rows[LABS].median())
        return frame.assign(lactate=frame["lactate"].mask(rng.random(len(frame)) < probability))


def estimate(formula: str, missing: str, source: pd.DataFrame, target: pd.DataFrame) -> list[Any]:
    fit = labelshift(formula, source, target, missing=missing)
    differ = {
        f"{role} differs": any(
            f"of the {role}'s" in said and "They differ" in said for said in fit.warnings
        )
        for role in ("source", "target")
    }
    return [fit, {"rejected": fit.check().pvalue < 0.05, **differ}]


def lines(name: str, design: Missing, chosen: list[str], given: Any) -> list[dict[str, Any]]:
    estimators = {label: partial(estimate, *ESTIMATORS[label]) for label in chosen}
    tables = study(design, estimators, given).table()
    found = []
    for label in chosen:
        table = tables.xs(label, level="estimator")
        rates = table.bias
        found.append(
            {
                "Missing": name,
                "Their columns": label,
                **figures(table.loc["mean"]),
                "check() rejects": f"{rates['rejected']:.1%}",
                "Dropped rows differ: source, target": f"{rates['source differs']:.1%}, "
                f"{rates['target differs']:.1%}",
            }
        )
    return found


if __name__ == "__main__":
    given = options(__doc__, 400, ["real", "made"])
    if not (given.data and (given.data / "physionet2012.csv").exists()):
        raise SystemExit("Pass --data, with a folder that holds physionet2012.csv.")
    columns = COMPLETE.replace("~", "+").split(" + ")
    patients = pd.read_csv(given.data / "physionet2012.csv").dropna(subset=columns)
    population = Population(patients[columns + LABS], WITH_LABS, "sofa", classes=False)
    designs = {
        "real": {
            "as recorded": (Missing(population), list(ESTIMATORS)),
            "a fifth more in the target": (Missing(population, more_in_target=0.2), ['"keep"']),
        },
        "made": {
            "5%, at random": (Missing(population, at_random=0.05), ['"drop"']),
            "30%, at random": (Missing(population, at_random=0.3), ['"drop"', '"keep"']),
            "5%, among the ill": (Missing(population, among_the_ill=0.05), ['"drop"', '"keep"']),
        },
    }
    rows = [
        line
        for part in given.only
        for name, (design, chosen) in designs[part].items()
        for line in lines(name, design, chosen, given)
    ]
    show("PhysioNet's SOFA score under a tilt", rows)
