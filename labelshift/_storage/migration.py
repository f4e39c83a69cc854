"""What earlier releases pickled, read from stand-ins: fits of format 0, and other results.

A fit of 0.1.0 did not hold its call. The data are taken from its encoded samples here, and the
settings are worked out from their traces in `recovery`.
"""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import labelshift

from .._checks.chisquare import ChiSquareTest, FTest
from .._errors import LabelShiftError, count
from .._estimands.distribution import _QuantileInterval
from .._estimands.inference import Inference, ShareInterval
from .._estimands.intervals import Rescaled
from .._results.estimates import Context, Estimates
from .._results.ttest import TTest
from . import learners, recovery
from .pickles import is_a
from .saved import SavedFit, label, reported
from .unpickling import Unpickler, reason

VERSION = "0.1.0"
# Public classes that still take the fields which they had.
_RESULTS = ("Check", "ChiSquareTest", "Simulation", "Summary", "Validation")
_SETTINGS = ("DensityRatio", "Kernel", "Landweber", "Tilt")


def fit(old: Any) -> tuple[SavedFit, list[str]]:
    """Return a fit in the present format, and a warning if a part of it cannot be recovered."""
    samples, formula = old._samples, old._samples.design.formula
    lost: dict[str, str] = {}
    gaps: list[str] = []

    def opened(name: str, portable: Any, then: Callable[[Any], Any] = lambda value: value) -> Any:
        state = vars(portable)
        try:
            if "module" in state:
                return importlib.import_module(state["module"])
            if state["bytes"] and name == "cond_model":
                return then(learners.from_pickle(state["bytes"]))
            if state["bytes"]:
                return then(Unpickler(state["bytes"], None).load())
            lost[name] = f"{VERSION} could not pickle it"
        except Exception as error:
            lost[name] = reason(error)
        return None

    in_memory = is_a(samples.target, "InMemory")
    arguments = {
        "formula": formula.text,
        "source": _source(samples, gaps),
        "target": _target(samples, gaps) if in_memory else opened("target", samples.target.frame),
        "missing": samples.missing,
        **recovery.settings(old, opened, gaps),
    }
    scope = {name: opened(label("scope", name), held) for name, held in formula.values.values()}
    test = ChiSquareTest(**vars(old._findings.assumption.test))
    saved = SavedFit(VERSION, arguments, scope, lost, reported(_estimates(old), test))
    message = f"This fit was pickled by labelshift {VERSION}, and these cannot be recovered: "
    return saved, [message + "; ".join(gaps) + "."] if gaps else []


def other_result(old: Any, place: str) -> Any:
    """Return a result that holds no data, with the numbers that it had."""
    name = type(old).__name__
    if is_a(old, *_RESULTS, *_SETTINGS):
        return getattr(labelshift, name)(**vars(old))
    if is_a(old, "FTest"):
        return FTest(**vars(old))
    if is_a(old, "Estimates") and "nobs" not in vars(old._context):  # 0.1.0 had no nobs
        return _estimates(old)
    # Any other interval than estimate +- z se was worked out by that release's own code.
    if is_a(old, "Estimates") and old._inference.interval is None:
        return Estimates(Inference(**vars(old._inference)), Context(**vars(old._context)))
    if is_a(old, "TTest") and old._left_sides.interval is None:
        return TTest(**vars(old) | {"_left_sides": Inference(**vars(old._left_sides))})
    raise LabelShiftError(
        f"{place} holds a pickled {name}, which only the release that made it can rebuild. Open "
        "it there with pickle.load. To keep results, save the fit that they came from."
    )


def _source(samples: Any, gaps: list[str]) -> pd.DataFrame:
    """Put the dropped rows back in their places, so that `weights` keeps its index."""
    frame, kept = samples.source.frame, samples.source_kept
    if kept.all():
        return frame
    gaps.append(f"the values in the source's {count((~kept).sum(), 'dropped row')}, now blank")
    return _with_blanks(frame, kept).set_axis(samples.source_index)


def _target(samples: Any, gaps: list[str]) -> pd.DataFrame:
    """Add a blank for each dropped row, so that the summary still counts them."""
    frame, dropped = samples.target.block.frame, samples.target_dropped
    if not dropped:
        return frame
    gaps.append(f"the target's {count(dropped, 'dropped row')}, now blank and at its end")
    kept = np.arange(len(frame) + dropped) < len(frame)
    labels = pd.Index([*frame.index, *[None] * dropped], dtype=object, tupleize_cols=False)
    return _with_blanks(frame, kept).set_axis(labels.rename(frame.index.name))


def _with_blanks(frame: pd.DataFrame, kept: Any) -> pd.DataFrame:
    frame = frame.set_axis(pd.Index(np.flatnonzero(kept)))
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind in "biu":  # a blank would make them floats
            frame.isetitem(position, pd.array(frame.iloc[:, position].to_numpy()))
    return frame.reindex(range(len(kept)))


def _estimates(old: Any) -> Estimates:
    fields, facts = vars(old._inference), dict(old._context.facts)
    inference = Inference(**fields | {"interval": _interval(fields["interval"])})
    used = [facts[f"{role} rows"].split()[0].replace(",", "") for role in ("Source", "Target")]
    return Estimates(inference, Context(**vars(old._context), nobs=sum(map(int, used))))


def _interval(old: Any) -> Any:
    if not is_a(old, "_QuantileInterval"):
        shares = old and ShareInterval(old.shares, old.variances, old.size)
        return Rescaled(shares, *old.ends) if old and tuple(old.ends) != (0, 1) else shares
    # The rule by which 0.1.0 took the extreme outcomes for a floor and a cap.
    outcome, rows = old.outcome, len(old.outcome.values)
    ends, next_in = outcome.counts[[0, -1]], outcome.counts[[1, -2]]
    piled = (ends >= max(5, rows / 200)) & ((ends > 2 * next_in) | (ends >= rows / 20))
    floor, cap = (piled | recovery.categorical(outcome)).tolist()
    return _QuantileInterval(outcome.support, (floor, cap), _interval(old.band), old.q)
