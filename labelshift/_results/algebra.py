"""Arithmetic on estimates, as far as it stays linear or a ratio of two linear forms.

patsy reads linear forms, but no ratio, and it recurses too deep on a sum of some hundred terms.
"""

from collections import deque
from dataclasses import dataclass, field

CONSTANT = -1  # the position of a linear form's constant, after those of the estimates

Linear = dict[int, float]  # the weight of each position


@dataclass(frozen=True)
class Form:
    numerator: Linear
    denominator: Linear = field(default_factory=lambda: {CONSTANT: 1.0})

    def __add__(self, other: "Form") -> "Form":
        if self.denominator == other.denominator:
            return Form(_plus(self.numerator, other.numerator), self.denominator)
        first = _times(self.numerator, other.denominator)
        second = _times(other.numerator, self.denominator)
        return Form(_plus(first, second), _times(self.denominator, other.denominator))

    def __neg__(self) -> "Form":
        return self * number(-1)

    def __sub__(self, other: "Form") -> "Form":
        return self + -other

    def __mul__(self, other: "Form") -> "Form":
        numerator = _times(self.numerator, other.numerator)
        denominator = _times(self.denominator, other.denominator)
        if not any(denominator.values()):
            raise ValueError("it divides by zero")
        if is_constant(denominator):
            return Form(_times(numerator, {CONSTANT: 1 / denominator[CONSTANT]}))
        return Form(numerator, denominator)

    def __truediv__(self, other: "Form") -> "Form":
        return self * Form(other.denominator, other.numerator)


Token = Form | tuple[int, ...] | str  # a number or an estimate; a whole term; an operator


def number(value: float) -> Form:
    return Form({CONSTANT: value})


def is_constant(linear: Linear) -> bool:
    return linear.keys() <= {CONSTANT}


def evaluate(tokens: list[Token]) -> Form:
    """Work out an expression, or raise `ValueError` with the reason."""
    rest = deque([*tokens, "end"])
    form = _sum(rest)
    if len(rest) > 1:
        raise ValueError("an operator is missing, or a bracket is never opened")
    return form


def _sum(rest: deque[Token]) -> Form:
    form = _product(rest)
    while rest[0] in ("+", "-"):
        form = form + _product(rest)  # the sign is read with the next factor
    return form


def _product(rest: deque[Token]) -> Form:
    form = _factor(rest)
    while rest[0] in ("*", "/"):
        form = form * _factor(rest) if rest.popleft() == "*" else form / _factor(rest)
    return form


def _factor(rest: deque[Token]) -> Form:
    token = rest.popleft()
    if isinstance(token, Form):
        return token
    if token in ("+", "-"):
        return _factor(rest) if token == "+" else -_factor(rest)
    if token != "(":
        raise ValueError("a name or a number is missing")
    form = _sum(rest)
    if rest.popleft() != ")":
        raise ValueError("an operator is missing, or a bracket is never closed")
    return form


def _plus(first: Linear, second: Linear) -> Linear:
    return first | {position: first.get(position, 0) + w for position, w in second.items()}


def _times(first: Linear, second: Linear) -> Linear:
    if is_constant(first):
        first, second = second, first
    if not is_constant(second):
        raise ValueError("it is neither linear in the estimates nor one ratio")
    return {position: weight * second[CONSTANT] for position, weight in first.items()}
