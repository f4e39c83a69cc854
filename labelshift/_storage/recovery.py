"""The settings of a fit from 0.1.0, worked out from the traces that they left in it.

What left too little trace is added to `gaps`, by name and with what takes its place.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from statsmodels.genmod import families

from .._models.families import FAMILIES
from .._models.kernel import Kernel
from .._ratio import Tilt
from .._solvers.landweber import Landweber
from .pickles import is_a

SAMPLED_PAST = 20_000  # the rows past which 0.1.0 fitted a GLM on a random part

# Given a name, a pickled value and perhaps a function of it, returns the result, or None if lost.
Opener = Callable[..., Any]


def settings(old: Any, opened: Opener, gaps: list[str]) -> dict[str, Any]:
    solution, matrix = old._solution, old._samples.source.matrix
    model = solution.problem.model
    folds = getattr(getattr(model, "index", model), "folds", None)
    found = {
        "rho": _rho(old._guess, solution, gaps),
        "method": "shift-dependent" if solution.working_ratio is None else "flexible",
        "solver": _landweber(solution, gaps) if _is_landweber(solution) else "auto",
    }
    if folds:
        found["cond_model"] = opened("cond_model", folds.clones, _learner)
    elif is_a(model, "Specified"):
        found["cond_model"] = opened("cond_model", model.function)
    elif is_a(model, "NadarayaWatson"):
        found["cond_model"] = _kernel(model, matrix)
    else:
        found["cond_model"] = _glm(model, solution.problem.outcome, gaps)
    if folds or (is_a(model, "IndexModel", "Multinomial") and len(matrix) > SAMPLED_PAST):
        gaps.append("seed, for which 0 is used")  # elsewhere it had no effect
    return found


def categorical(outcome: Any) -> bool:
    return bool(outcome.levels) or len(outcome.support) == 2


def _is_landweber(solution: Any) -> bool:
    return bool(solution.label.startswith("Landweber"))


def _rounded(number: float) -> float:
    """Return a setting as it was typed, without the rounding errors of working it out."""
    return float(f"{number:.12g}")


def _rho(guess: Any, solution: Any, gaps: list[str]) -> Any:
    if guess is None or guess.label == "uniform":
        return "auto" if guess is None else "uniform"
    points, values, levels = guess.support, guess.values, solution.problem.outcome.levels
    if guess.label.startswith("exp("):  # the label has only six digits of the slope
        ends = np.flatnonzero(values > 1e-300)[[0, -1]]
        if ends[0] == ends[1]:
            return Tilt(float(guess.label.removeprefix("exp(").split()[0]))
        return Tilt(_rounded((np.diff(np.log(values[ends])) / np.diff(points[ends])).item()))
    if guess.label != "given by class":
        gaps.append(f"rho ({guess.label}), for which its values at the source's outcomes are used")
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


def _glm(model: Any, outcome: Any, gaps: list[str]) -> Any:
    if is_a(model, "Multinomial"):
        return "auto" if categorical(outcome) else "multinomial"
    if model.on_scores:
        return "auto"
    name, link = model.distribution.family, model.distribution.link
    if name == "negbin":
        alpha = model.distribution.dispersion
        gaps.append(f"whether cond_model's dispersion was estimated, so it is fixed at {alpha:.4g}")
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


def _landweber(solution: Any, gaps: list[str]) -> Landweber:
    problem = solution.problem
    literal = problem.source is problem.in_sample  # no row was held out
    if solution.stepwise is None:  # only the default tolerance for numbers ran twice
        steps = solution.label.split(", ")[1]
        gaps.append(f"solver's tolerance (it took {steps}), for which the default is used")
    if categorical(problem.outcome):
        return Landweber(literal=literal)
    gaps.append("solver's bandwidth, if one was given, for which the default is used")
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
