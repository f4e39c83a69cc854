"""Sensitivity to the constants: each is halved, doubled or switched off, on the same draws.

A line gives the largest change of coverage, and of the mean interval score, over a suite's designs.
Each natural target counts once. For predictions the coverage is that of 90% intervals or sets, a
set's score is its size, and the *loss* is the MSE or the log loss. A lower score is no reason to
move a constant, since it would then be fitted to these designs.
[The method](../docs/method.md#the-constants) says what each one does. This study reaches into the
package's private modules.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any
from unittest import mock

import given_variables as conditioned
import numpy as np
import pandas as pd
import pooling
import surveys
from class_designs import KINDS
from class_designs import many_classes as with_many_classes
from common import options, show
from designs import HARD, SIMULATED, Paper, populations
from doubts import judged
from drift import disguised, rare_draw
from grid import FAMILIES
from identification import class_designs
from joblib import Parallel, delayed
from predictions import LEVEL, NEW_ROWS, interval_score, log_loss, on_the_grid
from predictions import SIMULATED as PREDICTED
from splits import ASIDE, TUNING, splits

from labelshift import labelshift

Draw = Callable[[np.random.Generator], tuple[dict[str, Any], Any]]


@dataclass(frozen=True)
class Change:
    """A constant, as "module.NAME", and what to put in its place."""

    name: str
    how: str
    value: Callable[[Any], Any]

    @contextmanager
    def made(self) -> Iterator[None]:
        home, name = self.name.rsplit(".", 1)
        old = getattr(import_module(f"labelshift.{home}"), name)
        with ExitStack() as stack:
            for path, module in list(sys.modules.items()):
                if path.startswith("labelshift.") and vars(module).get(name) is old:
                    stack.enter_context(mock.patch.object(module, name, self.value(old)))
            yield


def scaled(factor: float, value: Any) -> Any:
    return (
        type(value)(np.multiply(value, factor))
        if not isinstance(value, np.ndarray)
        else value * factor
    )


def tuned(*names: str) -> list[Change]:
    factors = {"halved": 0.5, "doubled": 2}
    return [Change(name, how, partial(scaled, f)) for name in names for how, f in factors.items()]


def off(name: str, value: Any) -> Change:
    return Change(name, "off", lambda _: value)


# The suites. Each design gives the arguments of a fit, and the truth or some new rows.


def plain(design: Any, rng: np.random.Generator, **more: Any) -> Any:
    source, target, truth = design(rng)
    formula = more.pop("formula", getattr(design, "formula", "y ~ ."))
    return {"formula": formula, "source": source, "target": target, **more}, truth


def numbers(given: Any) -> dict[str, Draw]:
    known, real = {**SIMULATED, **HARD}, populations(None)
    names = "no shift", "narrow", "skewed", "small target", "small source", "far shift", "step"
    designs = {"paper": Paper(1000), **{name: known[name] for name in names}}
    designs |= {"abalone": real["abalone"], "randhie": replace(real["randhie"], shift="hump")}
    return {name: partial(plain, design) for name, design in designs.items()}


def small_validation(rng: np.random.Generator) -> Any:
    source = judged(rng, 80, 0.3, 0.95)
    return {"formula": "y ~ v", "source": source, "target": judged(rng, 5000, 0.2, 0.95)}, {
        "mean": 0.2
    }


def classes(given: Any) -> dict[str, Draw]:
    real = populations(None)
    designs = {**class_designs(0.45), **{k: real[k] for k in ("penguins", "breast_cancer")}}
    found = {name: partial(plain, design) for name, design in designs.items()}
    return found | {"small validation study": small_validation}


def of_many_classes(kind: str, rng: np.random.Generator) -> Any:
    return plain(with_many_classes(kind, (6, 16), rng), rng, formula="C(y) ~ .")


def many_classes(given: Any) -> dict[str, Draw]:
    return {kind: partial(of_many_classes, kind) for kind in KINDS}


def given_variables(given: Any) -> dict[str, Draw]:
    kinds = {"30 levels": (30, False), "30 levels, classes": (30, True), "continuous": (0, False)}
    designs = {name: conditioned.simulated(*kind) for name, kind in kinds.items()}
    designs |= {k: v for k, v in conditioned.real(given.data).items() if k != "NHANES"}
    return {
        name: partial(plain, design, formula=f"{design.covariates} | {design.given}")
        for name, design in designs.items()
    }


def survey(scene: Any, rng: np.random.Generator) -> Any:
    source, (target,), truth = scene(rng)
    return {"formula": surveys.FORMULA, "source": source, "target": target}, truth


def designs(given: Any) -> dict[str, Draw]:
    scenes = {name: surveys.SCENES[name] for name in surveys.SOME}
    scenes["classes, 15 clusters"] = surveys.CLASSES["weights and 15 clusters in both"]
    return {name: partial(survey, scene) for name, scene in scenes.items()}


def natural(split: Any, group: Any, settings: dict[str, Any], rng: np.random.Generator) -> Any:
    """The outcome is put in the source's standard deviations, so that data sets can be pooled."""
    scene, labels = settings.get("scene"), settings.get("labels")
    source, target = getattr(split, scene)(group, rng) if scene else split.natural(group)
    y = split.outcome
    source, target = (rows.assign(**{y: rows[y] / source[y].std()}) for rows in (source, target))
    drift = split.group if settings.get("sites") else settings.get("drift", True)
    pilot = target.sample(labels, random_state=rng) if labels else None
    arguments = {"source": source, "target": target, "drift": drift, "pilot": pilot}
    return {"formula": split.formula, **arguments}, {"mean": target[y].mean()}


def targets(given: Any, listed: Any, **settings: Any) -> list[Draw]:
    found = splits(listed, given.data)
    return [partial(natural, split, group, settings) for split in found for group in split.groups]


def drift(given: Any) -> dict[str, Any]:
    return {
        "natural": targets(given, TUNING),
        "set aside": targets(given, ASIDE),
        "tilted": targets(given, TUNING, scene="tilted"),
        "exact": targets(given, TUNING, scene="exact"),
    }


def sites(given: Any) -> dict[str, Any]:
    return {
        "natural": targets(given, TUNING, sites=True),
        "set aside": targets(given, ASIDE, sites=True),
    }


def piloted(design: Any, labels: int, drift: bool, rng: np.random.Generator) -> Any:
    arguments, truth = plain(design, rng, drift=drift)
    return arguments | {"pilot": arguments["target"][:labels]}, truth


def pilots(given: Any) -> dict[str, Any]:
    return {
        "natural": targets(given, TUNING, labels=30, drift=False),
        "natural, with drift": targets(given, TUNING, labels=30),
        "natural, ten labels": targets(given, TUNING, labels=10, drift=False),
        "rare": partial(piloted, partial(rare_draw, 0), 60, False),
        "rare, with drift": partial(piloted, partial(rare_draw, 0), 60, True),
        "hidden drift": partial(piloted, partial(disguised, 0.25), 50, True),
        "large hidden drift": partial(piloted, partial(disguised, 1), 50, True),
    }


def pooled(split: Any, labels: int, rng: np.random.Generator) -> Any:
    source, groups = pooling.scene(split, rng)
    target = groups.sample(frac=1, replace=True, random_state=rng)
    pilot = groups.sample(labels, replace=True, random_state=rng) if labels else None
    arguments = {"formula": split.formula, "source": source, "target": target, "pilot": pilot}
    return arguments | {"drift": True, "by": split.group}, groups[split.outcome].mean().to_dict()


def groups(given: Any) -> dict[str, Any]:
    found = [split for split in splits(TUNING, given.data) if split.group in pooling.MANY]
    draws = max(given.replicates // 20, 1)
    return {f"{k} labels": [partial(pooled, s, k) for s in found] * draws for k in (0, 5)}


def to_predict(family: str, estimator: Any, rng: np.random.Generator) -> Any:
    drawn = on_the_grid(family, estimator, rng)(rng)
    arguments = {"formula": drawn.formula, "source": drawn.source, "target": drawn.target}
    return arguments | drawn.settings, drawn.population.sample(NEW_ROWS, random_state=rng)


def predictions(given: Any) -> dict[str, Any]:
    draws = max(given.replicates // 20, 1)
    return {
        name: [partial(to_predict, family, estimator) for family in FAMILIES] * draws
        for name, estimator in PREDICTED.items()
        if name != "weights and clusters"
    }


PRIOR, VARIANCE, DEFAULT = "_core.prior.", "_core.variance.", "_estimators.default."
SITES, POOL = "_estimators.sites.", "_estimators.hierarchy."
CORRECTIONS, PREDICTION = "_sampling.corrections.", "_estimands.prediction."
SUITES = {
    numbers: [
        *tuned(
            *(
                PRIOR + name
                for name in (
                    "LINEAR_VARIANCE",
                    "QUADRATIC_VARIANCES",
                    "MATERN_SDS",
                    "LENGTH_SCALE",
                    "STEP_SD",
                    "ROUGHNESS_SDS",
                )
            )
        ),
        *tuned(
            VARIANCE + "ROWS_BEYOND",
            "_core.knots.KNOTS",
            "_core.knots.TAIL",
            "_core.knots.KNOT_SPACING",
        ),
        off(PRIOR + "ODDS", np.outer([0, 1, 1, 1, 1], [1, 1])),
        off(CORRECTIONS + "MAX_LEVERAGE", 0),
        off(CORRECTIONS + "pooled", lambda in_target, *_: in_target),
        off(DEFAULT + "MAX_RISE", np.inf),
    ],
    classes: [
        *tuned(DEFAULT + "FLOOR"),
        off(VARIANCE + "misclassified_rows", lambda _, class_means, ratio: 0 * class_means),
    ],
    many_classes: [off("_core.simplex.MODEL_WEIGHT", 0.0), *tuned("_core.simplex.PSEUDO_COUNT")],
    given_variables: tuned(
        PRIOR + "MAIN_EFFECT_SD",
        PRIOR + "INTERACTION_SDS",
        "_core.basis.CURVATURE",
        "_formula.conditioning.MINOR",
    ),
    designs: [
        off("_core.balance.DRAWS_PER_FEATURE", 1e9),
        off(CORRECTIONS + "size_with_clusters", lambda *_: None),
    ],
    drift: tuned("_estimators.drift.PREDICTION_DRIFT", "_estimators.drift.RESIDUAL_DRIFT"),
    sites: [
        *tuned(*(SITES + name for name in ("SITE_WEIGHT", "TRENDS", "EVEN_ODDS", "OUTLIER_LEVEL"))),
        off(SITES + "HIDDEN", 0.0),
    ],
    pilots: [
        *tuned(
            "_estimators.pilot_with_drift.HIDDEN_DRIFTS",
            "_estimators.pilot_with_drift.HIDDEN_DRIFT_PRIOR",
            "_estimators.pilot.LEAST_RATIO",
            "_estimators.residuals.PRIOR_DF",
            "_estimators.residuals.PLAUSIBLE",
        ),
        off("_estimators.pilot.SLOPE_SD", 1e3),
    ],
    groups: [
        *tuned(
            *(
                POOL + name
                for name in (
                    "GROUP_WEIGHT",
                    "OUTLIER_PROBABILITY",
                    "OUTLIER_VARIANCE",
                    "HIDDEN_DRIFT",
                )
            )
        ),
        *tuned("_estimators.residuals.PRIOR_DF"),
        off(POOL + "COMMON_CORRELATIONS", (0.0,)),
        off(POOL + "SERIAL_SHARE", 0.0),
    ],
    predictions: tuned(
        *(PREDICTION + name for name in ("KEPT_FROM_BOUND", "SLACK", "LEVEL_SD", "PILOT_SD")),
        "_estimands.conformal.LEAST_SPREAD",
        "_estimands.conformal.BIAS_SD",
    ),
}

# These act on the source or its working model, so the fit cannot be reused.
OF_THE_SOURCE = "_core.basis.", "_core.knots.", "_core.prior.", "_core.simplex.", "_formula."


def intervals(fit: Any, truth: dict[Any, float]) -> np.ndarray:
    """Return whether the main intervals cover and their score, and then the same for quantiles."""
    levels = [term for term in truth if isinstance(term, float) and "mean" in truth]
    found = []
    for part in [fit, fit.quantile(levels)] if levels else [fit]:
        low, high = part.confint().to_numpy(float).T
        true = np.array([truth[term] for term in part.params.index])
        missed = np.maximum(low - true, 0) + np.maximum(true - high, 0)
        width = np.where(np.isfinite(high - low), high - low, 4 * part.bse)
        found += [np.mean(missed == 0), np.mean(width + 40 * missed)]
    return np.resize(found, 4)


def predicted(fit: Any, new: pd.DataFrame) -> np.ndarray:
    """Return the coverage of the intervals or sets and their score, and then it and the loss."""
    y = new["y"].to_numpy()
    if fit._analysis.source.outcome.categorical:
        sets, probabilities = fit.predict_set(new, LEVEL), fit.predict(new).to_numpy()
        if probabilities.ndim == 1:
            probabilities = np.c_[1 - probabilities, probabilities]
        codes = sets.columns.get_indexer(y)
        covered, score = sets.to_numpy()[np.arange(len(y)), codes], sets.sum(axis=1).mean()
        loss = log_loss(probabilities, codes)
    else:
        lower, upper = fit.predict_interval(new, LEVEL).to_numpy().T
        covered, score = (lower <= y) & (y <= upper), interval_score(lower, upper, y)
        loss = np.mean((fit.predict(new) - y) ** 2)
    return np.array([covered.mean(), score, covered.mean(), loss])


def one_draw(draw: Draw, changes: list[Change], seed: Any) -> np.ndarray:
    warnings.simplefilter("ignore")
    arguments, truth = draw(np.random.default_rng(seed))
    by = arguments.pop("by", None)

    def judge(fit: Any) -> np.ndarray:
        if isinstance(truth, pd.DataFrame):
            return predicted(fit, truth)
        return intervals(fit.by(by, pool=True) if by else fit, truth)

    fit = labelshift(**arguments)
    found = [judge(fit)]
    for change in changes:
        with change.made():
            afresh = change.name.startswith(OF_THE_SOURCE)
            other = labelshift(**arguments) if afresh else fit.update(target=arguments["target"])
            found.append(judge(other))
    if isinstance(truth, pd.DataFrame):  # the designs differ in scale, and each is to count alike
        return np.array(found) / [1, found[0][1], 1, found[0][3]]
    return np.array(found)


def run(suite: Any, changes: list[Change], given: Any) -> None:
    moves = {}
    for name, design in suite(given).items():
        draws = design if isinstance(design, list) else [design] * given.replicates
        seeds = np.random.SeedSequence(given.seed).spawn(len(draws))
        tasks = (delayed(one_draw)(d, changes, s) for d, s in zip(draws, seeds, strict=True))
        base, *others = np.mean(Parallel(given.jobs)(tasks), axis=0)
        second = ", loss" if suite is predictions else ", quantiles"
        for term, (c, s) in {"": (0, 1), second: (2, 3)}.items():
            moves[name + term] = [(each[c] - base[c], each[s] / base[s] - 1) for each in others]
    lines = []
    for j, change in enumerate(changes):
        coverage, score = (pd.Series({k: v[j][part] for k, v in moves.items()}) for part in (0, 1))
        most, worst = coverage.abs().idxmax(), score.abs().idxmax()
        lines.append(
            {
                "Constant": f"`{change.name.rsplit('.', 1)[1]}`",
                "Change": change.how,
                "Coverage": f"{coverage[most]:+.3f}" + f" ({most})" * bool(coverage[most]),
                "Score": f"{score[worst]:+.1%} ({worst})",
                "Mean over the designs": f"{coverage.mean():+.3f}, {score.mean():+.1%}",
            }
        )
    show(suite.__name__.replace("_", " ").capitalize(), lines)


if __name__ == "__main__":
    parts = {suite.__name__: suite for suite in SUITES}
    given = options(__doc__, 100, list(parts))
    for name in given.only:
        run(parts[name], SUITES[parts[name]], given)
