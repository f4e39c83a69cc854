"""Warnings from both sides: how often each one fires, and the coverage with it and without.

An *analysis* is a fit with its quartiles, or with its shares, and its coverage is the mean over
those. Silent misses are those of the worst of them. The designs are those of
[the accuracy study](accuracy.md). None of them breaks label shift, so every rejection of it here is
a false alarm. In the last table, 50 rows of each of a judge's verdicts are labelled.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import options, show
from designs import HARD, SHIFTS, SIMULATED, Design, Paper, Population, SteppedNormal, populations
from identification import class_designs, class_draw, number_designs
from joblib import Parallel, delayed
from scipy import stats
from splits import TUNING, splits

from labelshift import Sample, labelshift

QUARTILES = (0.25, 0.5, 0.75)
WORDS = {  # by which each warning is known
    "Label shift is contradicted": "contradict label shift",
    "Not identified": "not identified",
    "The covariates say little": "say little about",
    "Weakly identified": "weakly identified",
    "Outside the source's range": "the source's range in",
    "Small effective size": "effective sample size",
    "Long tail": "long tail",
    "Not converged": "did not converge",
    "Not balanced": "No smooth density ratio",
    "A cut-off or trough": "cut-off",
    "At the source's extreme": "most extreme",
}


def analysis(design: Callable[..., Any], drift: bool, seed: Any) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    source, target, truth = design(np.random.default_rng(seed))
    fit = labelshift(getattr(design, "formula", "y ~ ."), source, target, drift=drift)
    levels = [term for term in truth if term in QUARTILES and "mean" in truth]
    parts = [fit, fit.quantile(levels)] if levels else [fit]
    limits = pd.concat([part.confint() for part in parts])
    covered = [low <= truth[term] <= high for term, (low, high) in limits.iterrows()]
    said = " ".join(parts[-1].warnings)
    return {
        "covered": np.mean(covered),
        "each": np.array(covered),
        "width": (fit.confint()["upper"] - fit.confint()["lower"]).mean(),
        "r_squared": fit.check().diagnostics["r_squared"],
        "Any": bool(said),
        **{name: words in said for name, words in WORDS.items()},
    }


def runs(design: Any, given: Any, drift: bool = False) -> pd.DataFrame:
    seeds = np.random.SeedSequence(given.seed).spawn(given.replicates)
    return pd.DataFrame(Parallel(given.jobs)(delayed(analysis)(design, drift, s) for s in seeds))


def coverage(rows: pd.DataFrame) -> str:
    return f"{rows['covered'].mean():.3f}" if len(rows) else ""


def silent(rows: pd.DataFrame) -> str:
    """Return the share of intervals that miss with no warning, for the worst term."""
    return f"{(~np.stack(rows['each']) & ~rows[['Any']].to_numpy()).mean(axis=0).max():.1%}"


def line(name: str, rows: pd.DataFrame) -> dict[str, str]:
    rates = rows[list(WORDS)].mean().sort_values(ascending=False)
    return {
        "Design": name,
        "R-squared": f"{rows['r_squared'].mean():.2f}",
        "Warned": f"{rows['Any'].mean():.0%}",
        "Coverage if so": coverage(rows[rows["Any"]]),
        "If not": coverage(rows[~rows["Any"]]),
        "Silent misses": silent(rows),
        "Commonest": "; ".join(f"{k.lower()} {v:.0%}" for k, v in rates[:2].items() if v >= 0.03),
    }


def numeric_designs(given: Any) -> dict[str, Any]:
    real = populations(given.data)
    real |= {
        split.name: Population(split.rows, split.formula, split.outcome, False)
        for split in splits(TUNING, given.data)
        if split.outcome in ("api00", "saps1", "age", "Age")
    }
    designs = {"paper, n = 1000": Paper(1000), **SIMULATED, **HARD}
    for name, population in real.items():
        shifts = [] if population.classes else SHIFTS
        designs |= {f"{name}, {shift}": replace(population, shift=shift) for shift in shifts}
    designs = {name: replace(design, quantiles=QUARTILES) for name, design in designs.items()}
    return designs | {name: each for name, each in real.items() if each.classes}


def rates(given: Any) -> None:
    found = {name: runs(design, given) for name, design in numeric_designs(given).items()}
    show("Warnings by design", [line(name, rows) for name, rows in found.items()])
    rows = pd.concat(found.values(), ignore_index=True)
    alone = rows[list(WORDS)].sum(axis=1) == 1
    lines = [
        {
            "Warning": name,
            "Fires": f"{rows[name].mean():.1%}",
            "Coverage with it": coverage(rows[rows[name]]),
            "Without": coverage(rows[~rows[name]]),
            "Fires alone": f"{(rows[name] & alone).mean():.1%}",
            "Coverage then": coverage(rows[rows[name] & alone]),
        }
        for name in WORDS
    ]
    show("Each warning, over all those designs", lines)


def weak(given: Any) -> None:
    shares = [0.4, 0.1, 0.25, 0.25], [0.05, 0.45, 0.25, 0.25]
    lines = []
    for s in 0.2, 0.4, 0.7:
        centres = [[0, 0, 0, 0], [s, 0, 0, 0], [0, 2, 0, 0], [0, 0, 2, 0]]
        designs = {"four classes, two alike": partial(class_draw, centres, *shares, rows=700)}
        designs["two classes"] = class_designs(s)["one covariate"]
        designs["three classes, two alike"] = class_designs(s)["look-alike classes"]
        designs["a number"] = number_designs(s)["one, and nine of noise"]
        for name, design in designs.items():
            cells = {"Design": name, "Signal": f"{s:g}"}
            for drift, title in (False, "Default"), (True, "With drift"):
                rows = runs(design, given, drift)
                figures = silent(rows), f"{rows['Any'].mean():.0%}", f"{rows['width'].median():.2f}"
                cells[f"{title}: silent misses, warned, width"] = ", ".join(figures)
            lines.append(cells)
    show("Weak signal and look-alike classes", lines)


def steps(given: Any) -> None:
    lines = []
    for factor, q in (2, 0.5), (4, 0.5), (0.5, 0.75), (3, 0.25):
        edge = stats.norm.ppf(q * factor / (1 - q + q * factor))  # where the target's quantile is
        cells = {"Step": f"{factor:g} times", "At the quantile": f"{q:g}"}
        for n in 300, 2500, 25_000:
            rows = runs(Design(SteppedNormal(edge, factor), n, n, quantiles=(q,)), given)
            missed = ~np.stack(rows["each"])[:, 1]
            figures = 1 - missed.mean(), (missed & ~rows["Any"]).mean(), rows["Any"].mean()
            cells[f"{n:,} rows"] = "{:.2f}, {:.0%}, {:.0%}".format(*figures)
        lines.append(cells)
    show("A step in rho at the quantile: coverage, silent misses, warned", lines)


def judged(rng: np.random.Generator, rows: int, share: float, sensitivity: float) -> pd.DataFrame:
    y = rng.random(rows) < share
    return pd.DataFrame({"y": 1 * y, "v": 1 * (rng.random(rows) < np.where(y, sensitivity, 0.03))})


def by_verdict(share: float, sensitivity: float, seed: Any) -> dict[str, tuple[bool, float]]:
    """Label 50 rows of each of a judge's verdicts, as a pilot or as the source."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    target, other = (judged(rng, 5000, share, sensitivity) for _ in range(2))
    source, found = judged(rng, 400, 0.3, sensitivity), {}
    drawn = [
        pd.concat(
            part.sample(50, random_state=rng).assign(w=len(part) / 50)
            for _, part in rows.groupby("v")
        )
        for rows in (target, other)
    ]
    for name, strata in ("strata", "v"), ("weights alone", None):
        pilot, labelled = (Sample(rows, weights="w", strata=strata) for rows in drawn)
        fits = {
            f"Pilot, {name}": labelshift("y ~ v", source, target, pilot=pilot),
            f"Source, {name}": labelshift("y ~ v", labelled, target),
        }
        for title, fit in fits.items():
            low, high = fit.confint().iloc[0]
            found[title] = low <= share <= high, high - low
    return found


def rare(given: Any) -> None:
    lines, seeds = [], np.random.SeedSequence(given.seed).spawn(given.replicates)
    for share, sensitivity in (0.05, 0.6), (0.1, 0.6), (0.2, 0.9):
        rows = pd.DataFrame(
            Parallel(given.jobs)(delayed(by_verdict)(share, sensitivity, s) for s in seeds)
        )
        cells = {name: "{:.3f}, {:.3f}".format(*np.mean(list(rows[name]), 0)) for name in rows}
        lines.append({"Share": share, "Sensitivity": sensitivity, **cells})
    show("Labels drawn by a judge's verdict: coverage, width", lines)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rates, weak, steps, rare)}
    given = options(__doc__, 200, list(parts))
    for name in given.only:
        parts[name](given)
