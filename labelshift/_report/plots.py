"""The pictures of a fit. They use two colours that survive colour blindness and grey print."""

from typing import Any

import numpy as np

from .._analysis import Analysis
from .._checks.assumption import Assumption
from .._errors import LabelShiftError, one_of, optional, shown
from .._estimands.distribution import cdf_band
from .._estimands.inference import Z95
from .._estimands.mean import mean_or_shares
from .._ratio import Guess
from .._solvers.solution import Solution

SOURCE, TARGET = "0.45", "#0072B2"
MAX_POINTS = 2000
MAX_COVARIATES = 25


def draw(kind: str, ax: Any, analysis: Analysis) -> Any:
    solution, guess, check = analysis.solution, analysis.guess, analysis.assumption
    one_of("kind", kind, ["distribution", "rho", "balance", "path"])
    if kind == "path" and solution.path is None:
        raise LabelShiftError("A shift-dependent fit solves no equation, so it has no path.")
    ax = axes(ax)
    if kind == "distribution":
        (_shares if solution.problem.outcome.levels else _cdf)(ax, solution)
    elif kind == "rho":
        _rho(ax, solution, guess)
    elif kind == "balance":
        _balance(ax, check)
    else:
        _path(ax, solution)
    # The path's vertical line may run behind the legend, so that one gets a backing.
    ax.legend(frameon=kind == "path", edgecolor="none", framealpha=0.9, fontsize="small")
    return ax


def axes(ax: Any) -> Any:
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "Plotting")
        ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]
    if not hasattr(ax, "spines"):
        raise LabelShiftError(f"ax must be one matplotlib Axes, not {shown(ax)}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(label).replace("$", r"\$")


def _thinned(size: int) -> Any:
    return np.unique(np.linspace(0, size - 1, MAX_POINTS).round().astype(int))


def _whole_ticks(ax: Any, values: Any) -> None:
    if np.all(values == np.round(values)):
        ax.locator_params(axis="x", integer=True)


def _class_ticks(ax: Any, levels: tuple[Any, ...]) -> None:
    slant = {"rotation": 35, "ha": "right"} if sum(len(str(v)) for v in levels) > 45 else {}
    ax.set_xticks(range(len(levels)), [plain(level) for level in levels], **slant)
    ax.set_xlim(-0.6, len(levels) - 0.4)


def _cdf(ax: Any, solution: Solution) -> None:
    outcome, band = solution.problem.outcome, cdf_band(solution)
    at = _thinned(len(outcome.support))
    y, (lower, upper) = outcome.support[at], band(Z95)
    source = np.cumsum(outcome.shares)
    ax.step(y, source[at], where="post", color=SOURCE, ls="--", label="Source")
    ax.step(y, band.shares[at], where="post", color=TARGET, label="Target, estimated")
    shade = {"color": TARGET, "alpha": 0.2, "lw": 0, "label": "95% pointwise band"}
    ax.fill_between(y, lower[at], upper[at], step="post", **shade)
    ax.set(xlabel=plain(outcome.name), ylabel="Cumulative probability", ylim=(0, 1.02))
    _whole_ticks(ax, y)


def _shares(ax: Any, solution: Solution) -> None:
    outcome, shares = solution.problem.outcome, mean_or_shares(solution)[0]
    at, (lower, upper) = np.arange(len(outcome.levels)), shares.limits(Z95)
    ax.bar(at - 0.2, shares.source_values, 0.38, color="0.75", label="Source")
    reach = [shares.values - lower, upper - shares.values]
    label = "Target, with 95% interval"
    ax.bar(at + 0.2, shares.values, 0.38, yerr=reach, capsize=3, color=TARGET, label=label)
    ax.set(xlabel=plain(outcome.name), ylabel="Share", ylim=(0, 1.2 * upper.max()))
    _class_ticks(ax, outcome.levels)


def _rho(ax: Any, solution: Solution, guess: Guess | None) -> None:
    outcome = solution.problem.outcome
    at = _thinned(len(outcome.support))
    y, marker = outcome.support[at], "o" if outcome.discrete else ""
    line = "" if outcome.levels else "-"
    ax.axhline(1, color=SOURCE, lw=0.8, ls=":", label="No shift")
    if guess is not None:
        style = {"marker": "" if line else "o", "mfc": "none", "ms": 9, "ls": line * 2}
        ax.plot(y, guess.values[at], color=SOURCE, label="Guess", **style)
    ax.plot(y, solution.ratio[at], color=TARGET, marker=marker, ls=line, label="Fitted")
    ax.set(xlabel=plain(outcome.name), ylabel=r"Density ratio $\rho$, target to source")
    if outcome.levels:
        _class_ticks(ax, outcome.levels)
        ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
        return
    rug = {"transform": ax.get_xaxis_transform(), "color": SOURCE, "alpha": 0.4}
    ax.plot(y, np.full(len(y), 0.015), "|", label="Source outcomes", **rug)
    _whole_ticks(ax, y)


def _balance(ax: Any, check: Assumption) -> None:
    before, after = check.gap(check.source), check.gap(check.weighted)
    order = np.argsort(np.abs(after), kind="stable")[-MAX_COVARIATES:]
    at = np.arange(len(order))
    ax.axvline(0, color="0.2", lw=0.8)
    ax.hlines(at, before[order], after[order], color="0.85", zorder=1)
    ax.plot(before[order], at, "o", color=SOURCE, mfc="white", label="Before weighting")
    ax.plot(after[order], at, "o", color=TARGET, label="After weighting")
    ax.set_yticks(at, [plain(check.labels[j]) for j in order])
    ax.set(
        xlabel="Target mean less source mean, in standard deviations",
        ylabel="Covariate" if len(order) == len(after) else f"The {len(order)} least balanced",
        ylim=(-0.6, 1.2 * len(order)),
    )


def _path(ax: Any, solution: Solution) -> None:
    path: Any = solution.path
    steps = [mean_or_shares(path.solve(setting))[0] for setting in path.settings]
    values = np.array([step.values for step in steps])
    limits = np.array([step.limits(Z95) for step in steps])
    outcome = solution.problem.outcome
    for j, name in enumerate(steps[0].names):
        colour = f"C{j}" if outcome.levels else TARGET
        label = (
            f" {plain(name)}" if outcome.levels else "Estimate, and 95% interval at that setting"
        )
        ax.plot(path.settings, values[:, j], color=colour, label=label)
        ax.fill_between(path.settings, *limits[:, :, j].T, color=colour, alpha=0.15, lw=0)
    ax.axvline(path.chosen, color=SOURCE, ls="--", label="Setting used")
    what = "Target share" if outcome.levels else f"Target mean of {plain(outcome.name)}"
    ax.set(xscale="log", xlabel=path.label, ylabel=what)
