"""The main estimand: the target's mean, or its class shares."""

from dataclasses import replace

import numpy as np

from .._core.estimator import Estimator
from .._core.means import Means, main_functions
from .._errors import shown
from .._types import Array
from .inference import Inference, Rescaled, for_numbers, for_shares


def mean_or_shares(estimator: Estimator) -> tuple[Inference, Means]:
    outcome = estimator.problem.outcome
    if outcome.categorical:
        shares = class_shares(estimator)
        return shares if outcome.levels else _of_two_values(outcome.support, *shares)
    means = estimator.means(main_functions(outcome))
    source = np.array([estimator.source_shares @ outcome.support])
    interval = for_numbers(means)
    return Inference(
        "Mean", ["mean"], means.values, means.covariance, source, interval, df=means.df
    ), means


def class_shares(estimator: Estimator) -> tuple[Inference, Means]:
    outcome = estimator.problem.outcome
    u = main_functions(outcome)
    means = estimator.means(u)
    shares = np.maximum(means.values, 0)
    shares, names = shares / shares.sum(), list(outcome.levels or outcome.support)
    absent = ", ".join(f"{outcome.name} = {shown(names[k])}" for k in np.flatnonzero(shares == 0))
    note = (
        f"The share of {absent} is at the boundary: the data point to zero or less. Read its "
        "interval, and not its standard error."
    )
    # Shares that were estimated one by one need not sum to one; their errors must sum to zero.
    summed = means.times(np.eye(len(shares)) - shares)
    if estimator.problem.source.lacked_classes:
        # A new class passes for known ones, so the sum strays from one, and its error counts.
        added = np.maximum(np.diag(summed.covariance - means.covariance), 0)
        means = replace(means, sampling=means.sampling + np.diag(added))
    inference = Inference(
        title="Class shares",
        names=names,
        values=shares,
        covariance=summed.covariance,
        source_values=estimator.source_shares,
        interval=for_shares(estimator.variance_function(u, means), means, shares),
        notes=(note,) if absent else (),
        df=means.df,
    )
    return inference, replace(summed, resolution=1 / estimator.problem.sizes[1])


def _of_two_values(support: Array, shares: Inference, means: Means) -> tuple[Inference, Means]:
    """The mean of an outcome with two values is the higher one's share, rescaled."""
    mean = means.times(np.array([[0.0], [np.ptp(support)]]))
    mean = replace(mean, resolution=means.resolution * np.ptp(support))
    return replace(
        shares,
        title="Mean",
        names=["mean"],
        values=support[0] + np.ptp(support) * shares.values[1:],
        covariance=mean.covariance,
        source_values=np.array([np.asarray(shares.source_values) @ support]),
        interval=Rescaled(shares.limits_at, *support),
    ), mean
