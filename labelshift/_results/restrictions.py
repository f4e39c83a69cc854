"""Every way to state restrictions on estimates, read into matrices."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints

from .._errors import LabelShiftError, between, count, shown
from .._estimands.inference import Inference
from .._types import Array
from . import sentences
from .algebra import CONSTANT, Form, is_constant, number
from .names import NUMBER, Names


@dataclass(frozen=True)
class Restrictions:
    """For each line, numerator / denominator = value.

    Both matrices have a column for each estimate and a last one for a constant. The
    denominator of a linear restriction is one.
    """

    numerators: Array
    denominators: Array
    values: Array
    words: list[Any]  # the left side of each line

    @property
    def is_ratio(self) -> Array:
        return np.asarray(self.denominators[:, :CONSTANT].any(axis=1))

    def __getitem__(self, part: slice) -> "Restrictions":
        return Restrictions(*(field[part] for field in vars(self).values()))

    @property
    def equations(self) -> list[str]:
        return [f"{w} = {v + 0:g}" for w, v in zip(self.words, self.values, strict=True)]

    def __str__(self) -> str:
        lines = self.equations
        return ", ".join(lines[:20]) + (f" and {len(lines) - 20:,} more" * (len(lines) > 20))


def parse(spec: Any, inference: Inference) -> Restrictions:
    """Read text, a dict of values, weights, or a pair of weights and values."""
    names, terms = Names(inference.names), dict(inference.terms)
    if isinstance(spec, (list, tuple)) and spec and all(isinstance(s, str) for s in spec):
        spec = ", ".join(spec)
    if isinstance(spec, LinearConstraints):
        spec = (spec.constraint_matrix, spec.constraint_values)
    try:
        if isinstance(spec, str):
            return _of_equations(sentences.read(spec, names, terms), names)
        if isinstance(spec, Mapping):
            return _of_equations(_of_mapping(spec, names, terms), names)
        weights, values = spec if isinstance(spec, tuple) and len(spec) == 2 else (spec, 0)
        return _of_weights(weights, values, names)
    except LabelShiftError:
        raise
    except (ValueError, TypeError) as error:
        raise LabelShiftError(
            f"Could not read {shown(spec)} as linear restrictions such as 'a - b = 0', or a ratio: "
            f"{error}. {names.listed()} Backticks make any of them unambiguous."
        ) from error


def _of_mapping(
    values: Mapping[Any, Any], names: Names, terms: sentences.Terms
) -> list[tuple[Form, Form]]:
    """Read {"a": 1, "b + c": 2} as a = 1, b + c = 2."""
    equations = []
    for key, value in values.items():
        value = number(between(f"The value of {shown(key)}", value, -np.inf))
        if isinstance(key, str) and key not in names:
            equations += [(a - b, value) for a, b in sentences.read(key, names, terms)]
        else:
            equations += [(Form({names.position(key): 1.0}), value)]
    return equations


def _of_equations(equations: list[tuple[Form, Form]], names: Names) -> Restrictions:
    numerators, denominators = np.zeros((2, len(equations), len(names) + 1))
    values = np.zeros(len(equations))
    for line, (left, right) in enumerate(equations):
        form = left - right
        if is_constant(form.denominator):
            values[line] = -form.numerator.pop(CONSTANT, 0)
        elif is_constant(right.numerator | right.denominator):
            form, values[line] = left, right.numerator[CONSTANT]
        numerators[line, list(form.numerator)] = list(form.numerator.values())
        denominators[line, list(form.denominator)] = list(form.denominator.values())
    return _checked(numerators, denominators, values, names)


def _of_weights(weights: Any, values: Any, names: Names) -> Restrictions:
    labelled = (pd.Series, Mapping)
    if isinstance(weights, pd.DataFrame):
        lines = [_aligned(line, names) for _, line in weights.iterrows()]
    elif isinstance(weights, list) and all(isinstance(line, labelled) for line in weights):
        lines = [_aligned(line, names) for line in weights]
    else:
        lines = [_aligned(weights, names)] if isinstance(weights, labelled) else weights
    matrix = np.atleast_2d(np.asarray(lines, dtype=float))
    if matrix.shape[1:] != (len(names),):
        raise ValueError(f"its shape is {matrix.shape}, for {count(len(names), 'estimate')}")
    has_titles = isinstance(weights, pd.DataFrame) and not _is_unlabelled(weights.index)
    if has_titles and isinstance(values, pd.Series) and not _is_unlabelled(values.index):
        if set(values.index) != set(weights.index):
            raise ValueError("the values and the lines of weights have different labels")
        values = values.reindex(weights.index)
    values = np.asarray(values, dtype=float)
    if values.ndim and values.size != len(matrix):
        raise ValueError(f"it has {count(values.size, 'value')} for {count(len(matrix), 'line')}")
    numerators, denominators = np.zeros((2, len(matrix), len(names) + 1))
    numerators[:, :CONSTANT], denominators[:, CONSTANT] = matrix, 1
    found = _checked(numerators, denominators, np.resize(values, len(matrix)), names)
    return replace(found, words=weights.index.tolist()) if has_titles else found


def _aligned(weights: Any, names: Names) -> Array:
    """Put labelled weights in the order of the estimates. Those not named get zero."""
    labels = weights.keys()
    if _is_unlabelled(labels) and len(labels) == len(names) and any(j not in names for j in labels):
        return np.asarray(weights, dtype=float)
    positions = [names.position(label) for label in labels]
    if len(set(positions)) < len(positions):
        raise ValueError("it names an estimate twice")
    line = np.zeros(len(names))
    line[positions] = [weight for _, weight in weights.items()]
    return line


def _is_unlabelled(labels: Any) -> bool:
    return isinstance(labels, pd.Index) and labels.equals(pd.RangeIndex(len(labels)))


def _checked(numerators: Array, denominators: Array, values: Array, names: Names) -> Restrictions:
    if not all(np.isfinite(part).all() for part in (numerators, denominators, values)):
        raise ValueError("a weight or a value is missing or infinite")
    named = numerators[:, :CONSTANT].any(axis=1) | denominators[:, :CONSTANT].any(axis=1)
    if not len(values) or not named.all():
        raise ValueError("a restriction names no estimate")
    labels = [f"`{n}`" if re.fullmatch(f"-?{NUMBER}", n) else n for n in names.labels]
    words = [
        f"{_in_words(top, labels, True)} / {_in_words(bottom, labels, True)}"
        if bottom[:CONSTANT].any()
        else _in_words(top, labels, False)
        for top, bottom in zip(numerators, denominators, strict=True)
    ]
    return Restrictions(numerators, denominators, values, words)


def _in_words(line: Array, labels: list[str], bracketed: bool) -> str:
    def term(position: int) -> str:
        size = abs(line[position])
        if position == len(labels):
            return f"{size:g}"
        return labels[position] if size == 1 else f"{size:g} * {labels[position]}"

    added = [f"+ {term(j)}" for j in np.flatnonzero(line > 0).tolist()]
    taken = [f"- {term(j)}" for j in np.flatnonzero(line < 0).tolist()]
    text = " ".join(added + taken).removeprefix("+ ") or "0"
    return f"({text})" if bracketed and re.search(r"[-+*] ", text) else text
