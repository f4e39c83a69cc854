"""A test's published accuracy, as the table of a validation study that would have reported it."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.stats.proportion import proportion_confint

from .._errors import LabelShiftError, count, shown

COUNTS, WEIGHTS = "implied rows", "implied weight"
EXACT = 10**9  # the rows behind a figure that has no error
FEWEST = 10  # behind any figure: half of what a source needs
_NAME = r"\s*(?:`([^`]+)`|([^\W\d]\w*))\s*"


@dataclass(frozen=True)
class Figure:
    """A proportion, and the number of rows that its limits imply."""

    estimate: float
    rows: int

    @classmethod
    def of(cls, name: str, given: Any) -> "Figure":
        numbers = _fractions(name, given)
        estimate, lower, upper = numbers * 3 if len(numbers) == 1 else numbers
        if not lower <= estimate <= upper:
            raise LabelShiftError(
                f"The limits of the {name}, {lower:g} to {upper:g}, do not hold its estimate, "
                f"{estimate:g}. Give (estimate, lower, upper), in that order."
            )

        def slack(rows: float) -> float:
            """Positive while Wilson's interval is as wide as the given one, and reaches as far."""
            low, high = proportion_confint(estimate * rows, rows, method="wilson")
            reach = max(estimate - low, high - estimate) - max(estimate - lower, upper - estimate)
            return float(min(high - low - (upper - lower), reach))

        if slack(FEWEST - 0.5) < 0:
            raise LabelShiftError(
                f"The limits of the {name}, {lower:g} to {upper:g}, are those of a study of under "
                f"{FEWEST} rows, which is too few. Check them, or find a larger study."
            )
        rows = EXACT if slack(EXACT) >= 0 else round(optimize.brentq(slack, FEWEST - 0.5, EXACT))
        return cls(estimate, rows)

    def lines(self) -> list[tuple[int, float]]:
        """Return the count and the weight of the right results, and then of the wrong ones.

        Counts are whole, so the weights make up what rounding takes from the estimate.
        """
        shares = self.estimate, 1 - self.estimate
        right = int(
            np.clip(round(shares[0] * self.rows), shares[0] > 0, self.rows - (shares[1] > 0))
        )
        counts = right, self.rows - right
        return [(n, self.rows * share / max(n, 1)) for n, share in zip(counts, shares, strict=True)]

    def described(self, of: str) -> str:
        size = "taken as exact" if self.rows == EXACT else f"as if from {count(self.rows, of)}"
        return f"{self.estimate:.6g}, {size}"


@dataclass(frozen=True)
class Accuracy:
    outcome: str
    test: str
    sensitivity: Figure
    specificity: Figure

    @classmethod
    def of(cls, formula: Any, sensitivity: Any, specificity: Any) -> "Accuracy":
        match = re.fullmatch(f"{_NAME}~{_NAME}", formula) if isinstance(formula, str) else None
        names = [name for name in match.groups() if name] if match else []
        if len(set(names) - {COUNTS, WEIGHTS}) != 2:
            raise LabelShiftError(
                "The formula of from_accuracy must name the outcome and one test, as in "
                f"'infected ~ positive', not {shown(formula)}."
            )
        figures = Figure.of("sensitivity", sensitivity), Figure.of("specificity", specificity)
        if figures[0].estimate + figures[1].estimate <= 1 + 1e-9:
            raise LabelShiftError(
                f"A test of sensitivity {figures[0].estimate:g} and specificity "
                f"{figures[1].estimate:g} is positive no more often in cases than in controls, so "
                "it cannot show the prevalence. The two must sum to over one: the specificity is "
                "one less the rate of false positives."
            )
        return cls(names[0], names[1], *figures)

    def table(self) -> pd.DataFrame:
        lines = self.sensitivity.lines() + self.specificity.lines()
        table = pd.DataFrame({self.outcome: [1, 1, 0, 0], self.test: [True, False, False, True]})
        table[COUNTS], table[WEIGHTS] = map(list, zip(*lines, strict=True))
        return table[table[COUNTS] > 0]

    def __str__(self) -> str:
        return (
            f"sensitivity {self.sensitivity.described('case')}; "
            f"specificity {self.specificity.described('control')}"
        )


def _fractions(name: str, given: Any) -> list[float]:
    """Return a number, or an estimate and its limits, as a list."""
    several = isinstance(given, (tuple, list, pd.Series)) or np.ndim(given) == 1
    numbers = list(given) if several else [given]
    real = all(isinstance(each, Real) and not isinstance(each, bool) for each in numbers)
    if not real or len(numbers) != (3 if several else 1):
        raise LabelShiftError(
            f"{name} must be (estimate, lower, upper) at 95%, or one number that is taken as "
            f"exact, not {shown(given)}."
        )
    if not all(0 <= each <= 1 for each in numbers):
        percentages = all(0 <= each <= 100 for each in numbers)
        raise LabelShiftError(
            f"{name} must lie from 0 to 1, not {shown(given)}."
            + " If these are percentages, divide them by 100." * percentages
        )
    return [float(each) for each in numbers]
