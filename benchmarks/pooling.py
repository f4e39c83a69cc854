"""Partial pooling: real years, queries and counties, and a published benchmark.

The source is the first third of a data set's years, or a random third of its other groups. Each
remaining group's rows are its population, from which its target and its labels are drawn with
replacement. Every fit has `drift=True`, and *apart* is `by` without pooling. Each data set counts
once, and figures are in the source's standard deviations. The last four columns are the coverage of
all differences, of the groups' average, of their trend, and of the one group that lies furthest
from the median. The last three have one interval a replicate, so their Monte Carlo error is about
.03.

The groups used for tuning are lingcod's years, the judges' queries and the schools' counties. The
others had no part in the choice of the model or its constants. The simulated drift had: it has 100
replicates of twelve groups, with 80 rows and six labels each.

Li and Ignatiadis label a fifth of each group, and take the mean of the rest as the truth; we use
eight draws. As others quote them, their figures for the three rows are 10.63, 6.29 and 1.03 for
PPI++, and 8.52, 3.29 and .89 for their own method, PAS.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import options, show
from joblib import Parallel, delayed
from splits import ASIDE, TUNING, Split, read, splits

from labelshift import Sample, labelshift

MANY = ("year", "query", "cname", "SDMVSTRA")  # the groupings that have many groups
LABELS = (0, 2, 5, 10, "40 in all")
PUBLISHED = {"pas_amazon": ["stars ~ base", "stars ~ tuned"], "pas_galaxy": ["spiral ~ predicted"]}


def scene(split: Split, rng: np.random.Generator) -> tuple[pd.DataFrame, Any]:
    """Return a third of the groups as the source, and the others, in the source's units of sd."""
    groups, y = np.array(split.groups), split.outcome
    groups = groups if split.group == "year" else rng.permutation(groups)
    first = split.rows[split.group].isin(groups[: max(len(groups) // 3, 1)])
    rows = split.rows.assign(**{y: split.rows[y] / split.rows[y][first].std()})
    if split.group != "year":  # their numbers are no order
        rows[split.group] = rows[split.group].astype(str)
    return rows[first], rows[~first].groupby(split.group)


def judged(estimates: Any, truth: Any) -> np.ndarray:
    """Return the error, the coverage, the width and the score of each row."""
    low, high = estimates.confint().to_numpy().T
    truth = np.asarray(truth)
    missed = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return np.array(
        [abs(estimates.params - truth), missed == 0, high - low, high - low + 40 * missed]
    )


def figures(groups: Any, truth: pd.Series) -> dict[str, float]:
    each, values, covariance = (
        judged(groups, truth),
        groups.params.to_numpy(),
        groups.cov_params().to_numpy(),
    )
    found = dict(
        zip(["Mean error", "Coverage", "Mean width", "Mean score"], each.mean(axis=1), strict=True)
    )
    size = len(truth)
    first, second = np.triu_indices(size, 1)
    contrasts = {
        "Differences": np.eye(size)[first] - np.eye(size)[second],
        "Average": np.full((1, size), 1 / size),
        "Trend": (np.arange(size) - (size - 1) / 2)[
            None
        ],  # over the keys' order, whatever it means
    }
    for name, rows in contrasts.items():
        errors = np.sqrt(np.einsum("ij,jk,ik->i", rows, covariance, rows))
        found[name] = np.mean(np.abs(rows @ (values - truth.to_numpy())) <= 1.96 * errors)
    return found | {"Most unusual": each[1, np.argmax(np.abs(truth - truth.median()))]}


def one_draw(split: Split, seed: Any) -> list[dict[str, Any]]:
    """Each group's rows are its population, from which its target and its labels are drawn."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    source, groups = scene(split, rng)
    truth, target = (
        groups[split.outcome].mean(),
        groups.sample(frac=1, replace=True, random_state=rng),
    )
    fit, lines = labelshift(split.formula, source, target, drift=True), []
    for labels in LABELS:
        pilot = None
        if labels == "40 in all":
            pilot = groups.obj.sample(40, replace=True, random_state=rng)
        elif labels:
            pilot = groups.sample(labels, replace=True, random_state=rng)
        if pilot is not None and len(pilot) < 10:  # a fit needs ten labels in all
            continue
        own = fit.update(pilot=pilot)
        for pool in [False] * (labels in (0, 10)) + [True]:
            names = {
                "Data": split.name,
                "Labels a group": labels,
                "Estimator": "pooled" if pool else "apart",
            }
            lines.append(names | figures(own.by(split.group, pool=pool), truth))
    return lines


def natural(given: Any, listed: Any, title: str) -> None:
    found = [s for s in splits(listed, given.data) if s.group in MANY and len(s.groups) > 3]
    seeds = np.random.SeedSequence(given.seed).spawn(given.replicates)
    draws = Parallel(given.jobs)(delayed(one_draw)(s, seed) for s in found for seed in seeds)
    rows = pd.DataFrame([line for draw in draws for line in draw])
    keys = ["Labels a group", "Estimator"]
    by_data = rows.groupby(["Data", *keys], sort=False).mean()
    for name, table in (
        (title, by_data.groupby(keys, sort=False).mean()),
        (f"{title}, by data set", by_data),
    ):
        show(name, table.map("{:.3f}".format).reset_index().to_dict("records"))


def tuning(given: Any) -> None:
    natural(given, TUNING, "Groups used for tuning")


def aside(given: Any) -> None:
    natural(given, ASIDE, "Groups set aside")


def one_hidden(shared: float, own: float, seed: Any) -> dict[str, float]:
    """Twelve groups of 80 rows and six labels. Each records the outcome with an offset."""
    warnings.simplefilter("ignore")
    rng, groups = np.random.default_rng(seed), np.arange(12).repeat(80)
    centres, offsets = 0.3 * rng.normal(size=12), shared * rng.normal() + own * rng.normal(size=12)
    source, target = (
        pd.DataFrame(np.outer(y, [-0.5, 0.5, 1]) + rng.normal(size=(len(y), 3)))
        .add_prefix("x")
        .assign(y=y)
        for y in (rng.normal(size=2000), rng.normal(centres[groups]))
    )
    target = target.assign(y=target["y"] + offsets[groups], g=groups)
    fit = labelshift("y ~ x0 + x1 + x2", source, target, pilot=target.groupby("g").head(6))
    return figures(fit.by("g", pool=True), pd.Series(centres + offsets))


def hidden(given: Any) -> None:
    lines, seeds = [], np.random.SeedSequence(given.seed).spawn(5 * given.replicates)
    for shared, own in (0, 0), (0, 0.2), (0, 0.45), (0.4, 0.05):
        draws = Parallel(given.jobs)(delayed(one_hidden)(shared, own, seed) for seed in seeds)
        found = pd.DataFrame(draws).mean().map("{:.3f}".format)
        lines.append({"Shared drift": shared, "Own drift": own, **found})
    show("A drift that no covariate shows", lines)


def one_split(rows: pd.DataFrame, formula: str, seed: Any) -> list[float]:
    """A fifth of each group is labelled, and is both source and pilot. The rest is the truth."""
    warnings.simplefilter("ignore")
    y, rows = formula.split()[0], rows.assign(group=rows["group"].astype(str))
    labelled = rows.groupby("group").sample(frac=0.2, random_state=np.random.default_rng(seed))
    rest = rows.drop(labelled.index)
    truth = rest.groupby("group")[y].mean()
    fit = labelshift(formula, labelled, Sample(rest, fpc=1), pilot=labelled, drift=True)
    alone = 1000 * np.mean((labelled.groupby("group")[y].mean() - truth) ** 2)
    error, covered, width, _ = judged(fit.by("group", pool=True), truth)
    return [alone, 1000 * np.mean(error**2), covered.mean(), width.mean()]


def published(given: Any) -> None:
    lines, seeds = [], np.random.SeedSequence(given.seed).spawn(min(given.replicates, 8))
    for name, formulas in PUBLISHED.items():
        rows = read(name, given.data)
        for formula in formulas if rows is not None else ():
            found = np.mean(
                Parallel(given.jobs)(delayed(one_split)(rows, formula, s) for s in seeds), axis=0
            )
            names = "Labels only: MSE", "Pooled: MSE", "Coverage", "Mean width"
            lines.append(
                {"Formula": f"`{formula}`"}
                | dict(zip(names, map("{:.3g}".format, found), strict=True))
            )
    show("Li and Ignatiadis's benchmark; MSE times 1,000", lines)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tuning, aside, hidden, published)}
    given = options(__doc__, 20, list(parts))
    for name in given.only:
        parts[name](given)
