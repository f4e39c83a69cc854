"""95% limits for the density ratio."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._analysis import Analysis
from ..._estimands.inference import Z95, Inference, standard_errors
from ..._estimands.intervals import Fieller, for_shares
from ..._estimands.mean import mean_or_shares
from ..._estimands.prediction import strata_at
from ..._fitted.basis import by_strata
from ..._fitted.source import FittedSource
from ..._models.cells import interpolation
from ..._sampling.design import Moments
from ..._sampling.influence import RowValues
from ..._sampling.sums import quantiles
from ..._solvers.solution import Solver
from ..._solvers.within import Within
from ..._types import Array

RANGES = 6
MAX_LOG = 30  # keeps a limit finite where the data say nothing


@dataclass(frozen=True)
class Ranges:
    """The target's share over the source's, in each class or range of the outcome."""

    starts: Array
    middles: Array
    ends: Array
    ratio: Array
    lower: Array
    upper: Array


def of_fitted(
    analysis: Analysis, at: Array, given: dict[Hashable, Any], ratio: Array
) -> tuple[Array, Array] | None:
    """Return limits for `ratio`, at these positions in the support, if label shift is assumed."""
    outcome, solution = analysis.problem.outcome, analysis.default
    if analysis.drift or analysis.pilot or analysis.solution.solver is Solver.SHIFT_DEPENDENT:
        return None
    if outcome.categorical and not given:
        found = by_ranges(analysis)
        return found.lower, found.upper

    # The solver's posterior for log rho, and the noise in scaling rho to a mean of one.
    source = analysis.problem.source
    strata = strata_at(source, given) if given else np.zeros(0)
    of_outcome = interpolation(outcome.scores[at], source.cells.scores).toarray()
    basis = np.c_[
        of_outcome, by_strata(of_outcome, np.tile(strata, (len(at), 1)), source.basis.shapes)
    ]
    covariance = basis @ (solution.gain @ solution.gain.T + solution.bias) @ basis.T
    scaling = _in_source(source, solution.row_ratio[:, None]).noise
    reach = mean_or_shares(solution)[0].critical(Z95) * standard_errors(covariance + scaling)
    if outcome.categorical:  # a class may be absent, and zero has no logarithm
        reach *= solution.working_ratio * np.exp(strata @ np.asarray(solution.tilt))
        return np.maximum(ratio - reach, 0), ratio + reach
    factor = np.exp(np.minimum(reach, MAX_LOG))
    return ratio / factor, ratio * factor


def by_ranges(analysis: Analysis) -> Ranges:
    """Divide the estimated shares by the source's, and allow for the errors of both."""
    source, outcome = analysis.problem.source, analysis.problem.outcome
    estimator = analysis.estimator if analysis.drift or analysis.pilot else analysis.default
    inside = (
        estimator.inside if isinstance(estimator, Within) else np.ones(len(source.shares), bool)
    )
    y, mass = outcome.values[inside], source.shares[inside]
    ends = outcome.support if outcome.categorical else np.unique(y)
    if not outcome.categorical and len(ends) > RANGES:
        ends = np.unique(quantiles(y, mass, np.arange(1, RANGES + 1) / RANGES))

    u = partial(_indicators, ends)
    members = u(outcome.values).dense() * inside[:, None]
    if isinstance(estimator, Within):
        means = estimator.whole.means_of_rows(RowValues(members))
        total = estimator.share
        estimator = estimator.whole
    else:
        means, total = estimator.means(u), 1.0
    shares = np.maximum(means.values, 0)
    shares *= total / shares.sum()
    fieller = Fieller(np.diag(means.covariance), *estimator.variance_slopes(means.covariance))
    interval = for_shares(estimator, means, shares, fieller)
    target = Inference("", [], shares, means.covariance, interval=interval, df=means.df)
    lower, upper = target.limits(Z95)

    known = _in_source(source, members)
    divisor = np.where(known.mean > 0, known.mean, np.nan)  # a stratum may lack a class
    from_source = shares * target.critical(Z95) * standard_errors(known.noise) / divisor
    return Ranges(
        starts=np.r_[y.min(), ends[:-1]],
        middles=(source.shares * outcome.values) @ members / divisor,
        ends=ends,
        ratio=shares / divisor,
        lower=np.maximum(shares - np.hypot(shares - lower, from_source), 0) / divisor,
        upper=(shares + np.hypot(upper - shares, from_source)) / divisor,
    )


def _indicators(ends: Array, y: Array) -> RowValues:
    return RowValues(np.eye(len(ends)), np.searchsorted(ends[:-1], y))


def _in_source(source: FittedSource, values: Array) -> Moments:
    return source.sampling.moments(source.sampling.sums(source.sample.masses, values))
