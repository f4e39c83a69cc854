import numpy as np
import pandas as pd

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
