"""Labels of groups that are dates written as text, and so have lost the calendar's order."""

import re
from contextlib import suppress
from datetime import datetime
from typing import Any

import pandas as pd

from .._errors import Doubt

MONTHS = "january february march april may june july august september october november december"
WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"

# With any separator written as a slash. A date such as 03/05/2013 fits more than one.
FORMATS = ("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d/%m/%y", "%m/%d/%y", "%m/%Y", "%Y/%m")
TIME_OF_DAY = re.compile(r"[ T]\d{1,2}:\d\d.*")

WAY_OUT = "To order them, use dates, or pd.Categorical(values, categories=[...], ordered=True)."


def text_date_doubts(keys: pd.Index, place: str, pooled_unordered: bool) -> list[Doubt]:
    """Doubt dates as text if sorting has mixed them up, or if pooling has ignored their order."""
    if getattr(keys.dtype, "ordered", False) or not all(isinstance(key, str) for key in keys):
        return []
    labels = keys.unique().sort_values().tolist()  # as the groups are sorted
    readings = _readings(labels) if len(labels) > 1 else []
    causes = []
    if labels == sorted(labels) and any(times != sorted(times) for times in readings):
        causes.append(
            f"{place} is text, so its groups are in the alphabet's order and not the calendar's: "
            f"{', '.join(labels[:3])}."
        )
    if readings and pooled_unordered:
        causes.append(
            f"{'They' if causes else f'{place} holds dates as text. Its groups'} were pooled as "
            "unordered, with no trend and no regard to which are neighbours."
        )
    return [Doubt("text order", " ".join(causes), WAY_OUT)] if causes else []


def _readings(labels: list[str]) -> list[list[Any]]:
    """Return a sort key for each label, for each way in which all of them can be read as dates."""
    readings: list[list[Any]] = []
    with suppress(ValueError):
        readings.append([_from_words(label) for label in labels])
    for form in FORMATS:
        with suppress(ValueError):
            readings.append([_from_numbers(label, form) for label in labels])
    return readings


def _from_numbers(label: str, form: str) -> tuple[datetime, list[int]]:
    date = re.sub(r"\s*[-./]\s*|\s+", "/", TIME_OF_DAY.sub("", label).strip())
    return datetime.strptime(date, form), _numbers("".join(TIME_OF_DAY.findall(label)))


def _from_words(label: str) -> tuple[list[int], int, list[int]]:
    """Return the year if there is one, then the month, weekday or quarter, and then the day."""
    words, calendar = re.findall(r"[a-z]{3,}", label.lower()), f"{MONTHS} {WEEKDAYS}".split()
    places = [k for k, name in enumerate(calendar) if any(map(name.startswith, words))]
    years = [number for number in _numbers(label) if number >= 1000]
    if years:
        places += map(int, re.findall(r"(?<![a-z])q([1-4])\b", label.lower()))
    if not places:
        raise ValueError(f"{label} names no month, weekday or quarter")
    return years, places[0], [number for number in _numbers(label) if number < 1000]


def _numbers(text: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", text)]
