"""Weak identification: how often does an interval miss with no warning?

Each cell gives the silent misses of the worst estimand, and in brackets the share of fits that
warned. In the first two tables each sample has 600 rows, and the columns are the strength of the
signal: how many standard deviations a covariate moves with the outcome. In the third, the columns
are the rows of each sample.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import options, show, silent_misses, study
from designs import QUANTILES, Design, SteppedNormal, linear
from scipy import stats
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from labelshift import labelshift

STRENGTHS = [0, 0.1, 0.2, 0.3, 0.45, 0.7]
ROWS = 600
TREES = {"n_estimators": 10, "min_samples_leaf": 10}
CLASSIFIERS = {"GLM": "auto", "logistic learner": LogisticRegression()}
CLASSIFIERS["forest"] = RandomForestClassifier(**TREES)
REGRESSORS = {"GLM": "auto", "ridge": Ridge(), "forest": RandomForestRegressor(**TREES)}


def class_draw(
    centres: Any, source: Any, target: Any, rng: np.random.Generator, rows: int = ROWS
) -> Any:
    """Normal covariates about a centre for each class."""

    def sample(shares: Any) -> pd.DataFrame:
        y = rng.choice(len(shares), rows, p=shares)
        x = np.asarray(centres)[y] + rng.normal(size=(rows, len(centres[0])))
        return pd.DataFrame(x).add_prefix("x").assign(y=np.array(list("abcd"))[y])

    return sample(source), sample(target), dict(zip("abcd", target, strict=False))


def binary_test(strength: float, rng: np.random.Generator) -> Any:
    source, target, truth = class_draw([[0], [1.25 * strength]], [0.9, 0.1], [0.2, 0.8], rng)
    return source.assign(x0=source["x0"] > 0.3), target.assign(x0=target["x0"] > 0.3), truth


def class_designs(s: float) -> dict[str, Any]:
    two, three = ([0.7, 0.3], [0.3, 0.7]), ([0.5, 0.2, 0.3], [0.1, 0.6, 0.3])
    return {
        "one covariate": partial(class_draw, [[0], [s]], *two),
        "one, and nine of noise": partial(class_draw, [[0] * 10, [s] + [0] * 9], *two),
        "a binary test": partial(binary_test, s),
        "look-alike classes": partial(class_draw, [[0, 0, 0], [s, 0, 0], [0, 2, 0]], *three),
    }


def coarse(s: float, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.c_[y + rng.normal(size=len(y)) > 0, linear(s)(y, rng)]


def number_designs(s: float) -> dict[str, Any]:
    designs = {
        "one covariate": linear(s),
        "one, and nine of noise": linear(s, *[0] * 9),
        "one, and a strong binary one": partial(coarse, s),
    }
    return {name: Design(stats.norm(0.5), ROWS, ROWS, each) for name, each in designs.items()}


def with_quantiles(source: pd.DataFrame, target: pd.DataFrame, **settings: Any) -> list[Any]:
    fit = labelshift("y ~ .", source, target, **settings)
    return [fit, fit.quantile(QUANTILES)]


def rising(title: str, designs: Any, fit: Any, models: dict[str, Any], given: Any) -> None:
    estimators = {name: partial(fit, cond_model=model) for name, model in models.items()}
    lines: dict[Any, dict[str, str]] = {}
    for strength in STRENGTHS:
        for name, design in designs(strength).items():
            rows = study(design, estimators, given).results
            for model, own in rows.groupby("estimator", sort=False):
                line = lines.setdefault((name, model), {"Design": name, "Working model": model})
                line[f"{strength:g}"] = f"{silent_misses(own):.1%} ({own['warned'].mean():.0%})"
    show(title, list(lines.values()))


def classes(given: Any) -> None:
    rising("Classes", class_designs, partial(labelshift, "y ~ ."), CLASSIFIERS, given)


def numbers(given: Any) -> None:
    rising("Numbers", number_designs, with_quantiles, REGRESSORS, given)


def at_step(q: float, source: pd.DataFrame, target: pd.DataFrame) -> Any:
    return labelshift("y ~ .", source, target).quantile(q)


def steps(given: Any) -> None:
    lines = []
    for factor, q in (2, 0.5), (4, 0.5), (1.4, 0.5), (0.5, 0.75), (3, 0.25):
        edge = stats.norm.ppf(q * factor / (1 - q + q * factor))  # where the target's quantile is
        line = {"Step": f"{factor:g} times", "At the quantile": f"{q:g}"}
        for n in 300, 1000, 2500, 6000, 25_000:
            design = Design(SteppedNormal(edge, factor), n, n)
            estimators = {"default": partial(at_step, q)}
            rows = study(
                lambda rng, d=design: d(rng)[:2], estimators, given, truth={q: edge}
            ).results
            line[f"{n:,}"] = f"{silent_misses(rows):.1%} ({rows['warned'].mean():.0%})"
        lines.append(line)
    show("A step in rho at the quantile", lines)


def rejections(model: Any, source: pd.DataFrame, target: pd.DataFrame) -> dict[str, bool]:
    fit = labelshift("y ~ .", source, target, cond_model=model)
    return {"check": fit.check().pvalue < 0.05, "shift": fit.shift_test().pvalue < 0.05}


def unshifted_classes(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    rows = Design(stats.bernoulli(0.3), 0, 0).sample(stats.bernoulli(0.3), 3300, rng)
    return rows[:300], rows[300:]


def sizes(given: Any) -> None:
    many = partial(class_draw, [[0] * 384, [0.15] * 384], [0.7, 0.3], [0.4, 0.6])
    cases = {
        "384 covariates, a ridge classifier": (many, RidgeClassifier(), ["check"]),
        "A regression tree, no shift": (
            Design(stats.norm(), 300, 3000),
            DecisionTreeRegressor(),
            ["check", "shift"],
        ),
        "A classification tree, no shift": (
            unshifted_classes,
            DecisionTreeClassifier(),
            ["check", "shift"],
        ),
    }
    lines = []
    for name, (design, model, true) in cases.items():
        estimators, zero = {"tests": partial(rejections, model)}, {"check": 0, "shift": 0}
        rates = study(lambda rng, d=design: d(rng)[:2], estimators, given, truth=zero).table().bias
        check, shift = (f"{rates[test].item():.1%}" * (test in true) for test in zero)
        lines.append({"Design": name, "check()": check, "shift_test()": shift})
    show("Rejections at the 5% level, with learners", lines)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (classes, numbers, steps, sizes)}
    given = options(__doc__, 300, list(parts))
    for name in given.only:
        parts[name](given)
