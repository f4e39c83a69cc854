"""Copies of a scikit-learn estimator: seeded, fitted on some rows, and asked about others.

Learners differ in the names and the weights that they accept, so `spellings` and `routes` list the
ways to try.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from inspect import signature
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LabelShiftError
from .._formula.encoding import Rows
from .._types import Array


def seeded(learner: Any, seed: int) -> Any:
    """Return an untrained copy, in which every unset `random_state` is set."""
    from sklearn.base import clone

    copy, rng = clone(learner), np.random.default_rng(seed)
    for part in parts(copy):
        shared = is_frozen(part) or isinstance(part, (type, FunctionType))  # clone copies neither
        if not shared and getattr(part, "random_state", 0) is None:
            part.random_state = int(rng.integers(2**31))
    return copy


def output(clone: Any, spelling: "Spelling", frame: pd.DataFrame) -> Array:
    """Return a few numbers for each row: a prediction, or a score for each class."""
    with blaming_the_learner(clone, frame):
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
def blaming_the_learner(learner: Any, frame: pd.DataFrame) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise LabelShiftError(
            f"The cond_model {type(learner).__name__} failed with {type(error).__name__}: {error} "
            f"(It was given the columns {', '.join(map(str, frame.columns[:8]))}. A learner gets "
            "the formula's model-matrix columns, and RawColumns(learner) the columns as they are.)"
        ) from error


# How the columns and the classes are shown to a learner


class Absent(Enum):
    """How a learner is shown missing values, with the summary's words for each way."""

    NONE = ""
    AS_NAN = ", missing values as NaN"
    MARKED = ", missing values filled and marked"
    FILLED = ", missing values filled"  # for a learner trained elsewhere, without the indicators


@dataclass(frozen=True)
class Spelling:
    """What a learner is told that the columns and the classes are called."""

    columns: list[Any]
    raw: bool  # the formula's own columns, and not its model matrix
    classes: Array | None  # None for a regressor
    absent: Absent = Absent.NONE

    def frame(self, rows: Rows) -> pd.DataFrame:
        filling, as_nan, width = rows.filling, self.absent is Absent.AS_NAN, len(self.columns)
        if not self.raw:
            matrix = rows.matrix
            if filling and rows.missing_at is not None and as_nan:
                matrix = filling.emptied(matrix, rows.missing_at)
            frame = pd.DataFrame(matrix[:, :width], columns=self.columns)
            return frame.drop(columns="Intercept", errors="ignore")
        frame = rows.frame[self.columns].reset_index(drop=True)
        if filling:
            frame = filling.filled_frame(frame, takes_missing=as_nan)
        if filling and self.absent is Absent.MARKED:
            marks = pd.DataFrame(rows.matrix[:, len(filling.term_of) :], columns=filling.names)
            frame = pd.concat([frame, marks], axis=1)
        return frame

    def indicators(self, classes: Array) -> Array:
        """Return a line for each of a learner's classes, which marks that class of ours."""
        known = [] if self.classes is None else self.classes.tolist()
        return np.eye(len(known))[[known.index(name) for name in np.ravel(classes).tolist()]]


def spellings(columns: list[Any], raw: bool, classes: Array | None, rows: Rows) -> list[Spelling]:
    """List what to offer a learner: missing values as NaN, and then filled ones."""
    filling = rows.filling
    if not (filling and (filling.patchy if raw else filling.learnt.any())):
        return _namings(columns, raw, classes, Absent.NONE)
    unmarked = columns if raw else columns[: len(filling.term_of)]
    offers = [(unmarked, Absent.AS_NAN), (columns, Absent.MARKED), (unmarked, Absent.FILLED)]
    return [
        spelling
        for names, absent in offers
        if filling.names or absent is not Absent.MARKED
        for spelling in _namings(names, raw, classes, absent)
    ]


def _namings(
    columns: list[Any], raw: bool, classes: Array | None, absent: Absent
) -> list[Spelling]:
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
    return [Spelling(names, raw, coding, absent) for names in namings for coding in codings]


# How the rows' weights reach a learner, which may hold other learners


@dataclass(frozen=True)
class Route:
    """An argument of `fit`, and whether scikit-learn's metadata routing passes it on."""

    argument: str
    routed: bool

    def fit(self, copy: Any, frame: pd.DataFrame, y: Array, weights: Array) -> None:
        from sklearn import config_context

        with config_context(enable_metadata_routing=self.routed):  # for this thread only
            if self.routed:
                _request_weights(copy)
            copy.fit(frame, y, **{self.argument: weights})


def routes(learner: Any) -> list[Route]:
    """List the ways to try. Some learners take weights only with routing, and some only without."""
    from sklearn import get_config

    if without_weights(learner):
        return []
    plain, routed = Route(_argument(learner), False), Route("sample_weight", True)
    if not _members(learner):
        return [plain]
    # Without routing, a pipeline inside a calibrator would go without them.
    nested = _names_weights(learner) and any(hasattr(m, "steps") for m in _members(learner))
    routing = get_config()["enable_metadata_routing"]
    return [routed, plain] if routing or nested else [plain, routed]


def without_weights(learner: Any) -> list[Any]:
    """Return the learner, or those in it, that must learn from weights and cannot."""
    if is_frozen(learner) or (_names_weights(learner) and not hasattr(learner, "estimators")):
        return []
    if members := _members(learner):
        return [each for member in members for each in without_weights(member)]
    # A TransformedTargetRegressor with no regressor fits a line.
    return [] if hasattr(learner, "regressor") else [learner]


def _members(learner: Any) -> list[Any]:
    """Return the learners that make this one's predictions."""
    if hasattr(learner, "steps"):
        return [learner.steps[-1][1]]
    settings = learner.get_params(deep=False) if hasattr(learner, "get_params") else {}
    voters = [pair[-1] for pair in settings.get("estimators") or () if isinstance(pair, tuple)]
    return [
        each
        for each in [*voters, *settings.values()]
        if hasattr(each, "fit") and hasattr(each, "predict")
    ]


def _names_weights(learner: Any) -> bool:
    from sklearn.utils.validation import has_fit_parameter

    return bool(has_fit_parameter(learner, "sample_weight"))


def _argument(learner: Any) -> str:
    """Return what `fit` calls the weights without routing. A search hands its arguments on."""
    members = _members(learner)
    if hasattr(learner, "steps"):
        return f"{learner.steps[-1][0]}__{_argument(members[0])}"
    if len(members) == 1 and not (_names_weights(learner) or hasattr(learner, "estimators")):
        return _argument(members[0])
    return "sample_weight"


def _request_weights(copy: Any) -> None:
    """Have every predictor and scorer in a copy ask for the weights.

    A transformer gets them only if the user has asked for that, as without routing.
    """
    from sklearn.metrics import get_scorer
    from sklearn.utils.metadata_routing import get_routing_for_object

    for part in parts(copy):
        if is_frozen(part) or isinstance(part, type):
            continue
        if isinstance(getattr(part, "scoring", None), str):
            part.scoring = get_scorer(part.scoring).set_score_request(sample_weight=True)
        for method in "fit", "score":
            request = getattr(part, f"set_{method}_request", None)
            if request and "sample_weight" in signature(request).parameters:
                asked = get_routing_for_object(part).consumes(method, ["sample_weight"])
                transformer = hasattr(part, "transform") and not hasattr(part, "predict")
                request(sample_weight=bool(asked) or not transformer)
