"""From the `cond_model` argument to a fitted working model."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod import families as sm

from .._errors import LabelShiftError, one_of
from .._inputs.outcome import Outcome
from .._inputs.portable import Portable
from .._inputs.source import Source
from . import glm, kernel, learner, multinomial, ridge
from .base import WorkingModel
from .families import FAMILIES, family_name
from .linear import varies
from .specified import Specified
from .training import Training


def fit_model(
    cond_model: Any, source: Source, training: Training, saturated: bool, notes: list[str]
) -> WorkingModel:
    outcome = source.outcome
    if not any(varies(column) for column in training.matrix.T):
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
        return kernel.fit(cond_model, training)
    if isinstance(cond_model, learner.RawColumns) or learner.is_learner(cond_model):
        return learner.fit(cond_model, training, source.design, source.rows, saturated)
    if callable(cond_model):
        unlabelled = source.rows.frame.drop(columns=source.outcome_columns)
        rows = replace(source.rows, frame=unlabelled)
        return Specified(Portable("cond_model", cond_model), rows, _class_values(outcome))

    family = cond_model if family_name(cond_model) else None
    name = family_name(cond_model) or one_of(
        "cond_model",
        cond_model,
        ["auto", *FAMILIES, "multinomial", "kernel"],
        "such a statsmodels family, a Kernel, a scikit-learn estimator or a function",
    )
    if name == "kernel":
        return kernel.fit(kernel.Kernel(), training)
    # With nearly all rows on one value, the normal scores are far from normal.
    lopsided = len(outcome.support) <= 10 and outcome.shares.max() > 0.9
    if name == "auto" and not (outcome.categorical or lopsided):
        return glm.fit_scores(training)
    logistic = name == "binomial" and (family is None or type(family.link) is sm.links.Logit)
    if name in ("auto", "multinomial") or (logistic and len(outcome.support) == 2):
        return (ridge if multinomial.is_large(training) else multinomial).fit(training)
    if outcome.levels and (name != "binomial" or len(outcome.levels) > 2):
        raise LabelShiftError(
            f"A {FAMILIES[name].label} working model does not suit {outcome.name}, which has "
            f"{len(outcome.levels)} classes. Use cond_model='multinomial' or a classifier."
        )
    return glm.fit_family(name, family, training, notes)


def _class_values(outcome: Outcome) -> Any:
    """Classes that are numbers stand for themselves; others are 0, 1, ... in their order."""
    if not outcome.levels:
        return None
    numeric = all(isinstance(level, (int, float)) for level in outcome.levels)
    return np.array(outcome.levels, dtype=float) if numeric else outcome.support
