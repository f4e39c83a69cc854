"""Where the terms are missing, and so which rows are dropped. Every frame is screened here."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._errors import LabelShiftError, count, shown
from .._types import Array
from . import columns, design, frames, probing
from .columns import Column
from .evaluation import State, steps
from .formula import Formula
from .gaps import Term


@dataclass(frozen=True)
class Cause:
    """One reason why rows are missing."""

    label: str  # such as "column 'x'"
    unmatched: bool = False  # the row has values, which the term's bins or keys leave out
    made_from: tuple[Hashable, ...] = ()  # the columns of a term that may make gaps of its own
    of_outcome: bool = False
    column: Hashable = None  # whose own gaps these are, if they are not a term's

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
    terms: list[Term]  # those that may fill gaps or make them, and so must be run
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
        return [guess for guess in made if frames.gaps(frame, guess.columns).any()]

    def gaps(self, frame: pd.DataFrame, role: str, missing: str = "drop") -> Array:
        """Mark the missing rows, in a line for each cause; `missing="raise"` refuses them."""
        marks = np.zeros((len(self.causes), len(frame)), dtype=bool)
        marks[: len(self.needed)] = frames.gaps(frame, self.needed)
        rest = frames.complete(marks)
        if self.terms and rest.any():
            data = design.read(self.kinds, frame[rest], role)
            by_term = [self._term_gaps(term, data, role) for term in self.terms]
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
        return frames.complete(self.gaps(frame, role, missing))

    def _term_gaps(self, term: Term, data: pd.DataFrame, role: str) -> Array:
        """Return two lines: missing where a column is, and missing though no column is."""
        lacking = data[list(self.formula.columns_in(term.code))].isna().any(axis=1).to_numpy()
        try:
            found = self._run(term, data, role)
        except LabelShiftError:  # it cannot take gaps at all, as astype(int) cannot
            found = lacking.copy()
            if not lacking.all():
                found[~lacking] = self._run(term, data[~lacking].reset_index(drop=True), role)
        return np.array([found & lacking, found & ~lacking])

    def _run(self, term: Term, data: pd.DataFrame, role: str) -> Array:
        return term.gaps(steps(self.formula, term.code, data, role, self.state), len(data))


def learn(
    formula: Formula, codes: list[str], source: pd.DataFrame, optional: Collection[str] = ()
) -> Screen:
    """Return the screen for some terms. Transforms in them learn from the first frame screened."""
    apart = {code: learn(formula, [code], source) for code in optional}
    codes = [code for code in codes if code not in apart]
    terms, guesses = [], {}
    for code in codes:
        term, guesses[code] = _tried(Term(formula, code), source)
        terms.append(term)
    needs = {term.code: term.needs() for term in terms}
    run = [term for term in terms if not term.plain]
    code, rest = " ".join(codes), frames.complete(frames.gaps(source, _needed(formula, needs)))
    used, labels = formula.columns_in(code), design.declared_factors(code)
    numeric = [name for alias, name in used.items() if alias not in labels]
    for name in numeric:
        columns.refuse_stray_text(source[name], rest, "source")
    in_run = formula.columns_in(" ".join(term.code for term in run))
    kinds = {
        alias: columns.learn(source[name][rest], name, alias in labels, False, name in formula.raw)
        for alias, name in in_run.items()
    }
    return Screen(formula, needs, run, kinds, {}, apart, guesses)


def _tried(term: Term, source: pd.DataFrame) -> tuple[Term, list[Reading]]:
    """Settle, once for every frame, which of the user's functions in a term fill gaps."""
    formula = term.formula
    found = {step: probing.conduct(formula, step, source) for step in term.own_steps}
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
