"""Which of a saved fit's numbers moved when it was fitted again."""

from typing import Any

import numpy as np

import labelshift

from .._results.names import printed

# In standard errors. Another machine's rounding stays below it, and no conclusion rests on it.
TOLERANCE = 1e-6
MOST_LISTED = 15
_COLUMNS = {
    "estimate": "estimate",
    "std_error": "standard error",
    "lower": "lower limit",
    "upper": "upper limit",
}
_CHECK = {"statistic": "statistic", "df": "degrees of freedom", "pvalue": "p-value"}


def moved(saved: dict[str, Any], fresh: dict[str, Any], version: str) -> list[str]:
    """Return one warning that lists the changes, or none."""
    before, after, absent = _numbers(saved), _numbers(fresh), (np.nan, 0.0)
    changes = []
    for name in before | after:
        (old, scale), (new, _) = before.get(name, absent), after.get(name, absent)
        if not np.isclose(new, old, rtol=1e-12, atol=TOLERANCE * scale, equal_nan=True):
            changes.append(f"{name} {_from_to(old, new)}")
    if not changes:
        return []
    more = f"; and {len(changes) - MOST_LISTED} more" if len(changes) > MOST_LISTED else ""
    return [
        f"The fit was saved by labelshift {version}, and its numbers moved when "
        f"{labelshift.__version__} fitted it again: {'; '.join(changes[:MOST_LISTED])}{more}. "
        "The saved results are in fit.saved."
    ]


def _numbers(results: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """Return each number by name, with the scale on which to judge a change in it."""
    table, check = results["table"], results["check"]
    errors = np.nan_to_num(table["std_error"], posinf=0)
    numbers = {
        f"the check's {words}": (check[key], np.fmax(check[key], 1.0))
        for key, words in _CHECK.items()
    }
    return {
        f"the {words} of {printed(term)}": (value, error)
        for column, words in _COLUMNS.items()
        for term, value, error in zip(table.index, table[column], errors, strict=True)
    } | numbers


def _from_to(old: float, new: float) -> str:
    """Show as many digits as it takes to tell the two apart."""
    digits = next((n for n in range(4, 17) if f"{old:.{n}g}" != f"{new:.{n}g}"), 17)
    return f"from {old:.{digits}g} to {new:.{digits}g}"
