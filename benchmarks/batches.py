"""Finite populations: the target as a `Sample` with `fpc`.

Label shift is exact, and the source has 1,000 rows. *Signal* multiplies the slopes of the three
covariates on the outcome, so at 30 they all but reveal it. The second table has four samples of
California's schools, and compares with the formula of R's `svymean`.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import figures, options, show, study
from splits import read

from labelshift import Sample, labelshift

FORMULA = "y ~ x0 + x1 + x2"
QUARTILES = [0.25, 0.5, 0.75]
# A sample of the schools: the column of its weights, and the rest of its design.
SCHOOLS = {
    "pw_srs": {},
    "pw_strat": {"strata": "stype"},
    "pw_clus1": {"cluster": "dnum"},
    "pw_clus2": {"cluster": "dnum"},
}


def batch(classes: bool, signal: float, rows: int, rng: np.random.Generator) -> Any:
    """The source has 1,000 rows. The truth is the target rows' own."""
    frames = []
    for size, centre, share in (1000, 0, 0.5), (rows, 0.5, 0.2):
        y = 1.0 * (rng.random(size) < share) if classes else rng.normal(centre, 1, size)
        x = signal * (1 + classes) * np.outer(y, [-0.5, 0.5, 1]) + rng.normal(size=(size, 3))
        frames.append(pd.DataFrame(x).add_prefix("x").assign(y=y))
    quartiles = dict(zip(QUARTILES, np.quantile(y, QUARTILES, method="inverted_cdf"), strict=True))
    return *frames, {"mean": y.mean()} | ({} if classes else quartiles)


def census(source: pd.DataFrame, target: pd.DataFrame, fpc: Any = 1) -> Any:
    fit = labelshift(FORMULA, source, Sample(target, fpc=fpc))
    return fit if source["y"].nunique() == 2 else [fit, fit.quantile(QUARTILES)]


def own_rows(given: Any) -> None:
    lines = []
    for classes in False, True:
        for signal, rows in (1, 200), (1, 2000), (3, 200), (30, 200):
            estimators = {"own": census, "population": partial(census, fpc=None)}
            table = study(partial(batch, classes, signal, rows), estimators, given).table()
            own, other = (table.xs(name, level=1) for name in estimators)
            line = {
                "Outcome": "Two classes" if classes else "Number",
                "Signal": signal,
                "Rows": rows,
            }
            line |= {name: figures(own.loc["mean"])[name] for name in ("Coverage", "Width")}
            line["Width without `fpc`"] = figures(other.loc["mean"])["Width"]
            line["Least coverage of a quartile"] = (
                "" if classes else f"{own.coverage[QUARTILES].min():.3f}"
            )
            lines.append(line)
    show("The rows' own values, with fpc=1", lines)


def svymean_error(
    rows: pd.DataFrame, weights: str, strata: Any = None, cluster: Any = None
) -> float:
    """Return the standard error by the formula of R's svymean, for one stage of sampling."""
    w, y = rows[weights], rows["api00"]
    rows = rows.assign(e=w * (y - np.average(y, weights=w)) / w.sum(), all=0, row=rows.index)
    variance = 0.0
    for _, own in rows.groupby(strata or "all"):
        totals = own.groupby(cluster or "row")["e"].sum()
        variance += (1 - len(totals) / own["N"].iloc[0]) * len(totals) * totals.var()
    return variance**0.5


def schools(given: Any) -> None:
    everyone, lines = read("api_schools", given.data), []
    if everyone is None:
        return
    everyone = everyone.assign(x=everyone["api00"], N=len(everyone))
    for weights, design in SCHOOLS.items():
        if "strata" in design:
            everyone["N"] = everyone.groupby("stype")["x"].transform("size")
        if "cluster" in design:
            everyone["N"] = everyone["dnum"].nunique()
        rows = everyone.dropna(subset=weights)
        fit = labelshift(
            "api00 ~ x", everyone[["api00", "x"]], Sample(rows, weights=weights, fpc="N", **design)
        )
        mean, error = (
            np.average(rows["api00"], weights=rows[weights]),
            svymean_error(rows, weights, **design),
        )
        found = fit.params.item(), mean, fit.bse.item(), error, fit.bse.item() / error
        names = "Estimate", "Survey's", "SE", "Survey's SE", "Ratio"
        lines.append(
            {"Sample": weights} | dict(zip(names, map("{:.3f}".format, found), strict=True))
        )
    show("A covariate that reveals the outcome, with fpc", lines)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (own_rows, schools)}
    given = options(__doc__, 500, list(parts))
    for name in given.only:
        parts[name](given)
