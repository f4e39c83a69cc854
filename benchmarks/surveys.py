"""Weights, clusters and counts: against R's survey, a published serosurvey, and the truth.

The weights depend on the outcome and on the covariates. Clusters differ in size, and account for a
fifth of the variance in both. The columns "Ignored" fit the same rows as plain frames, on a fifth
of the replicates.
"""

import tracemalloc
import warnings
from argparse import Namespace
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import options, show, study
from scipy.special import expit, ndtr, ndtri
from sklearn.ensemble import ExtraTreesRegressor

from labelshift import LabelShiftWarning, Sample, check_labelled, labelshift

FORMULA = "y ~ x1 + x2 + x3 + x4"
QUARTILES = [0.25, 0.5, 0.75]
SOURCE, TARGET = (0.0, 1.3), (0.5, 1.0)  # the mean and the spread of the outcome
CUTS = np.array([-0.3, 0.8])  # that make classes of it
SLOPES = np.array([-0.5, 0.5, 1.0, 0.0])


@dataclass(frozen=True)
class Survey:
    """How one sample is drawn. Clusters differ in size, in the outcome and in the covariates."""

    clusters: int = 0
    weighted: bool = False
    rows: int = 1000

    def draw(
        self, rng: np.random.Generator, shape: tuple[float, float], classes: bool, effects: Any
    ) -> pd.DataFrame:
        """`effects` has a line for each cluster: its effect on the outcome, and on each x."""
        rows = self.rows * (2 if self.weighted else 1)
        noise, cluster = rng.normal(size=(rows, 5)), np.arange(rows)
        if self.clusters:
            cluster = rng.choice(self.clusters, rows, p=rng.dirichlet(np.full(self.clusters, 8)))
            noise = np.sqrt(0.8) * noise + np.sqrt(0.2) * effects[cluster]
        y = shape[0] + shape[1] * noise[:, 0]
        if classes:
            y = np.digitize(y, CUTS)
        x = noise[:, 1:] + (2 * np.eye(4)[y] if classes else np.outer(y, SLOPES))
        probability = 0.1 + 0.8 * expit(noise[:, 0] + noise[:, 3] + noise[:, 4])
        frame = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"]).assign(
            y=np.array(list("abc"))[y] if classes else y, cluster=cluster, weight=1 / probability
        )
        return frame[rng.random(rows) < probability] if self.weighted else frame

    def declared(self, frame: pd.DataFrame) -> Sample:
        return Sample(
            frame,
            weights="weight" if self.weighted else None,
            cluster="cluster" if self.clusters else None,
        )


@dataclass(frozen=True)
class Scene:
    source: Survey
    target: Survey
    shared: bool = False  # both samples come from the same clusters
    pilot: Survey | None = None  # from the target's clusters, if those are shared
    drift: bool = False
    learner: bool = False
    classes: bool = False
    shifted: bool = True

    def __call__(self, rng: np.random.Generator) -> tuple[Any, ...]:
        surveys = [self.source, self.target, *([self.pilot] if self.pilot else [])]
        shapes, effects, samples = [SOURCE if self.shifted else TARGET, TARGET, TARGET], None, []
        for number, (survey, shape) in enumerate(zip(surveys, shapes, strict=False)):
            if effects is None or not self.shared:
                effects = rng.normal(size=(max(each.clusters for each in surveys), 5))
            frame = survey.draw(rng, shape, self.classes, effects)
            frame["cluster"] += 0 if self.shared else number * 10**6
            samples.append(survey.declared(frame))
        return samples[0], samples[1:], {**self.truth, "check": 0, "shift": 0, "labelled": 0}

    @property
    def truth(self) -> dict[Any, float]:
        mean, spread = TARGET
        if self.classes:
            return dict(zip("abc", np.diff(ndtr((CUTS - mean) / spread), 1, 0, 0, 1), strict=True))
        return {"mean": mean, **{q: mean + spread * ndtri(q) for q in QUARTILES}}

    def estimate(self, declared: bool, source: Sample, others: list[Sample]) -> list[Any]:
        source, target, *pilot = (each if declared else each.frame for each in (source, *others))
        trees = ExtraTreesRegressor(10, min_samples_leaf=5) if self.learner else "auto"
        fit = labelshift(
            FORMULA, source, target, cond_model=trees, drift=self.drift, pilot=(pilot or [None])[0]
        )
        if not self.shifted:
            tests = {"shift": fit.shift_test(), "labelled": check_labelled(FORMULA, source, target)}
            return [{name: test.pvalue < 0.05 for name, test in tests.items()}]
        quartiles = [fit.quantile(QUARTILES)] if declared and not self.classes else []
        return [fit, *quartiles, {"check": fit.check().pvalue < 0.05}]


PLAIN, WEIGHTED = Survey(), Survey(weighted=True)
SCENES = {
    "weights in both": Scene(WEIGHTED, WEIGHTED),
    "15 clusters in the source": Scene(Survey(15), PLAIN),
    "15 clusters in the target": Scene(PLAIN, Survey(15)),
    "100 clusters in both": Scene(Survey(100), Survey(100)),
    "weights and 15 clusters in both": Scene(Survey(15, True), Survey(15, True)),
    "30 shared clusters": Scene(Survey(30), Survey(30), shared=True),
}
SOME = ["weights in both", "weights and 15 clusters in both", "30 shared clusters"]
CLASSES = {
    name: replace(SCENES[name], classes=True)
    for name in [*SOME, "15 clusters in the source", "100 clusters in both"]
}
UNSHIFTED = {name: replace(SCENES[name], shifted=False) for name in SOME}
FURTHER = {
    "trees, 30 shared clusters": Scene(Survey(30), Survey(30), shared=True, learner=True),
    "pilot of 15 clusters, with weights": Scene(PLAIN, Survey(50), pilot=Survey(15, True, 150)),
    "drift=True, 30 clusters in both": Scene(Survey(30), Survey(30), drift=True),
}


def tables(scene: Scene, given: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the results with the design declared, and on fewer replicates with it ignored."""
    fewer = Namespace(**{**vars(given), "replicates": max(given.replicates // 5, 2)})
    declared, ignored = (
        study(scene, {"fit": partial(scene.estimate, declare)}, size).table().droplevel("estimator")
        for declare, size in ((True, given), (False, fewer))
    )
    return declared, ignored


def span(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3f}" for value in (values.min(), values.max())))


def coverage(name: str, scene: Scene, given: Any) -> dict[str, str]:
    declared, ignored = tables(scene, given)
    main = list("abc") if scene.classes else ["mean"]
    found = declared.loc[main]
    return {
        "Design": name,
        "RMSE": f"{np.sqrt(found.mse.mean()):.3f}",
        "Mean SE": f"{found.mean_se.mean():.3f}",
        "Coverage": span(found.coverage),
        **({} if scene.classes else {"Of quartiles": span(declared.coverage[QUARTILES])}),
        "check() rejects": f"{declared.bias['check']:.1%}",
        "Ignored: coverage": f"{ignored.coverage[main].mean():.2f}",
        "Ignored: rejects": f"{ignored.bias['check']:.0%}",
    }


def false_alarms(name: str, scene: Scene, given: Any) -> dict[str, str]:
    declared, ignored = tables(scene, given)
    return {
        "Design": name,
        "shift_test()": f"{declared.bias['shift']:.1%}",
        "check_labelled()": f"{declared.bias['labelled']:.1%}",
        "Ignored: shift_test()": f"{ignored.bias['shift']:.0%}",
        "Ignored: check_labelled()": f"{ignored.bias['labelled']:.0%}",
    }


# Of R's survey 4.1.1: svymean(~y, svydesign(~cluster, strata=, weights=, nest=TRUE)), with no fpc.
SVYMEAN = {
    "pw_srs": ({}, 656.585, 9.4027722),
    "pw_strat": ({"strata": "stype"}, 662.2873636, 9.5361324),
    "pw_clus1": ({"cluster": "dnum"}, 644.169399, 23.779011),
    "pw_clus2": ({"cluster": "dnum"}, 670.811808, 30.711576),
    "WTMEC2YR": ({"cluster": "SDMVPSU", "strata": "SDMVSTRA"}, 10.43300251, 0.16037249),
}


def against_survey(folder: Path) -> list[dict[str, str]]:
    """The covariate is the outcome. The source is all schools, or NHANES's earlier round."""
    schools = pd.read_csv(folder / "api_schools.csv").eval("y = api00")
    children = pd.read_csv(folder / "nhanes_2009_2012.csv").query("2 <= Age <= 19").eval("y = Age")
    earlier, lines = children["SurveyYr"] == "2009_10", []
    for weights, (design, mean, error) in SVYMEAN.items():
        declare = partial(Sample, weights=weights, **design)
        if weights in schools:
            source, target = schools.eval("x = y"), schools.dropna(subset=weights)
        else:
            source, target = declare(children[earlier].eval("x = y")), children[~earlier]
        fit = labelshift("y ~ x", source, declare(target.eval("x = y")))
        lines.append(
            {
                "Sample": f"schools, {weights}" if weights in schools else "NHANES, ages 2 to 19",
                "Estimate": f"{fit.params['mean']:.3f}",
                "svymean": f"{mean:.3f}",
                "SE": f"{fit.bse['mean']:.4f}",
                "svymean's": f"{error:.4f}",
                "Ratio": f"{fit.bse['mean'] / error:.3f}",
            }
        )
    return lines


def belgium(folder: Path) -> list[dict[str, str]]:
    validation = pd.read_csv(folder / "belgium_validation.csv")
    rounds, cell = pd.read_csv(folder / "belgium_serosurvey.csv"), ["age_cat", "sex"]
    people = rounds.drop_duplicates(["province", *cell]).groupby(cell)["stratum_population"].sum()
    survey = rounds[rounds["collection_round"] == 1]
    survey = survey.join((people / survey.groupby(cell).size()).rename("weight"), on=cell)
    table, counted = (
        Sample(frame.value_counts().reset_index(), counts="count")
        for frame in (validation, survey[["positive"]])
    )
    lines = []
    for name, source, target, published in (
        ("rows", validation, survey, 0.0159),
        ("two tables of counts", table, counted, 0.0159),
        ("weights by age and sex", validation, Sample(survey, weights="weight"), 0.0187),
    ):
        fit = labelshift("infected ~ positive", source, target)
        lines.append(
            {
                "Given as": name,
                "Prevalence": f"{fit.params['mean']:.4f}",
                "95% interval": "{:.4f} to {:.4f}".format(*fit.confint().iloc[0]),
                "Published": f"{published:.4f}",
            }
        )
    return lines


def memory(count: int, seed: int) -> dict[str, str]:
    source, (target,), _ = Scene(PLAIN, PLAIN)(np.random.default_rng(seed))
    tables = [Sample(each.frame.assign(n=count), counts="n") for each in (source, target)]
    labelshift(FORMULA, *tables)  # the first fit also fills caches
    tracemalloc.start()
    fit = labelshift(FORMULA, *tables)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"Rows": f"{fit.nobs:,}", "Peak memory": f"{peak / 1e6:.1f} MB"}


if __name__ == "__main__":
    given = options(__doc__, 400, ["real", "counts", "number", "classes", "further", "tests"])
    warnings.simplefilter("ignore", LabelShiftWarning)
    if "real" in given.only and given.data:
        show("A covariate that reveals the outcome, against R", against_survey(given.data))
        show("Belgium's first round, against Rosin and others", belgium(given.data))
    if "counts" in given.only:
        show("Two tables of 1,000 lines", [memory(10**k, given.seed) for k in (0, 3, 6, 9)])
    for part, title, line, scenes in (
        ("number", "A number", coverage, SCENES),
        ("classes", "Three classes", coverage, CLASSES),
        ("further", "A number, by other estimators", coverage, FURTHER),
        ("tests", "False alarms at 5%, where nothing has shifted", false_alarms, UNSHIFTED),
    ):
        if part in given.only:
            show(title, [line(name, scene, given) for name, scene in scenes.items()])
