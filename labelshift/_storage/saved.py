"""What is kept of a fit: its call, its data and its reported results. No internals."""

import inspect
import sys
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

import labelshift

from .._analysis import run
from .._call import Call
from .._checks.chisquare import ChiSquareTest
from .._errors import ArgumentError, LabelShiftError, suggestion, warn
from .._inputs import frames
from .._inputs.portable import Portable
from .._inputs.sample import Sample
from .._inputs.scope import caller_scope
from .._results.estimates import Estimates
from .._results.fit import Fit
from .comparison import moved


def label(section: str, name: str) -> str:
    """Return what messages call an argument, or a value from the formula's scope."""
    return f"the formula's {name}" if section == "scope" else name


def is_lazy(target: Any) -> bool:
    return frames.is_dask(target.frame if isinstance(target, Sample) else target)


def is_on_cluster(target: Any) -> bool:
    """Say whether a Dask target's recipe starts from partitions in a cluster's memory."""
    frame = target.frame if isinstance(target, Sample) else target
    distributed = sys.modules.get("distributed")
    return bool(frames.is_dask(frame) and distributed and distributed.futures_of(frame))


@dataclass(frozen=True, eq=False, repr=False)
class SavedFit:
    """A fit as its file has it: the call, the data, and the results reported at the time.

    It is ``load(path).saved``, and what `load` returns when it does not refit.

    Attributes
    ----------
    version : str
        Of the release that saved it.
    arguments : dict
        Those of `labelshift`, such as ``arguments["source"]``.
    scope : dict
        The functions and values that the formula took from the caller's variables.
    lost : dict
        The reason for each argument or value that could not be restored. None takes its place.
    """

    version: str
    arguments: dict[str, Any]
    scope: dict[str, Any]
    lost: dict[str, str]
    _results: dict[str, Any]

    @classmethod
    def _of(cls, fit: Fit) -> "SavedFit":
        lost: dict[str, str] = {}

        def plain(name: str, value: Any) -> Any:
            try:
                value = value.get() if isinstance(value, Portable) else value
            except LabelShiftError:
                lost[name] = "it did not survive an earlier pickling"
                return None
            return value.frame if isinstance(value, Sample) and not value._plan.columns else value

        held, values = fit._analysis.call.held, fit._analysis.source.design.formula.values
        arguments = {name: plain(name, value) for name, value in held.items()}
        scope = {name: plain(label("scope", name), value) for name, value in values.values()}
        return cls(labelshift.__version__, arguments, scope, lost, reported(fit, fit.check()))

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._results["table"]["estimate"].copy()

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._results["table"]["std_error"].copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts that the fit had."""
        return tuple(self._results["warnings"])

    def confint(self) -> pd.DataFrame:
        """Return the 95% intervals."""
        return self._results["table"][["lower", "upper"]].copy()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates."""
        return self._results["covariance"].copy()

    def check(self) -> ChiSquareTest:
        """Return the test of label shift."""
        return ChiSquareTest(**self._results["check"])

    def refit(self, **changes: Any) -> Fit:
        """Fit the saved call, with any `changes` to its arguments, and warn if a number moved.

        Give a lost argument here. A function that the formula lost is looked up where you call.
        """
        defaults = {
            name: parameter.default
            for name, parameter in inspect.signature(labelshift.labelshift).parameters.items()
        }
        # The fit of one group also says which rows it is `within`.
        for name in (self.arguments | changes).keys() - defaults.keys() - {"within"}:
            raise ArgumentError(
                f"labelshift {labelshift.__version__} has no argument {name!r}."
                + (suggestion(name, defaults) if name in changes else " Upgrade it.")
            )
        caller = caller_scope()
        found = {n: caller[n] for n in self.scope if label("scope", n) in self.lost and n in caller}
        given = [*changes, *(label("scope", name) for name in found)]
        if lost := [f"{name} ({why})" for name, why in self.lost.items() if name not in given]:
            raise LabelShiftError(
                f"The saved fit has lost {', and '.join(lost)}. Pass a lost argument to its "
                "refit(), and define what the formula lost before you call that."
            )
        call = Call({}).with_arguments(defaults | self.arguments | changes)
        try:
            fit = Fit._of(run(call, self.scope | found))
        except Exception as error:
            if "target" in changes or not is_on_cluster(self.arguments["target"]):
                raise
            raise LabelShiftError(
                "The saved target was persisted on a Dask cluster, so its rows are not in the "
                f"file, and they could not be read from there ({type(error).__name__}). Read "
                "them again, and pass them as refit(target=...)."
            ) from error
        news = moved(self._results, reported(fit, fit.check()), self.version)
        warn([*news, *(doubt for doubt in fit.warnings if doubt not in self.warnings)])
        return replace(fit._with_warnings(news), saved=self)

    def __getattr__(self, name: str) -> Any:
        hint = " That needs a Fit: call refit()." if name[0] != "_" and hasattr(Fit, name) else ""
        raise AttributeError(f"A SavedFit has no {name!r}.{hint}")

    def __repr__(self) -> str:
        return f"Saved by labelshift {self.version}, which reported:\n{self._results['summary']}"


def reported(estimates: Estimates, test: ChiSquareTest) -> dict[str, Any]:
    """Return the results that are saved, as plain values and frames."""
    return {
        "table": pd.concat([estimates.params, estimates.bse, estimates.confint()], axis=1),
        "covariance": estimates.cov_params(),
        "check": {key: getattr(test, key) for key in ("hypothesis", "statistic", "df", "pvalue")},
        "warnings": list(estimates.warnings),
        "summary": estimates.summary().as_text(),
    }
