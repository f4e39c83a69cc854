"""What a picture says about its fit in words: the estimator, and a rejected check."""

from collections.abc import Hashable, Mapping
from typing import Any

from ..._analysis import Analysis
from ..._checks.verdicts import verdict
from ..._errors import count
from ..._results.names import printed


def of_fit(analysis: Analysis) -> list[str]:
    test = analysis.assumption.test
    if verdict(test) != "REJECTED":
        return []
    pvalue = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
    where = " in the whole target" if analysis.call.within else ""
    return [f"The check rejects label shift{where} ({pvalue}).", _consequence(analysis)]


def of_groups(whole: Analysis, verdicts: list[str]) -> list[str]:
    rejected, groups = verdicts.count("REJECTED"), count(len(verdicts), "group")
    if rejected:
        return [f"The check rejects label shift in {rejected:,} of {groups}.", _consequence(whole)]
    if verdict(whole.assumption.test) == "REJECTED":
        return ["The check rejects label shift in the whole target.", _consequence(whole)]
    return []


def _consequence(analysis: Analysis) -> str:
    if analysis.pilot:
        return "The estimates do not assume it: they use the pilot."
    if analysis.drift:
        return "The estimates do not assume it: they allow for drift."
    return "The fit assumes it, and may be far off."


def estimator(analysis: Analysis) -> str:
    """Return the words that follow "Target" or "Estimate" in a legend."""
    if analysis.pilot:
        return " with pilot and drift" if analysis.drift else " with pilot"
    return " with drift" if analysis.drift else ""


def stratum(values: Mapping[Hashable, Any]) -> str:
    return ", ".join(
        f"{name} = {f'{value:.4g}' if isinstance(value, float) else printed(value)}"
        for name, value in values.items()
    )
