"""The outcome's distribution in the source and in the target: class shares, or the CDF."""

from typing import Any

import numpy as np

from ..._analysis import Analysis
from ..._estimands.distribution import cdf, cumulative
from ..._estimands.inference import Z95
from ..._estimands.mean import mean_or_shares
from ..._solvers.means import Estimator
from ..._types import Array
from . import outcomes, verdict
from .canvas import SOURCE, TARGET

POINTS = 120  # at which the CDF and its limits are worked out


def draw(ax: Any, analysis: Analysis) -> list[str]:
    outcome, label = analysis.problem.outcome, f"Target{verdict.estimator(analysis)}"
    (_shares if outcome.categorical else _cdf)(ax, analysis.estimator, label)
    outcomes.label_axis(ax, outcome)
    return []


def _shares(ax: Any, estimator: Estimator, label: str) -> None:
    outcome, main = estimator.problem.outcome, mean_or_shares(estimator)[0]
    shares, (lower, upper) = main.values, main.limits(Z95)
    if not outcome.levels:  # the estimand is then the mean of the two values
        higher = (np.r_[shares, lower, upper] - outcome.support[0]) / np.ptp(outcome.support)
        shares, lower, upper = np.c_[1 - higher[[0, 2, 1]], higher]
    at = np.arange(len(shares))
    ax.bar(at - 0.2, estimator.source_shares, 0.38, color="0.75", label="Source")
    ax.bar(at + 0.2, shares, 0.38, color=TARGET, label=label)
    ax.vlines(at + 0.2, lower, upper, color="k", lw=1.2, label="95% interval")
    ax.set(ylabel="Share", ylim=(0, None))


def _cdf(ax: Any, estimator: Estimator, label: str) -> None:
    y = _points(estimator.for_steps)
    found = cdf(estimator, y, y.tolist())[0]
    ax.step(y, found.source_values, where="post", color=SOURCE, ls="--", label="Source")
    ax.step(y, found.values, where="post", color=TARGET, label=label)
    shade = {"color": TARGET, "alpha": 0.2, "lw": 0, "label": "95% pointwise band"}
    ax.fill_between(y, *found.limits(Z95), step="post", **shade)
    ax.set(ylabel="Cumulative probability", ylim=(0, 1.02))


def _points(estimator: Estimator) -> Array:
    """Return outcomes that are evenly spaced along the two curves, so that no step is long."""
    support = estimator.support
    if len(support) <= POINTS:
        return support
    source = np.interp(
        support, estimator.problem.outcome.support, np.cumsum(estimator.source_shares)
    )
    length = cumulative(estimator) + source + (support - support[0]) / np.ptp(support)
    at = np.searchsorted(length, np.linspace(length[0], length[-1], POINTS))
    return np.asarray(support[np.unique(at)])
