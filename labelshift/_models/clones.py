"""Copies of a scikit-learn estimator: seeded, fitted on some rows, and asked about others."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError
from .._inputs.design import Rows
from .._types import Array


class Gaps(Enum):
    """How a learner is shown the gaps that were kept. The values are for the summary."""

    NONE = ""
    AS_NAN = ", gaps as NaN"
    MARKED = ", gaps filled and marked"
    FILLED = ", gaps filled"  # for a learner that was trained elsewhere, on these columns only


@dataclass(frozen=True)
class Spelling:
    """What a learner is told that the columns and the classes are called."""

    columns: list[Any]
    raw: bool  # the formula's own columns, and not its design matrix
    classes: Array | None  # None for a regressor
    gaps: Gaps = Gaps.NONE

    def frame(self, rows: Rows) -> pd.DataFrame:
        filling, as_nan, width = rows.filling, self.gaps is Gaps.AS_NAN, len(self.columns)
        if not self.raw:
            matrix = rows.matrix
            if filling and rows.gaps is not None and as_nan:
                matrix = filling.emptied(matrix, rows.gaps)
            frame = pd.DataFrame(matrix[:, :width], columns=self.columns)
            return frame.drop(columns="Intercept", errors="ignore")
        frame = rows.frame[self.columns].reset_index(drop=True)
        if filling:
            frame = filling.filled_frame(frame, takes_gaps=as_nan)
        if filling and self.gaps is Gaps.MARKED:
            marks = pd.DataFrame(rows.matrix[:, len(filling.term_of) :], columns=filling.names)
            frame = pd.concat([frame, marks], axis=1)
        return frame

    def indicators(self, classes: Array) -> Array:
        """Return a line for each of a learner's classes, which marks that class of ours."""
        known = [] if self.classes is None else self.classes.tolist()
        return np.eye(len(known))[[known.index(name) for name in np.ravel(classes).tolist()]]


def spellings(columns: list[Any], raw: bool, classes: Array | None, source: Rows) -> list[Spelling]:
    """List what to offer a learner: gaps as NaN first, and filled ones if it refuses those."""
    filling = source.filling
    if not (filling and (filling.patchy if raw else filling.learnt.any())):
        return _namings(columns, raw, classes, Gaps.NONE)
    unmarked = columns if raw else columns[: len(filling.term_of)]
    offers = [(unmarked, Gaps.AS_NAN), (columns, Gaps.MARKED), (unmarked, Gaps.FILLED)]
    return [
        spelling
        for names, gaps in offers
        if filling.names or gaps is not Gaps.MARKED
        for spelling in _namings(names, raw, classes, gaps)
    ]


def _namings(columns: list[Any], raw: bool, classes: Array | None, gaps: Gaps) -> list[Spelling]:
    """List ways to say the same thing: the user's names first, and then plain ones.

    A pipeline or class weights may refer to the user's names, while XGBoost and LightGBM
    refuse brackets and colons in a column's name, and XGBoost any class but 0, 1, ...
    """
    plain = [
        name if raw or name.isidentifier() else re.sub(r"\W+", "_", f"{name} {j}")
        for j, name in enumerate(columns)
    ]
    codings = [classes] if classes is None else [classes, np.arange(len(classes))]
    namings = [columns] if plain == columns else [columns, plain]
    return [Spelling(names, raw, coding, gaps) for names in namings for coding in codings]


def seeded(learner: Any, seed: int) -> Any:
    """Return an untrained copy, in which every unset `random_state` is set."""
    from sklearn.base import clone

    copy, rng = clone(learner), np.random.default_rng(seed)
    for part in parts(copy):
        if not is_frozen(part) and getattr(part, "random_state", 0) is None:
            part.random_state = int(rng.integers(2**31))
    return copy


def output(clone: Any, spelling: Spelling, frame: pd.DataFrame) -> Array:
    """Return a few numbers for each row: a prediction, or a score for each class."""
    with explained(clone, frame):
        if spelling.classes is None:
            values = np.reshape(clone.predict(frame), (len(frame), 1))
        elif hasattr(clone, "predict_proba"):  # a fold may lack a rare class
            values = clone.predict_proba(frame) @ spelling.indicators(clone.classes_)
        elif hasattr(clone, "decision_function") and len(clone.classes_) == len(spelling.classes):
            values = np.reshape(clone.decision_function(frame), (len(frame), -1))
        else:
            values = spelling.indicators(clone.predict(frame))
        return np.asarray_chkfinite(values, dtype=float)


def is_frozen(learner: Any) -> bool:
    """Say whether the learner was trained elsewhere, and ignores `fit`."""
    return type(learner).__name__ == "FrozenEstimator"


def parts(learner: Any) -> Iterator[Any]:
    """Yield a learner and all that it holds: steps, splitters, and the entries of a grid."""
    yield learner
    inner: Any = ()
    if isinstance(learner, (list, tuple, dict)):
        inner = learner.values() if isinstance(learner, dict) else learner
    elif hasattr(learner, "get_params") and not isinstance(learner, type):
        inner = () if is_frozen(learner) else learner.get_params(deep=False).values()
    for part in inner:
        yield from parts(part)


@contextmanager
def explained(learner: Any, frame: pd.DataFrame) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise LabelShiftError(
            f"The cond_model {type(learner).__name__} failed with {type(error).__name__}: {error} "
            f"(It was given the columns {', '.join(map(str, frame.columns[:8]))}. A learner gets "
            "the formula's design columns, and RawColumns(learner) the columns as they are.)"
        ) from error
