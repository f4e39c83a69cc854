"""Intervals, from both sides, where a textbook gives the answer, and their warnings.

The samples are large wherever a small-sample correction would blur the comparison.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, clustered_noise, linear
from scipy import stats

from labelshift import Sample, labelshift


def wilson(p, n, critical):
    """The roots of (p - share)^2 = critical^2 share (1 - share) / n."""
    a = critical**2 / n
    return np.sort(np.roots([1 + a, -2 * p - a, p**2]))


def revealed(**columns):
    return pd.DataFrame(columns).eval("x = y")


def test_a_given_levels_share_gets_wilsons_interval_on_its_own_rows():
    source = revealed(y=[0, 1, 0, 1], g=list("aabb"), n=50_000)
    target = revealed(y=[0, 1, 0, 1], g=list("aabb"), n=[54, 6, 600, 300])
    fit = labelshift("y ~ x | g", Sample(source, counts="n"), Sample(target, counts="n"))
    expected = [wilson(0.1, 60, 1.96), wilson(1 / 3, 900, 1.96)]
    np.testing.assert_allclose(fit.by("g").confint(), expected, rtol=0.03)


def test_a_clustered_share_gets_korn_and_graubards_effective_size():
    rng, cluster = np.random.default_rng(0), np.arange(1000) // 40
    y = 1 * (rng.random(1000) < rng.beta(0.4, 4, 25)[cluster])
    source = Sample(revealed(y=[0, 1], n=50_000), counts="n")
    fit = labelshift("y ~ x", source, Sample(revealed(y=y, c=cluster), cluster="c"))
    size = y.var() / clustered_noise(y / 1000, cluster).item()
    expected = wilson(y.mean(), size, stats.t.ppf(0.975, 24))
    np.testing.assert_allclose(fit.confint().iloc[0], expected, rtol=0.01)


def test_a_quantiles_interval_is_the_cdfs_over_the_density():
    rng = np.random.default_rng(0)
    source, target = linear(rng.normal(0, 1, 20_000), rng), linear(rng.normal(0.5, 1, 2000), rng)
    fit = labelshift(FORMULA, source, target)
    found = fit.quantile([0.25, 0.5, 0.75])
    points = found.params.to_numpy()
    own, of_cdf = (np.ptp(each.confint().to_numpy(), axis=1) for each in (found, fit.cdf(points)))
    assert np.mean(own * stats.norm.pdf(points, 0.5) / of_cdf) == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(found.bse, own / 3.92, rtol=1e-4)


def test_quartiles_under_a_smooth_tilt_seldom_warn():
    rng, warned = np.random.default_rng(0), 0
    pool = linear(rng.normal(size=20_000), rng)
    probabilities = np.exp(2 * pool["y"].rank(pct=True))
    for _ in range(30):
        source, target = (
            pool.sample(500, weights=w, replace=w is not None, random_state=rng)
            for w in (None, probabilities)
        )
        warned += bool(labelshift(FORMULA, source, target).quantile([0.25, 0.5, 0.75]).warnings)
    assert warned <= 4


def test_a_trough_warns_only_between_its_peaks():
    rng = np.random.default_rng(0)
    peaks = rng.normal(rng.choice([-1, 1], 10_000), 0.3)
    fit = labelshift(FORMULA, linear(rng.normal(size=10_000), rng), linear(peaks, rng))
    assert "trough" in fit.cdf(0).warnings[-1] and "trough" not in " ".join(fit.cdf(1.6).warnings)
