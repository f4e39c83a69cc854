"""Which rows of a frame have a missing term, and why.

`learn_screen` reads the terms once, on the source, and tries the user's own functions on a missing
value. Every frame then goes through the same `Screen`.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count, shown
from .._types import Array
from . import frames
from .absence import TermSteps
from .columns import Column, learn_column, refuse_stray_text
from .encoding import declared_factors, read_columns
from .names import Formula
from .terms import State, evaluate, steps

# What code does with a missing value: passes it on, fills it with a value of its own, or forgets
# it, as NaN > 0 does, and returns the same as for a whole range of values.
Conduct = Literal["passes", "fills", "forgets"]

ROWS = 10  # of the source, which supply the other columns
VALUES = 100  # of the column, spread over its range
FAR_VALUES = [-np.inf, -1e9, 1e9, np.inf]  # two on each side, where any comparison has settled


@dataclass(frozen=True)
class Cause:
    """One reason why rows are missing."""

    label: str  # such as "column 'x'"
    unmatched: bool = False  # the row has values, which the term's bins or keys leave out
    made_from: tuple[Hashable, ...] = ()  # the term's columns, if it is missing though they are not
    of_outcome: bool = False
    column: Hashable = None  # the column that is missing, if the cause is not a term

    def way_out(self, role: str) -> str:
        if self.of_outcome and role == "pilot":
            return "A pilot is then biased, unless its labels are missing purely by chance."
        if self.of_outcome:
            return "That is harmless if being labelled depends on the outcome alone."
        return 'Pass missing="keep" to use the other rows too, or leave that column out.'


@dataclass(frozen=True)
class Reading:
    """How code of the user's was read, which returns a value where it is given a missing one."""

    step: str
    columns: tuple[Hashable, ...]
    fills: bool

    def __str__(self) -> str:
        if self.fills:
            return f"{self.step} was taken to fill the missing values that it is given"
        return (
            f"{self.step} was taken to be missing where its input is, though it returns a value "
            "(to use that value, call fillna or isna in it)"
        )


@dataclass(frozen=True)
class Screen:
    """Finds the rows in which some terms are missing. It drops none for an `optional` term."""

    formula: Formula
    needs: dict[str, set[str]]  # by each term's code, the columns that it is missing without
    terms: list[TermSteps]  # those that may fill missing values or make them, and so must be run
    kinds: dict[str, Column]  # of the columns of `terms`, before any row is dropped for them
    state: State
    optional: dict[str, "Screen"]  # by code, each with a screen of its own
    guesses: dict[str, list[Reading]]  # by each term's code

    @property
    def needed(self) -> list[Hashable]:
        return _needed(self.formula, self.needs)

    @property
    def causes(self) -> list[Cause]:
        left = self.formula.columns_in(self.formula.left).values()
        found = [
            Cause(f"column {shown(name)}", of_outcome=name in left, column=name)
            for name in self.needed
        ]
        for term in self.terms:
            label = f"the term {self.formula.restore(term.code)}"
            used = tuple(self.formula.columns_in(term.code).values())
            of_outcome = all(name in left for name in used)
            found += [
                Cause(label, False, (), of_outcome),
                Cause(label, term.looks_up, used, of_outcome),
            ]
        return found

    def only(self, codes: list[str]) -> "Screen":
        """Return the screen for some of the terms."""
        terms = [term for term in self.terms if term.code in codes]
        used = self.formula.columns_in(" ".join(term.code for term in terms))
        needs = {code: needed for code, needed in self.needs.items() if code in codes}
        optional = {code: screen for code, screen in self.optional.items() if code in codes}
        kinds = {alias: self.kinds[alias] for alias in used}
        guesses = {code: made for code, made in self.guesses.items() if code in codes}
        return Screen(self.formula, needs, terms, kinds, self.state, optional, guesses)

    def guessed(self, frame: pd.DataFrame) -> list[Reading]:
        """Return the guesses that decide about some row of a frame."""
        screens = [self, *self.optional.values()]
        made = [guess for screen in screens for each in screen.guesses.values() for guess in each]
        return [guess for guess in made if frames.missing_cells(frame, guess.columns).any()]

    def missing_at(self, frame: pd.DataFrame, role: str, missing: str = "drop") -> Array:
        """Mark the missing rows, in a line for each cause; `missing="raise"` refuses them."""
        marks = np.zeros((len(self.causes), len(frame)), dtype=bool)
        marks[: len(self.needed)] = frames.missing_cells(frame, self.needed)
        rest = frames.complete(marks)
        if self.terms and rest.any():
            data = read_columns(self.kinds, frame[rest], role)
            by_term = [self._term_missing(term, data, role) for term in self.terms]
            marks[len(self.needed) :, rest] = np.concatenate(by_term)
        for cause, absent in zip(self.causes, marks, strict=True):
            if missing == "raise" and absent.any():
                raise LabelShiftError(
                    f"{cause.label[0].upper()}{cause.label[1:]} of the {role} is missing in "
                    f"{count(absent.sum())}, first at index {shown(frame.index[absent.argmax()])}. "
                    "Fill or drop those rows."
                )
        return marks

    def kept(self, frame: pd.DataFrame, role: str, missing: str = "drop") -> Array:
        """Mark the rows in which no term is missing."""
        return frames.complete(self.missing_at(frame, role, missing))

    def _term_missing(self, term: TermSteps, data: pd.DataFrame, role: str) -> Array:
        """Return two lines: missing where a column is, and missing though no column is."""
        lacking = data[list(self.formula.columns_in(term.code))].isna().any(axis=1).to_numpy()
        try:
            found = self._run(term, data, role)
        except LabelShiftError:  # it cannot take missing values at all, as astype(int) cannot
            found = lacking.copy()
            if not lacking.all():
                found[~lacking] = self._run(term, data[~lacking].reset_index(drop=True), role)
        return np.array([found & lacking, found & ~lacking])

    def _run(self, term: TermSteps, data: pd.DataFrame, role: str) -> Array:
        return term.missing_at(steps(self.formula, term.code, data, role, self.state), len(data))


def learn_screen(
    formula: Formula, codes: list[str], source: pd.DataFrame, optional: Collection[str] = ()
) -> Screen:
    """Return the screen for some terms. Transforms in them learn from the first frame screened."""
    apart = {code: learn_screen(formula, [code], source) for code in optional}
    codes = [code for code in codes if code not in apart]
    terms, guesses = [], {}
    for code in codes:
        term, guesses[code] = _tried(TermSteps(formula, code), source)
        terms.append(term)
    needs = {term.code: term.needs() for term in terms}
    run = [term for term in terms if not term.plain]
    code = " ".join(codes)
    rest = frames.complete(frames.missing_cells(source, _needed(formula, needs)))
    used, labels = formula.columns_in(code), declared_factors(code)
    numeric = [name for alias, name in used.items() if alias not in labels]
    for name in numeric:
        refuse_stray_text(source[name], rest, "source")
    in_run = formula.columns_in(" ".join(term.code for term in run))
    kinds = {
        alias: learn_column(source[name][rest], name, alias in labels, False, name in formula.raw)
        for alias, name in in_run.items()
    }
    return Screen(formula, needs, run, kinds, {}, apart, guesses)


def _tried(term: TermSteps, source: pd.DataFrame) -> tuple[TermSteps, list[Reading]]:
    """Settle, once for every frame, which of the user's functions in a term fill missing values."""
    formula = term.formula
    found = {step: conduct(formula, step, source) for step in term.own_steps}
    term = replace(term, fillers=frozenset(step for step in found if found[step] == "fills"))
    guesses = []
    for step in (step for step in found if found[step] != "passes"):
        used, fills = formula.columns_in(step), term.fills(step)
        if fills or replace(term, code=step).needs():  # or its inputs were filled beforehand
            guesses.append(Reading(formula.restore(step), tuple(used.values()), fills))
    return term, guesses


def _needed(formula: Formula, needs: dict[str, set[str]]) -> list[Hashable]:
    aliases = set().union(*needs.values())
    return [name for alias, name in formula.columns.items() if alias in aliases]


# Trying the user's own code on a missing value


def conduct(formula: Formula, code: str, source: pd.DataFrame) -> Conduct:
    """Say what one step does with a missing value. If it forgets in any column, it forgets."""
    used = formula.columns_in(code)
    source = source[list(used.values())]
    source = source[frames.complete(frames.missing_cells(source, list(used.values())))]
    try:
        kinds = {
            alias: learn_column(source[name], name, False, False, name in formula.raw)
            for alias, name in used.items()
        }
        data = read_columns(kinds, source, "source")
    except LabelShiftError:  # the reading of the source will say so, if it is in a row that is used
        return "passes"
    found = [_in_column(formula, code, data, alias) for alias in used if len(data)]
    return "forgets" if "forgets" in found else "fills" if "fills" in found else "passes"


def _in_column(formula: Formula, code: str, data: pd.DataFrame, alias: str) -> Conduct:
    rows = data.iloc[_spread(len(data), ROWS)].reset_index(drop=True)
    blanked = rows[alias].astype("boolean") if rows[alias].dtype == bool else rows[alias]
    at_missing = _result(formula, code, rows.assign(**{alias: blanked.mask(rows.index >= 0)}))
    if at_missing is None or pd.isna(at_missing).any(axis=1).all():
        return "passes"
    if data[alias].dtype != float:  # a label or a flag has no range to tell the two apart by
        return "forgets"
    seen = np.unique(data[alias])
    tried = np.union1d(seen[_spread(len(seen), VALUES)], FAR_VALUES)
    copies = pd.concat([rows] * len(tried), ignore_index=True)
    at_tried = _result(formula, code, copies.assign(**{alias: np.repeat(tried, len(rows))}))
    if at_tried is None or at_tried.size != len(tried) * at_missing.size:
        return "forgets"
    # Filling with a number makes a missing value like that one number, and no other.
    alike = at_tried.astype(str).reshape(len(tried), -1) == at_missing.astype(str).ravel()
    return "forgets" if alike.all(axis=1).sum() > 1 else "fills"


def _spread(length: int, most: int) -> Array:
    return np.linspace(0, length - 1, min(length, most)).astype(int)


def _result(formula: Formula, code: str, rows: pd.DataFrame) -> Any:
    """Return a line for each row, or None if the code cannot take these values."""
    try:
        values = evaluate(formula, code, rows, "source", {})
        table = pd.DataFrame(dict(values) if isinstance(values, dict) else np.asarray(values))
    except (ValueError, TypeError):
        return None
    return table.map(_comparable).to_numpy(object) if len(table) == len(rows) else None


def _comparable(value: Any) -> Any:
    """Make 0, -0.0 and False one value."""
    return float(value) + 0.0 if isinstance(value, (int, float, np.number, np.bool_)) else value
