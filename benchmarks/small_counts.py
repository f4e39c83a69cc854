"""Rare events and small domains: one test, areas with few cases, and a few clusters.

The first table sums binomial probabilities, and so has no Monte Carlo error. An area has 150 rows,
and its test has a sensitivity of .85, estimated from 200 cases and 400 controls. The rare class has
about 3% of a group's rows. The random designs are the calibration study's, split into 4 to 20
groups of 30 to 500 rows. Widths are means.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import options, show
from joblib import Parallel, delayed
from random_designs import class_design, log_uniform
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from labelshift import Sample, labelshift

TEST = "ill ~ positive"


def tested(positives: int, rows: int) -> pd.DataFrame:
    return pd.DataFrame({"positive": np.arange(rows) < positives})


def exact_coverage(limits: np.ndarray, rows: int, rates: np.ndarray, truths: np.ndarray) -> Any:
    """Sum the binomial probabilities of the counts whose limits hold each truth."""
    probabilities = stats.binom.pmf(np.arange(len(limits))[:, None], rows, rates)
    return np.sum(probabilities * ((limits[:, :1] <= truths) & (truths <= limits[:, 1:])), axis=0)


def one_test(given: Any) -> None:
    rows, counts, lines = 300, np.arange(40), []
    rates = np.linspace(0.5, 8, 301) / rows
    wilson = np.column_stack(proportion_confint(counts, rows, method="wilson"))
    for sensitivity in 0.3, 0.5, 0.8, 1.0:
        source = Sample.from_accuracy(TEST, sensitivity=sensitivity, specificity=1)
        limits = np.array(
            [labelshift(TEST, source, tested(k, rows)).confint().iloc[0] for k in counts]
        )
        ours = exact_coverage(limits, rows, rates, rates / sensitivity)
        lines.append(
            {
                "Sensitivity": sensitivity,
                "Lowest coverage": f"{ours.min():.3f}",
                "Wilson's": f"{exact_coverage(wilson, rows, rates, rates).min():.3f}",
                "Mean coverage": f"{ours.mean():.3f}",
                "Upper limit with no positives": f"{limits[0, 1]:.4f}",
            }
        )
    show("One test of known accuracy, with 0.5 to 8 positives expected of 300", lines)


def judged(estimates: Any, truth: np.ndarray, name: str) -> pd.DataFrame:
    lower, upper = estimates.confint().to_numpy().T
    error = estimates.params.to_numpy() - truth
    covered = (lower - 1e-12 <= truth) & (truth <= upper + 1e-12)
    columns = {"Bias": error, "MSE": error**2, "Coverage": covered, "Width": upper - lower}
    return pd.DataFrame(columns).assign(Estimator=name, Warned=bool(estimates.warnings))


def quietly(draw: Callable[..., pd.DataFrame], seed: Any) -> pd.DataFrame:
    warnings.simplefilter("ignore")
    return draw(np.random.default_rng(seed))


def table(title: str, draws: dict[str, Callable[..., pd.DataFrame]], given: Any) -> None:
    lines, seeds = [], np.random.SeedSequence(given.seed).spawn(given.replicates)
    for name, draw in draws.items():
        rows = pd.concat(Parallel(given.jobs)(delayed(quietly)(draw, seed) for seed in seeds))
        for estimator, found in rows.groupby("Estimator", sort=False):
            figures = found.drop(columns="Estimator").mean().map("{:.3g}".format)
            lines.append({"Design": name, "Estimator": estimator, **figures})
    show(title, lines)


def one_survey(prevalence: Any, number: int, false_positives: float, rng: Any) -> pd.DataFrame:
    """Areas of 150 rows, and a validation study of 200 cases and 400 controls."""
    truth = prevalence.rvs(number, random_state=rng)
    area = np.arange(number).repeat(150)
    source = pd.DataFrame({"ill": np.repeat([1, 0], [200, 400])})
    target = pd.DataFrame({"ill": rng.random(len(area)) < truth[area]})
    for rows in source, target:
        rows["positive"] = rng.random(len(rows)) < np.where(rows["ill"], 0.85, false_positives)
    fit = labelshift(TEST, source, target[["positive"]].assign(area=[f"{a:02}" for a in area]))
    ways = {"apart": False, "pooled": True}
    return pd.concat(judged(fit.by("area", pool=pool), truth, name) for name, pool in ways.items())


def areas(given: Any) -> None:
    draws = {
        "15 areas, Beta(0.4, 25)": partial(one_survey, stats.beta(0.4, 25), 15, 0),
        "18 areas, Beta(4, 196)": partial(one_survey, stats.beta(4, 196), 18, 0),
        "18 areas, Beta(4, 196), 1% false positives": partial(
            one_survey, stats.beta(4, 196), 18, 0.01
        ),
        "15 areas, Beta(2, 4)": partial(one_survey, stats.beta(2, 4), 15, 0.01),
    }
    table("The prevalence in small areas", draws, given)


def one_batch(separation: float, labels: int, groups: int, size: int, rng: Any) -> pd.DataFrame:
    """Groups whose own shares of four classes are the truth."""

    def rows(shares: np.ndarray, n: int) -> pd.DataFrame:
        y = rng.choice(4, n, p=shares)
        return pd.DataFrame(rng.normal(separation * np.eye(4)[y])).add_prefix("x").assign(y=y)

    usual = np.array([0.45, 0.32, 0.2, 0.03])
    parts = [rows(rng.dirichlet(20 * usual), size).assign(g=f"{g:02}") for g in range(groups)]
    target = pd.concat(parts, ignore_index=True)
    truth = pd.crosstab(target["g"], target["y"], normalize="index").reindex(columns=range(4))
    pilot = target.groupby("g").head(labels) if labels else None
    fit = labelshift(
        "C(y) ~ x0 + x1 + x2 + x3", rows(usual, 1500), Sample(target, fpc=1), pilot=pilot
    )
    found = judged(fit.by("g", pool=True), truth.fillna(0).to_numpy().ravel(), "all classes")
    return pd.concat([found, found[3::4].assign(Estimator="the rare class")])


def classes(given: Any) -> None:
    designs = [(1.5, 5, 12, 80), (2.5, 5, 12, 80), (3.5, 5, 15, 30), (2.5, 0, 12, 80)]
    name = "separation {}, {} labels in each of {} groups of {}"
    draws = {name.format(*each): partial(one_batch, *each) for each in designs}
    table("Pooled shares of four classes, with fpc=1", draws, given)


def one_random_design(family: str, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a design of the calibration study, and split its target into groups that differ."""
    design = class_design(family, rng.choice([-1, 1]), rng)
    number, concentration = int(rng.integers(4, 21)), log_uniform(rng, 10, 300)
    shares = rng.dirichlet(concentration * design.target, number)
    sizes = log_uniform(rng, 30, 500, number).astype(int)
    parts = [design.sample(shares[g], sizes[g], rng).assign(g=f"{g:02}") for g in range(number)]
    source, target = design.sample(design.source, design.n1, rng), pd.concat(parts)
    formula = f"C(y) ~ {' + '.join(source.columns[1:])}"
    fit = labelshift(formula, source, target.drop(columns="y").reset_index(drop=True))
    apart, pooled = (fit.by("g", pool=pool) for pool in (False, True))
    found = [judged(apart, shares.ravel(), "by"), judged(pooled, shares.ravel(), "pooled")]
    classes = shares.shape[1]
    rare = [each[classes - 1 :: classes] for each in found]
    found += [each.assign(Estimator=each["Estimator"] + ", the rare class") for each in rare]

    # A domain that the source has too: the rare class's share where the last covariate is high.
    population, high = design.target_rows(200_000, rng), f"{source.columns[-1]} > 0.5"
    truth = np.mean(population.query(high)["y"] == classes - 1)
    target = design.target_rows(design.n0, rng).drop(columns="y")
    if target.query(high).empty:  # which is refused
        return pd.concat(found)
    domain = fit.update(target=target).mean(f"I(y == {classes - 1})", where=high)
    return pd.concat([*found, judged(domain, np.array([truth]), "where, the rare class")])


def random_groups(given: Any) -> None:
    draws = {name: partial(one_random_design, name) for name in ("scores", "one binary test")}
    table("Groups and domains, on designs drawn at random", draws, given)


def one_domain(kept: int, rng: np.random.Generator) -> pd.DataFrame:
    """Forty clusters of 25 rows, in which a covariate has an intraclass correlation of 0.3."""
    cluster = np.arange(40).repeat(25)
    source = pd.DataFrame({"y": rng.normal(size=300)}).assign(x=lambda f: rng.normal(f["y"]))
    z = np.sqrt(0.3) * rng.normal(size=40)[cluster] + np.sqrt(0.7) * rng.normal(size=1000)
    target = pd.DataFrame({"x": np.sqrt(2) * z, "v": cluster, "inside": cluster < kept})
    fit = labelshift("y ~ x", source, Sample(target, cluster="v"))
    by_where = judged(fit.mean("x", where=f"v < {kept}"), np.zeros(1), "where")
    return pd.concat([by_where, judged(fit.by("inside").mean("x"), np.zeros(2), "by")[1:]])


def domains(given: Any) -> None:
    draws = {f"{kept} of 40 clusters": partial(one_domain, kept) for kept in (2, 3, 5)}
    table("A mean in a domain of few clusters", draws, given)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (one_test, areas, classes, random_groups, domains)}
    given = options(__doc__, 400, list(parts))
    for name in given.only:
        warnings.simplefilter("ignore")
        parts[name](given)
