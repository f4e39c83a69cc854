"""From the `cond_model` argument to a fitted working model."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod import families as sm

from .._errors import LabelShiftError, one_of
from .._inputs.outcome import Outcome
from .._inputs.portable import Portable
from .._inputs.samples import Samples
from . import glm, kernel, learner, multinomial
from .base import WorkingModel
from .families import FAMILIES, family_name
from .linear import standardizer
from .specified import Specified


def fit_model(cond_model: Any, samples: Samples, seed: int, notes: list[str]) -> WorkingModel:
    outcome, matrix, rng = samples.outcome, samples.source.matrix, np.random.default_rng(seed)
    if not any(np.isfinite(standardizer(column)[1]) for column in matrix.T):
        raise LabelShiftError(
            f"No covariate varies in the source, so nothing can be learnt about {outcome.name}. "
            "Add covariates that are related to it."
        )
    if isinstance(cond_model, type) and hasattr(cond_model, "from_formula"):
        cond_model = cond_model.__name__  # a statsmodels model: the error below lists the choices
    if isinstance(cond_model, type):
        raise LabelShiftError(
            f"cond_model is the class {cond_model.__name__}. Pass {cond_model.__name__}() instead."
        )
    if isinstance(cond_model, kernel.Kernel):
        return kernel.fit(cond_model, matrix, samples.n_target)
    if isinstance(cond_model, learner.RawColumns) or learner.is_learner(cond_model):
        return learner.fit(cond_model, outcome, samples.design, samples.source, rng)
    if callable(cond_model):
        unlabelled = samples.source.frame.drop(columns=samples.outcome_columns)
        rows = replace(samples.source, frame=unlabelled)
        return Specified(Portable("cond_model", cond_model), rows, _class_values(outcome))

    family = cond_model if family_name(cond_model) else None
    name = family_name(cond_model) or one_of(
        "cond_model",
        cond_model,
        ["auto", *FAMILIES, "multinomial", "kernel"],
        "such a statsmodels family, a Kernel, a scikit-learn estimator or a function",
    )
    if name == "kernel":
        return kernel.fit(kernel.Kernel(), matrix, samples.n_target)
    # With nearly all rows on one value, the normal scores are far from normal.
    lopsided = len(outcome.support) <= 10 and outcome.counts.max() > 0.9 * samples.n_source
    if name == "auto" and not (outcome.categorical or lopsided):
        return glm.fit_scores(outcome, matrix, rng)
    logistic = name == "binomial" and (family is None or type(family.link) is sm.links.Logit)
    if name in ("auto", "multinomial") or (logistic and len(outcome.support) == 2):
        return multinomial.fit(outcome, matrix, rng)
    if outcome.levels and (name != "binomial" or len(outcome.levels) > 2):
        raise LabelShiftError(
            f"A {FAMILIES[name].label} working model does not suit {outcome.name}, which has "
            f"{len(outcome.levels)} classes. Use cond_model='multinomial' or a classifier."
        )
    return glm.fit_family(name, family, outcome, matrix, rng, notes)


def _class_values(outcome: Outcome) -> Any:
    """Classes that are numbers stand for themselves; others are 0, 1, ... in their order."""
    if not outcome.levels:
        return None
    numeric = all(isinstance(level, (int, float)) for level in outcome.levels)
    return np.array(outcome.levels, dtype=float) if numeric else outcome.support
