"""Standard errors, intervals and p-values, from both sides, where a textbook gives the answer.

The samples are large wherever an allowance for small ones would blur the comparison.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, binary_test, linear
from scipy import linalg, stats

from labelshift import Sample, labelshift


def wilson(p, n, critical):
    """The roots of (p - share)^2 = critical^2 share (1 - share) / n."""
    a = critical**2 / n
    return np.sort(np.roots([1 + a, -2 * p - a, p**2]))


def clustered_noise(influence, clusters):
    """The covariance of a sum of influence values, from its clusters' totals."""
    totals = pd.DataFrame(influence).groupby(np.asarray(clusters)).sum()
    return len(totals) * totals.cov().to_numpy()


# Shares, where a covariate reveals the class


def revealed(**columns):
    return pd.DataFrame(columns).eval("x = y")


def test_a_stratums_share_gets_wilsons_interval_on_its_own_rows():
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


# Quantiles


def test_a_quantiles_interval_is_the_cdfs_over_the_density():
    rng = np.random.default_rng(0)
    source, target = linear(rng.normal(0, 1, 20_000), rng), linear(rng.normal(0.5, 1, 2000), rng)
    fit = labelshift(FORMULA, source, target)
    found = fit.quantile([0.25, 0.5, 0.75])
    points = found.params.to_numpy()
    own, of_cdf = (np.ptp(each.confint().to_numpy(), axis=1) for each in (found, fit.cdf(points)))
    assert np.mean(own * stats.norm.pdf(points, 0.5) / of_cdf) == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(found.bse, own / 3.92, rtol=1e-4)


# Groups


@pytest.mark.parametrize("design", [{}, {"strata": "lab"}, {"cluster": "batch"}], ids=str)
def test_two_groups_share_the_errors_of_the_sources_design(design):
    """Rogan and Gladen's estimates, from a validation study in two labs that read differently."""
    rng = np.random.default_rng(0)
    ill, lab = rng.integers(2, size=6000), np.arange(6000) // 3000
    positive = 1 * (rng.random(6000) < 0.03 + 0.4 * ill + 0.5 * lab)
    source = pd.DataFrame({"ill": ill, "positive": positive, "lab": lab})
    source["batch"] = np.arange(6000) // 10
    target = pd.DataFrame({"positive": [0, 1, 0, 1], "g": list("aabb"), "n": [600, 400, 450, 550]})
    fit = labelshift("ill ~ positive", Sample(source, **design), Sample(target, counts="n"))

    rates, sizes = np.bincount(ill, positive) / np.bincount(ill), np.bincount(ill)
    shares = (np.array([0.4, 0.55]) - rates[0]) / (rates[1] - rates[0])
    of_rates = (positive - rates[ill]) / sizes[ill]
    influence = -np.array([1 - shares, shares])[ill] * of_rates[:, None] / (rates[1] - rates[0])
    draws = source["batch"] if "cluster" in design else np.arange(6000)
    strata = [lab == 0, lab == 1] if "strata" in design else [lab >= 0]
    expected = sum(clustered_noise(influence[rows], draws[rows]) for rows in strata)
    assert fit.by("g").cov_params().iloc[0, 1] == pytest.approx(expected[0, 1], rel=0.02)


# A pilot


def test_a_pilot_and_a_target_in_the_same_clusters():
    """With one binary covariate this is the survey's regression estimator, linearised."""

    def draw(size):
        cluster = np.repeat(np.arange(60), size)
        x = 1 * (rng.random(len(cluster)) < chances[cluster])
        y = 3 * x + 2 * chances[cluster] + rng.normal(size=len(x))
        return pd.DataFrame({"y": y, "x": x, "c": cluster})

    rng = np.random.default_rng(0)
    chances = rng.random(60)
    source, target, pilot = draw(10).drop(columns="c"), draw(10), draw(20)
    fit = labelshift("y ~ x", source, Sample(target, cluster="c"), pilot=Sample(pilot, cluster="c"))
    slope = (fit.params.item() - pilot["y"].mean()) / (target["x"].mean() - pilot["x"].mean())
    influence = np.r_[(pilot["y"] - slope * pilot["x"]) / 1200, slope * target["x"] / 600]
    expected = clustered_noise(influence, np.r_[pilot["c"], target["c"]]).item()
    assert fit.bse.item() ** 2 == pytest.approx(expected, rel=0.02)


# Sites


def test_sites_correct_an_error_that_follows_a_covariate():
    """Each site reads x3 with an offset of its own, which imputation takes for the outcome's."""

    def site(offset):
        return linear(rng.normal(size=150), rng).eval(f"x3 = x3 + {offset}")

    rng = np.random.default_rng(0)
    source = pd.concat(
        [site(offset).assign(site=j) for j, offset in enumerate(np.linspace(-2, 2, 30))],
        ignore_index=True,
    )
    offsets = np.linspace(-1.8, 1.8, 30)
    targets = pd.concat([site(each).assign(g=each) for each in offsets], ignore_index=True)
    groups = labelshift(FORMULA, source, targets, drift="site").by("g")
    # Every target's true mean is zero. Imputation errs by 0.4 for each unit of the offset.
    assert abs(np.polyfit(offsets, groups.params, 1)[0]) < 0.1
    # The sites cannot rule out a little drift of the target's own, so the intervals are wide.
    assert 0.3 < np.linalg.norm(groups.params) / np.linalg.norm(groups.bse) < 1.5


# Has anything moved?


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
