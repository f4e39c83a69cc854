"""A fit that 0.1.0 pickled, which is format 0, read from its stand-ins.

A fit of 0.1.0 did not hold its call. The data are taken from its encoded samples, and the settings
are worked out from the traces that they left. What left too little trace is added to `unknown`, by
name and with what takes its place. The old objects' fields keep the names that 0.1.0 gave them.
"""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from .._checks.chisquare import ChiSquareTest
from .._core.guess import Tilt
from .._errors import count
from .._estimators.landweber import Landweber
from .._models.glm import FAMILIES
from .._models.kernel import Kernel
from .._results.estimates import reported
from .._results.saved import SavedFit
from .._storage import learners
from .._storage.archive import label
from .._storage.pickles import Unpickler, is_a, reason
from .old_results import old_result

VERSION = "0.1.0"
SAMPLED_PAST = 20_000  # the rows past which 0.1.0 fitted a GLM on a random part

# Given a name, a pickled value and perhaps a function of it, returns the result, or None if lost.
Opener = Callable[..., Any]


def migrated_fit(old: Any) -> tuple[SavedFit, list[str]]:
    """Return a fit in the present format, and a warning if a part of it cannot be recovered."""
    samples, formula = old._samples, old._samples.design.formula
    lost: dict[str, str] = {}
    unknown: list[str] = []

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
        "source": _source(samples, unknown),
        "target": _target(samples, unknown)
        if in_memory
        else opened("target", samples.target.frame),
        "missing": samples.missing,
        **_settings(old, opened, unknown),
    }
    scope = {name: opened(label("scope", name), held) for name, held in formula.values.values()}
    test = ChiSquareTest(**vars(old._findings.assumption.test))
    saved = SavedFit(VERSION, arguments, scope, lost, reported(old_result(old), test))
    message = f"This fit was pickled by labelshift {VERSION}, and these cannot be recovered: "
    return saved, [message + "; ".join(unknown) + "."] if unknown else []


def _source(samples: Any, unknown: list[str]) -> pd.DataFrame:
    """Put the dropped rows back in their places, so that `weights` keeps its index."""
    frame, kept = samples.source.frame, samples.source_kept
    if kept.all():
        return frame
    unknown.append(f"the values in the source's {count((~kept).sum(), 'dropped row')}, now blank")
    return _with_blanks(frame, kept).set_axis(samples.source_index)


def _target(samples: Any, unknown: list[str]) -> pd.DataFrame:
    """Add a blank for each dropped row, so that the summary still counts them."""
    frame, dropped = samples.target.block.frame, samples.target_dropped
    if not dropped:
        return frame
    unknown.append(f"the target's {count(dropped, 'dropped row')}, now blank and at its end")
    kept = np.arange(len(frame) + dropped) < len(frame)
    labels = pd.Index([*frame.index, *[None] * dropped], dtype=object, tupleize_cols=False)
    return _with_blanks(frame, kept).set_axis(labels.rename(frame.index.name))


def _with_blanks(frame: pd.DataFrame, kept: Any) -> pd.DataFrame:
    frame = frame.set_axis(pd.Index(np.flatnonzero(kept)))
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind in "biu":  # a blank would make them floats
            frame.isetitem(position, pd.array(frame.iloc[:, position].to_numpy()))
    return frame.reindex(range(len(kept)))


# The settings of a fit from 0.1.0


def _settings(old: Any, opened: Opener, unknown: list[str]) -> dict[str, Any]:
    solution, matrix = old._solution, old._samples.source.matrix
    model = solution.problem.model
    folds = getattr(getattr(model, "index", model), "folds", None)
    found = {
        "rho": _rho(old._guess, solution, unknown),
        "method": "shift-dependent" if solution.working_ratio is None else "flexible",
        "solver": _landweber(solution, unknown) if _is_landweber(solution) else "auto",
    }
    if folds:
        found["cond_model"] = opened("cond_model", folds.clones, _learner)
    elif is_a(model, "Specified"):
        found["cond_model"] = opened("cond_model", model.function)
    elif is_a(model, "NadarayaWatson"):
        found["cond_model"] = _kernel(model, matrix)
    else:
        found["cond_model"] = _glm(model, solution.problem.outcome, unknown)
    if folds or (is_a(model, "IndexModel", "Multinomial") and len(matrix) > SAMPLED_PAST):
        unknown.append("seed, for which 0 is used")  # elsewhere it had no effect
    return found


def _is_categorical(outcome: Any) -> bool:
    return bool(outcome.levels) or len(outcome.support) == 2


def _is_landweber(solution: Any) -> bool:
    return bool(solution.label.startswith("Landweber"))


def _rounded(number: float) -> float:
    """Return a setting as it was typed, without the rounding errors of working it out."""
    return float(f"{number:.12g}")


def _rho(guess: Any, solution: Any, unknown: list[str]) -> Any:
    if guess is None or guess.label == "uniform":
        return "auto" if guess is None else "uniform"
    points, values, levels = guess.support, guess.values, solution.problem.outcome.levels
    if guess.label.startswith("exp("):  # the label has only six digits of the slope
        ends = np.flatnonzero(values > 1e-300)[[0, -1]]
        if ends[0] == ends[1]:
            return Tilt(float(guess.label.removeprefix("exp(").split()[0]))
        return Tilt(_rounded((np.diff(np.log(values[ends])) / np.diff(points[ends])).item()))
    if guess.label != "given by class":
        unknown.append(
            f"rho ({guess.label}), for which its values at the source's outcomes are used"
        )
    if guess.label == "given by class" or levels:
        return dict(
            zip(levels or points.tolist(), map(_rounded, values * guess.scale), strict=True)
        )
    if _is_landweber(solution):  # it had asked the function about its nodes too
        points, first = np.unique(np.r_[points, solution.problem.cells.points], return_index=True)
        values = np.r_[values, solution.working_ratio][first]
    return partial(np.interp, xp=points, fp=values * guess.scale)


def _learner(clones: Any) -> Any:
    """Return an unfitted copy, without the seeds that 0.1.0 gave to each fold's."""
    from sklearn.base import clone

    first, second = clones[0].get_params(), clones[1].get_params()
    seeds = [key for key in first if key.endswith("random_state") and isinstance(first[key], int)]
    given_by_us = {key: None for key in seeds if first[key] != second[key]}
    return clone(clones[0]).set_params(**given_by_us) if given_by_us else clone(clones[0])


def _glm(model: Any, outcome: Any, unknown: list[str]) -> Any:
    if is_a(model, "Multinomial"):
        return "auto" if _is_categorical(outcome) else "multinomial"
    if model.on_scores:
        return "auto"
    name, link = model.distribution.family, model.distribution.link
    if name == "negbin":
        alpha = model.distribution.dispersion
        unknown.append(
            f"whether cond_model's dispersion was estimated, so it is fixed at {alpha:.4g}"
        )
        return families.NegativeBinomial(link, alpha=alpha)
    return name if type(link) is FAMILIES[name].link else FAMILIES[name].statsmodels(link)


def _kernel(model: Any, matrix: Any) -> Kernel:
    """Read the settings off the projection, whose columns have the length 1 / bandwidth.

    That is in standard deviations or in the columns' own units. The label, which has three
    digits of the bandwidth, tells which.
    """
    axis, size = model.projection[:, 0], model.projection.shape[1]
    spread, labelled = matrix.std(axis=0), float(model.label.split()[-1])
    lengths = np.linalg.norm(spread[:, None] * model.projection, axis=0)
    standardize = bool(np.allclose(lengths, lengths[0]) and abs(lengths[0] * labelled - 1) < 0.006)
    bandwidth = 1 / float(lengths[0] if standardize else np.linalg.norm(axis))
    unit = 1 if standardize else spread[model.projection.any(axis=1)].mean()
    default = np.isclose(bandwidth, 2 * unit * len(matrix) ** (-1 / (4 + size)), 1e-10, 0)
    components = size if "components" in model.label else None
    return Kernel(None if default else _rounded(bandwidth), components, standardize)


def _landweber(solution: Any, unknown: list[str]) -> Landweber:
    problem = solution.problem
    literal = problem.source is problem.in_sample  # no row was held out
    if solution.stepwise is None:  # only the default tolerance for numbers ran twice
        steps = solution.label.split(", ")[1]
        unknown.append(f"solver's tolerance (it took {steps}), for which the default is used")
    if _is_categorical(problem.outcome):
        return Landweber(literal=literal)
    unknown.append("solver's bandwidth, if one was given, for which the default is used")
    cells = problem.cells
    if is_a(problem.model, "NadarayaWatson") or np.array_equal(
        cells.points, problem.outcome.support
    ):
        return Landweber(literal=literal)  # these use no quadrature
    return Landweber(literal=literal, **_quadrature(cells))


def _quadrature(cells: Any) -> dict[str, Any]:
    """Find the rule whose nodes and edges, stretched over some interval, are those of the cells.

    With an interval they were laid on the outcome, and without one on its normal scores.
    """
    size = len(cells.points)
    rules = {
        "gauss-legendre": np.polynomial.legendre.leggauss(size),
        "equal": (np.linspace(-1, 1, size), np.r_[1, [2] * (size - 2), 1] / (size - 1)),
    }
    scales = {True: (cells.points, cells.edges), False: (cells.scores, cells.score_edges)}
    candidates = []
    for rule, (nodes, weights) in rules.items():
        unit = np.r_[nodes, np.cumsum(weights)[:-1] - 1]
        for on_outcome, parts in scales.items():
            laid = np.concatenate(parts)
            half, middle = np.polyfit(unit, laid, 1)
            misfit = round(np.abs(middle + half * unit - laid).max() / half, 9)
            decimals = 11 - int(np.log10(abs(middle) + half))
            ends = round(float(middle - half), decimals), round(float(middle + half), decimals)
            interval = ends if on_outcome else None
            candidates.append((misfit, {"nodes": size, "rule": rule, "interval": interval}))
    return min(candidates, key=lambda candidate: candidate[0])[1]
