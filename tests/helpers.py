import numpy as np
import pandas as pd

from labelshift import Estimates
from labelshift._core.means import VarianceFunction
from labelshift._estimands.inference import Inference, ShareInterval
from labelshift._results.estimates import Context

FORMULA = "y ~ x1 + x2 + x3"


def assert_same(first, second, tolerance=1e-7):
    np.testing.assert_allclose(first.params, second.params, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(first.bse, second.bse, rtol=tolerance, atol=tolerance)


def assert_near(estimates, truth):
    """Within four standard errors, which a correct estimate misses once in 15,000 times."""
    assert (np.abs(estimates.params - np.asarray(truth)) < 4 * estimates.bse).all(), estimates


def linear(y, rng, slopes=(-0.5, 0.5, 1)):
    x = np.outer(y, slopes) + rng.normal(size=(len(y), len(slopes)))
    return pd.DataFrame({"y": y, **{f"x{j + 1}": column for j, column in enumerate(x.T)}})


def binary_test(cases, controls, target):
    """A validation study and a survey of one binary test; each argument is (positive, all)."""
    counts = [cases[0], cases[1] - cases[0], controls[0], controls[1] - controls[0]]
    source = pd.DataFrame({"ill": np.repeat([1, 1, 0, 0], counts)})
    source["positive"] = np.repeat([1, 0, 1, 0], counts)
    return source, pd.DataFrame({"positive": np.repeat([1, 0], [target[0], target[1] - target[0]])})


def two_classes(rng, n, share, slopes):
    return linear(rng.random(n) < share, rng, slopes)


def silent_misses(draw, estimate, truth, replicates):
    """Count the intervals that miss the truth and carry no warning."""
    rng, missed = np.random.default_rng(0), 0
    for _ in range(replicates):
        found = estimate(*draw(rng))
        lower, upper = found.confint().iloc[-1]
        missed += not (lower <= truth <= upper or found.warnings)
    return missed


def width(estimates):
    return estimates.confint().diff(axis=1)["upper"]


def clustered_noise(influence, clusters):
    """The covariance of a sum of influence values, from its clusters' totals."""
    totals = pd.DataFrame(influence).groupby(np.asarray(clusters)).sum()
    return len(totals) * totals.cov().to_numpy()


def made(names, values, covariance, **settings):
    inference = Inference("Made", names, np.array(values, float), np.array(covariance), **settings)
    return Estimates(inference, Context([], [], ()))


def counted(counts, names="abcd"):
    """Shares of a multinomial sample, with Wilson's intervals."""
    size = sum(counts)
    shares = np.array(counts) / size
    covariance = (np.diag(shares) - np.outer(shares, shares)) / size
    interval = ShareInterval(shares, np.diag(covariance), VarianceFunction(size))
    return made(list(names[: len(counts)]), shares, covariance, interval=interval)
