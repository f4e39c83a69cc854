"""The main estimand: the target's mean, or its class shares."""

from functools import partial

import numpy as np

from .._errors import shown
from .._inputs.outcome import Outcome
from .._sampling.influence import RowValues
from .._solvers.means import Estimator, Means, OfOutcome
from .._types import Array
from .inference import Inference, ShareInterval
from .intervals import Fieller, Stretched


def main_functions(outcome: Outcome) -> OfOutcome:
    """Return u: the outcome itself, or the indicators of its classes."""
    return partial(_indicators, outcome.support) if outcome.categorical else _itself


def _itself(y: Array) -> RowValues:
    return RowValues(y[:, None])


def _indicators(classes: Array, y: Array) -> RowValues:
    return RowValues(np.eye(len(classes)), np.searchsorted(classes, y))


def mean_or_shares(estimator: Estimator) -> tuple[Inference, Means]:
    outcome = estimator.problem.outcome
    means = estimator.means(main_functions(outcome))
    if outcome.categorical:
        return _shares(estimator, means)
    source = np.array([outcome.shares @ outcome.support])
    return Inference("Mean", ["mean"], means.values, means.covariance, source, df=means.df), means


def _shares(estimator: Estimator, means: Means) -> tuple[Inference, Means]:
    outcome, shares = estimator.problem.outcome, np.maximum(means.values, 0)
    shares, names = shares / shares.sum(), list(outcome.levels or outcome.support)
    absent = ", ".join(f"{outcome.name} = {shown(names[k])}" for k in np.flatnonzero(shares == 0))
    note = (
        f"The share of {absent} is at the boundary: the data point to zero or less. Read its "
        "interval, and not its standard error."
    )
    # The mean of an outcome with two values is the higher one's share, rescaled.
    kept = slice(None) if outcome.levels else slice(1, None)
    low, high = (0.0, 1.0) if outcome.levels else outcome.support
    variances = np.diag(means.covariance)[kept]
    fieller = Fieller(
        variances, *(part[kept] for part in estimator.variance_slopes(means.covariance))
    )
    plain = ShareInterval(shares[kept], variances, estimator.binomial_size, (low, high))
    reported = means if outcome.levels else means.times(np.array([[0.0], [high - low]]))
    inference = Inference(
        title="Class shares" if outcome.levels else "Mean",
        names=names if outcome.levels else ["mean"],
        values=low + (high - low) * shares[kept],
        covariance=reported.covariance,
        source_values=low + (high - low) * outcome.shares[kept],
        interval=Stretched(plain, (fieller,)),
        notes=(note,) if absent else (),
        df=means.df,
    )
    return inference, reported
