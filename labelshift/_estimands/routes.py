"""Reading the terms of `Fit.mean`, and choosing how each is estimated. `terms.py` estimates them.

Each term takes the first of these routes that is open to it:

    observed  It lacks the outcome, so the target shows its mean.
    class     It tells one class from the rest, so it follows from that class's share.
    step      It tells low outcomes from high ones, so it follows from the CDF.
    outcome   It is some other u(y).
    equation  Its mean is the root of  where * (term - theta).
"""

import re
from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.augmentation import with_outcomes
from .._core.estimator import Estimator
from .._core.source import FittedSource
from .._errors import Doubt, LabelShiftError, shown
from .._formula import frames
from .._formula.averaged import Averaged, Code, Term, Variable, refuse_many, term_codes
from .._formula.columns import FROM_DASK, Column, learn_column
from .._formula.encoding import declared_factors
from .._formula.names import Formula, intercept_sign, not_arithmetic, parse_averaged
from .._formula.operands import example_of, is_ordered, is_text, ranked, uncategorised
from .._formula.screen import Reading
from .._samples.blocks import Partitions
from .._samples.target import Target
from .._sampling.influence import RowValues
from .._types import Array


@dataclass(frozen=True, eq=False)
class Lookup:
    """u(y), from a table: the row of the first of `outcomes` that is not below y, or the last.

    Grouped `RowValues` are taken for indicators, so those of numbers are written out.
    """

    outcomes: Array  # (J,), rising
    table: Array  # (J, m)
    are_shares: bool = False

    def __call__(self, y: Array) -> RowValues:
        values = RowValues(self.table, np.searchsorted(self.outcomes[:-1], y))
        return values if self.are_shares else RowValues(values.dense())


@dataclass(frozen=True)
class Terms:
    """What `mean` was asked for. It serves the whole target, and each of its groups."""

    averaged: Averaged
    routes: tuple[str, ...]  # of each term
    u: Lookup | None  # all the columns; it is right for the terms in the outcome alone
    # The terms at the source's rows: (n1, m), and which rows meet the condition; None if unknown
    in_source: tuple[sparse.csr_array, Array] | None
    further_columns: list[Column]  # for which label shift must hold
    doubts: tuple[Doubt, ...] = ()
    factor: Code | None = None  # a condition by which every term was multiplied, for totals

    @property
    def names(self) -> list[str]:
        end = f":{self.factor.name}" if self.factor else ""
        return [name.removesuffix(end) for name in self.averaged.names]

    @property
    def sizes(self) -> list[int]:
        return [term.size for term in self.averaged.terms]

    @property
    def of_outcome(self) -> bool:
        """Whether all is a function of the outcome alone, so that no frame need be read."""
        return not {"observed", "equation"} & set(self.routes)

    @cached_property
    def parts(self) -> list[tuple["Terms", Array]]:
        """The shares and the numbers of each route, with their rows among all."""
        terms, parts = self.averaged.terms, []
        kinds = [(route, term.is_share) for route, term in zip(self.routes, terms, strict=True)]
        for route, are_shares in dict.fromkeys(kinds):
            chosen = [kind == (route, are_shares) for kind in kinds]
            rows = np.flatnonzero(np.repeat(chosen, self.sizes))
            part = replace(
                self,
                averaged=replace(self.averaged, terms=tuple(compress(terms, chosen))),
                routes=(route,) * sum(chosen),
                u=self.u and Lookup(self.u.outcomes, self.u.table[:, rows], are_shares),
                in_source=self.in_source and (self.in_source[0][:, rows], self.in_source[1]),
            )
            parts.append((part, rows))
        return parts


def read_terms(
    estimator: Estimator,
    terms: Any,
    where: Any,
    scope: Mapping[str, Any],
    target_columns: Collection[Hashable],
    for_totals: bool = False,
) -> Terms:
    """Learn the terms' levels and routes, and refuse any that cannot be estimated.

    The target cannot count the rows that meet a condition on the outcome. So `for_totals`, such a
    condition multiplies each term, and the means are those of all rows.
    """
    source, target = estimator.problem.source, estimator.problem.target
    frame, outcome = source.rows.frame, set(source.outcome_columns)

    # Parse. Each term is a product of pieces of code, and uses some columns.
    columns = dict.fromkeys([*frame.columns, *target_columns])
    formula, condition = parse_averaged(terms, where, source.encoding.formula, columns, scope)
    products, factor = term_codes(formula), ""
    if for_totals and outcome & set(formula.columns_in(condition).values()):
        factor, condition = condition, ""
        products = [(*texts, factor) for texts in products]
    used = [set(formula.columns_in(" ".join([*texts, condition])).values()) for texts in products]
    all_used = set().union(*used)
    if all_used & outcome:
        _require_in_source(used, source)
    all_texts = [text for texts in products for text in texts] + ([condition] if condition else [])
    _refuse_truth_as_text(formula, all_texts, target)
    orders = _orders_in_target(formula, all_texts, frame, target, target_columns)
    codes = {
        text: Code.of(formula, text, frame, source.amounts.rows, orders)
        for text in dict.fromkeys(all_texts)
    }

    # Learn each piece's type and levels, from examples of its values in the samples that have it.
    labelled = {"source": frame} | {pilot.role: pilot.rows.frame for pilot in estimator.pilots}
    observed = [code for code in codes.values() if not outcome & set(code.columns)]

    def examples_in_block(block: tuple[Any, Any]) -> dict[str, list[pd.Series]]:
        return {code.code: code.examples(block[0].frame, "target") for code in observed}

    in_target = target.encoded.total(examples_in_block) if observed else {}

    def examples(text: str, with_outcome: bool) -> list[pd.Series]:
        series = []
        if with_outcome:
            for role, rows in labelled.items():
                series += codes[text].examples(rows, role)
        return [*series, *in_target.get(text, [])]

    if factor and not Averaged((), codes[factor])(frame, "source")[1].any():
        raise LabelShiftError(
            f"No row of the source meets where={codes[factor].name!r}, so it cannot show what such "
            "rows add up to. Check its values and their types, or widen it."
        )
    if condition and condition not in in_target:
        examples(condition, True)  # which refuses one that depends on other rows
    learnt = [
        Term(tuple(Variable.of(codes[t], examples(t, bool(names & outcome))) for t in texts))
        for texts, names in zip(products, used, strict=True)
    ]
    refuse_many(learnt)
    sign = intercept_sign(formula.text)
    if sign and not any(variable.levels for term in learnt for variable in term.variables):
        raise not_arithmetic(formula.text, sign)  # beside a factor it is R's idiom, as in g - 1
    averaged = Averaged(tuple(learnt), codes.get(condition))
    own_code = any(code.runs_own_code for code in codes.values())
    if not all_used & outcome:
        in_source, found = None, []
        with suppress(LabelShiftError):  # the source is only shown for contrast
            in_source = averaged(frame, "source")
        if own_code:
            found = target.encoded.total(lambda block: averaged.readings(block[0].frame, "target"))
        return Terms(averaged, ("observed",) * len(used), None, in_source, [], _doubts(found))

    # Evaluate the terms where there are labels. The target's rows are lent an outcome, only to look
    # for missing values in their other columns.
    in_source, u = _on_labelled_rows(estimator, averaged)
    found = averaged.readings(frame, "source") if own_code else []
    if all_used - outcome:
        lent = frame[source.outcome_columns].iloc[[in_source[1].argmax()]]

        def look_for_missing_values(block: tuple[Any, Any]) -> list[Reading]:
            rows = with_outcomes(block[0].frame, lent)
            averaged(rows, "target")
            return averaged.readings(rows, "target") if own_code else []

        found += target.encoded.total(look_for_missing_values)

    # Choose the routes, and list the further columns for which label shift must hold.
    tables = np.split(u.table, np.cumsum([term.size for term in learnt])[:-1], axis=1)
    routes = tuple(
        _route(source, names, table, bool(condition))
        for names, table in zip(used, tables, strict=True)
    )
    further = set().union(*(names for names in used if names & outcome)) - outcome
    declared = declared_factors(" ".join(codes))
    further_columns = [
        learn_column(frame[name], name, alias in declared, keep_order=True)
        for alias, name in formula.columns.items()
        if name in further and name not in source.encoding.covariates
    ]
    return Terms(averaged, routes, u, in_source, further_columns, _doubts(found), codes.get(factor))


def _doubts(found: list[Reading]) -> tuple[Doubt, ...]:
    return tuple(reading.doubt for reading in dict.fromkeys(found))


def _orders_in_target(
    formula: Formula,
    texts: list[str],
    source: pd.DataFrame,
    target: Target,
    target_columns: Collection[Hashable],
) -> dict[Hashable, pd.Series]:
    """Find the columns that are compared by an order which only the target's categories have."""
    compared = {formula.columns.get(alias) for text in texts for alias in ranked(text)}
    names = [
        name
        for name, values in source.items()
        if name in compared and name in target_columns and is_text(uncategorised(values))
        if not is_ordered(values)
    ]

    def ordered_in(block: pd.DataFrame) -> list[tuple[Hashable, pd.Series]]:
        return [(n, example_of(block[n])) for n in names if n in block and is_ordered(block[n])]

    return dict(target.raw.total(ordered_in)) if names else {}


def _refuse_truth_as_text(formula: Formula, texts: list[str], target: Target) -> None:
    """Refuse a Dask column of the words True and False, unless the terms quote one of them."""
    if not isinstance(target.raw, Partitions) or re.search("['\"](True|False)", " ".join(texts)):
        return
    used = formula.columns_in(" ".join(texts))
    declared = declared_factors(" ".join(texts))
    dtypes = target.raw.frame.get().dtypes
    names = [n for a, n in used.items() if a not in declared and dtypes.get(n) == "string"]

    def some_labels(block: pd.DataFrame) -> dict[Hashable, list[str]]:
        return {name: block[name].dropna().unique()[:3].tolist() for name in names}

    for name, labels in (target.raw.total(some_labels) if names else {}).items():
        if labels and set(labels) <= {"True", "False"}:
            raise LabelShiftError(
                f"Column {shown(name)} of the target holds the text {labels[0]!r}. {FROM_DASK}"
            )


def _require_in_source(used: list[set[Hashable]], source: FittedSource) -> None:
    outcome = set(source.outcome_columns)
    for names in used:
        if names & outcome and not outcome <= names:
            raise _finer_than(source.outcome.name)
        for name in sorted(names - set(source.rows.frame.columns), key=str):
            if names & outcome:
                raise LabelShiftError(
                    f"Only the target has the column {shown(name)}, and a column that is used "
                    "with the outcome must be in the source too. To compare the target's groups, "
                    f"use fit.by({name!r})."
                )
            raise LabelShiftError(
                f"Only the target has the column {shown(name)}, so the covariance of its mean "
                "with the outcome's is unknown. Ask for it in a call of its own."
            )
    frames.require_columns(source.rows.frame, set().union(*used), "source")


def _finer_than(outcome: str) -> LabelShiftError:
    return LabelShiftError(
        f"The fit's outcome is {outcome}, and these terms tell apart rows in which that is the "
        "same. The fit does not show how such rows have shifted. Put the column itself on the left "
        "of the formula, or write the terms in that outcome."
    )


def _on_labelled_rows(
    estimator: Estimator, averaged: Averaged
) -> tuple[tuple[sparse.csr_array, Array], Lookup]:
    """Return the terms at the source's rows, and at the first row that has each outcome."""
    source, pilots = estimator.problem.source, estimator.pilots
    frame, outcome = source.rows.frame, source.outcome
    in_source = averaged(frame, "source")
    if source.response.formula.left not in source.response.kinds:  # it may merge values
        # Give each row the columns of the first row with its outcome. No term may change.
        _, first, position = np.unique(outcome.codes, return_index=True, return_inverse=True)
        swapped = frame.copy()
        for name in source.outcome_columns:
            swapped[name] = frame[name].array.take(first[position])
        again, inside = averaged(swapped, "source")
        excess = abs(in_source[0] - again) - 1e-5 * abs(again)  # as in np.allclose
        if excess.max() > 1e-8 or not np.array_equal(inside, in_source[1]):
            raise _finer_than(outcome.name)
    values = [in_source[0], *(averaged(pilot.rows.frame, pilot.role)[0] for pilot in pilots)]
    y = np.concatenate([outcome.values, *(pilot.y for pilot in pilots)])
    outcomes, first = np.unique(y, return_index=True)
    table = sparse.vstack(values, format="csr")[first]
    if not outcome.categorical:  # neighbours with the same values, as in a bin, share a row
        ends_a_run = np.r_[(table[1:] != table[:-1]).sum(axis=1) > 0, True]
        outcomes, table = outcomes[ends_a_run], table[ends_a_run]
    return in_source, Lookup(outcomes, table.toarray())


def _route(source: FittedSource, used: set[Hashable], table: Array, conditional: bool) -> str:
    """Choose a term's route, from the columns that it uses and its `Lookup` table."""
    if not used & set(source.outcome_columns):
        return "observed"
    if conditional or used - set(source.outcome_columns):
        return "equation"
    if source.outcome.categorical and np.all(np.sum(table != usual_values(table), axis=0) == 1):
        return "class"
    steps = np.count_nonzero(np.diff(table, axis=0), axis=0)
    return "step" if source.outcome.ordered and np.all(steps == 1) else "outcome"


def usual_values(table: Array) -> Array:
    """Return the value that all rows but one have in each column, if there is one."""
    return np.asarray(np.sort(table, axis=0)[(len(table) - 1) // 2])
