"""The test of whether anything has moved, against the textbook tests that it generalises."""

import numpy as np
import pandas as pd
import pytest
from helpers import binary_test, clustered_noise
from scipy import linalg, stats

from labelshift import Sample, labelshift


@pytest.mark.parametrize("target", [(24, 40), (1700, 3000)])
def test_the_shift_test_of_one_binary_test_is_students(target):
    source, target = binary_test((80, 100), (15, 100), target)
    expected = stats.ttest_ind(source["positive"], target["positive"]).pvalue
    found = labelshift("ill ~ positive", source, target).shift_test()
    assert found.pvalue == pytest.approx(expected, rel=1e-6)


def test_the_shift_test_with_few_clusters_is_rao_and_scotts():
    """Four readings of four classes. The target is so large that the ten clusters decide."""
    rng, cluster = np.random.default_rng(0), np.arange(1000) // 100
    y = np.concatenate([rng.choice(4, 100, p=p) for p in rng.dirichlet([8] * 4, 10)])
    x = np.where(rng.random(1000) < 0.7, y, rng.integers(4, size=1000))
    source = pd.DataFrame({"y": y, "x": x, "c": cluster})
    shares = np.array([0.3, 0.25, 0.25, 0.2])
    target = pd.DataFrame({"x": range(4), "n": (1e7 * shares).round()})
    fit = labelshift("C(y) ~ C(x)", Sample(source, cluster="c"), Sample(target, counts="n"))

    readings, multinomial = np.eye(4)[x, 1:], (np.diag(shares) - np.outer(shares, shares))[1:, 1:]
    gaps = readings.mean(axis=0) - shares[1:]
    effects = linalg.eigvalsh(clustered_noise(readings / 1000, cluster), multinomial)
    ratio = gaps @ np.linalg.solve(multinomial, gaps) / effects.sum()
    squares = (effects @ effects - effects.sum() ** 2 / 9) * 9**2 / (8 * 11)  # unbiased, on 9 df
    df = np.clip(effects.sum() ** 2 / squares, 1, 3)
    assert fit.shift_test().pvalue == pytest.approx(stats.f.sf(ratio, df, 9 * df), rel=0.01)
