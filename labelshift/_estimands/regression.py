"""The target population's regression coefficients, as an estimating equation."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import permutations, product
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families as sm

from .._errors import LabelShiftError, count, one_of, shown
from .._inputs import design, frames, outcome
from .._inputs.columns import Column
from .._inputs.formula import parse
from .._inputs.terms import parse_terms
from .._models.families import FAMILIES
from .._models.irls import fit_glm
from .._solvers.means import Means, Weighting
from .._types import Array
from . import equations
from .inference import Inference
from .roots import NoRoot

_NAMES = {"linear": "gaussian", "logistic": "binomial"}
_RANGES = {sm.Binomial: (0, 1), sm.Gaussian: (-np.inf, np.inf)}


def regress(
    estimator: Weighting, text: str, family: Any, scope: Mapping[str, Any]
) -> tuple[Inference, Means, list[Column]]:
    """Return the coefficients, and the columns they use that the fit's formula does not."""
    fitted = estimator.problem.source
    sample, source = fitted.sample, fitted.sample.rows.frame
    formula = parse(text, source, scope, not_in_dot=sample.plan.columns)
    used = list(formula.columns_in(f"{formula.left} {list(parse_terms(formula))}").values())
    frames.require_columns(source, used, "source")
    _require_complete(source, used, "source")
    covariates = [name for name in used if name not in sample.outcome_columns]
    blocks = estimator.problem.target.sample.blocks
    blocks.total(lambda block: _require_complete(block[0].frame, covariates, "target"))
    response = outcome.learn(formula, source)
    encoding, rows = design.learn(formula, source, keep_order=True)
    y, names = response.encode(source, "source"), encoding.names
    family = _family(family, response.column, y)

    # Solve for the coefficients of orthonormal columns, which no units can upset.
    lengths = np.maximum(np.linalg.norm(rows.matrix, axis=0), 1e-300)
    triangle = np.linalg.qr(rows.matrix / lengths, mode="r")
    redundant = np.abs(np.diag(triangle)) < 1e-11
    if not names or len(names) >= len(y) or redundant.any():
        which = f"{names[redundant.argmax()]} is constant or collinear" if redundant.any() else ""
        raise LabelShiftError(
            f"The Jacobian of the regression {text!r} is singular: "
            f"{which or f'it has {len(names)} columns'} in the source. Change its terms; beside "
            "an intercept, cr() needs constraints='center'."
        )
    back = np.linalg.inv(triangle * lengths) * np.sqrt(len(y))

    def bind(frame: pd.DataFrame, role: str) -> Callable[[Array], Array]:
        x, y = encoding.encode(frame, role).matrix @ back, response.encode(frame, role)

        def score(theta: Array) -> Array:
            mean = family.link.inverse(x @ theta)
            return x * ((y - mean) * family.weights(mean) * family.link.deriv(mean))[:, None]

        return score

    in_source, start = (
        _glm(y, rows.matrix @ back, family, weights, text)
        for weights in (fitted.shares, estimator.weights)
    )
    try:
        inference, means = equations.solve(estimator, bind, start, names, back)
    except NoRoot as error:
        raise _no_root(text) from error
    title = f"{type(family).__name__} regression {text}"
    if response.column.levels:
        title += f", of {shown(response.column.levels[1])}"
    known = [*sample.design.covariates, *sample.outcome_columns]
    added = [c for c in {**response.kinds, **encoding.columns}.values() if c.name not in known]
    inference = replace(
        inference,
        title=title,
        source_values=back @ in_source,
        terms=_terms(encoding),
    )
    return inference, means, added


def _terms(encoding: design.Design) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """Return each term's columns, under its own name and under those that mean the same."""

    def spellings(code: str) -> list[str]:
        declared = re.fullmatch(r"(?:C|factor)\((\w+)(?:,.*)?\)", code)
        column = declared[1] if declared else code
        if declared or (column in encoding.columns and encoding.columns[column].levels):
            return [code, column, f"C({column})", f"factor({column})"]
        return [code]

    own: dict[str, tuple[int, ...]] = {}
    others: dict[str, tuple[int, ...]] = {}
    for term, columns in encoding.spec.term_indices.items():
        codes = [factor.expr for factor in term.factors]
        if columns and codes != ["1"]:
            own[":".join(codes)] = tuple(columns)
            for order in permutations(codes) if len(codes) <= 3 else []:
                others |= {":".join(s): tuple(columns) for s in product(*map(spellings, order))}
    return tuple((encoding.formula.restore(name), found) for name, found in (others | own).items())


def _require_complete(frame: pd.DataFrame, names: list[Any], role: str) -> int:
    frames.require_columns(frame, names, role)
    for name, absent in zip(names, frames.missing_counts(frame, names), strict=True):
        if absent:
            raise LabelShiftError(
                f"Column {shown(name)} of the {role} is missing in {count(absent)} that the fit "
                "used. Add it to the formula of labelshift(), so that both use the same rows."
            )
    return 0


def _family(family: Any, column: Any, y: Array) -> Any:
    if len(column.levels) > 2:
        raise LabelShiftError(
            f"The response {column.name} has {len(column.levels)} classes, and a regression takes "
            f"two. Pick one, as in I({column.name} == {shown(column.levels[0])})."
        )
    if np.ptp(y) == 0:
        raise LabelShiftError(f"The response {column.name} is constant in the source.")
    if family is None:
        family = "binomial" if column.levels else "gaussian"
    if not isinstance(family, sm.Family):
        options = ["gaussian", "binomial", "poisson", "gamma", *_NAMES]
        name = one_of("family", family, options, "a statsmodels family")
        known = FAMILIES[_NAMES.get(name, name)]
        family = known.statsmodels(known.link())
    low, high = _RANGES.get(type(family), (0, np.inf))
    outside = (y < low) | (y > high)
    if outside.any():
        raise LabelShiftError(
            f"A {type(family).__name__} regression needs a response from {low:g} to {high:g}, but "
            f"{column.name} of the source is {shown(y[outside][0])} and the like in "
            f"{count(outside.sum())}. Recode it, or choose another family."
        )
    return family


def _glm(y: Array, x: Array, family: Any, shares: Array, text: str) -> Array:
    try:
        return fit_glm(y, x, family, np.maximum(shares, 0) * len(y) + 1e-12).params
    except ValueError as error:
        raise _no_root(text) from error


def _no_root(text: str) -> LabelShiftError:
    return LabelShiftError(
        f"The regression {text!r} has no root. Its covariates may separate the response, or a few "
        "rows may dominate them, or the family's link may allow invalid means. Drop or transform "
        "terms, or give the family by name for its usual link."
    )
