"""Arguments that R and statsmodels take, and what to write here in their place."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

from .._errors import ArgumentError, suggestion

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# For some foreign names: the argument that does their job here, and how to give it.
_ADVICE = {
    "data df frame train": (
        "source",
        "Pass the labelled frame as source, and the other as target.",
    ),
    "newdata new_data test": ("target", "Pass the unlabelled frame as target."),
    "family link model estimator": ("cond_model", "Write cond_model=, as in cond_model='poisson'."),
    "subset": ("source", "Filter the frame first, as in source[source['age'] > 18]."),
    "weights weight sample_weight var_weights": (
        "source",
        'Pass Sample(frame, weights="column") in place of the frame.',
    ),
    "freq_weights counts": ("source", 'Pass Sample(frame, counts="column") in place of the frame.'),
    "cluster clusters groups ids cov_type": (
        "source",
        'For clustered rows, pass Sample(frame, cluster="column") in place of the frame.',
    ),
    "strata": ("source", 'Pass Sample(frame, strata="column") in place of the frame.'),
    "na_action na_rm dropna": ("missing", "Write missing='drop', 'keep' or 'raise'."),
    "random_state rng": ("seed", "Write seed=, with a whole number."),
    "offset exposure": ("formula", "Put that column in the formula, as a covariate."),
    "alpha level conf_level": ("cond_model", "Give the level to the fit's confint()."),
}


def explains_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function answer a keyword that it does not take with the one that it does."""
    taken = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        require_known(function.__name__, keywords, taken)
        return function(*args, **keywords)

    return checked


def require_known(function: str, keywords: Iterable[str], taken: list[str]) -> None:
    for name in keywords:
        if name not in taken:
            raise ArgumentError(
                f"{function}() got an unexpected keyword argument {name!r}. {_advice(name, taken)}"
            )


def _advice(name: str, taken: list[str]) -> str:
    for names, (ours, advice) in _ADVICE.items():
        if name.replace(".", "_") in names.split() and ours in taken:
            return advice
    return f"It takes {', '.join(taken)}.{suggestion(name, taken)}"
