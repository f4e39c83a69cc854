"""How the rows' weights reach a learner, which may hold other learners."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

import pandas as pd

from .._types import Array
from .clones import is_frozen, parts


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
