"""The default solver against closed forms, known truths and invariances."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_near, assert_same, linear
from scipy import stats

from labelshift import DensityRatio, Tilt, datasets, labelshift

SOLVERS = ["auto", "landweber"]


def test_a_large_sample_recovers_the_distribution_and_the_ratio():
    fit = labelshift(FORMULA, *datasets.paper_design(100_000, seed=0))
    assert_near(fit, 1)
    assert fit.bse["mean"] < 0.012
    assert_near(fit.quantile([0.1, 0.5, 0.9]), stats.norm.ppf([0.1, 0.5, 0.9], 1))
    assert_near(fit.cdf([0, 1, 2]), stats.norm.cdf([0, 1, 2], 1))
    y = np.array([-0.5, 0.5, 1.5])
    np.testing.assert_allclose(fit.rho(y), np.exp(y - 0.5), rtol=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_no_row_in_a_tail_takes_all_the_weight(seed):
    rng = np.random.default_rng(seed)
    frames = (linear(rng.normal(m, s, 200_000), rng, (1, 1, 1)) for m, s in [(0, 1), (0.5, 1.2)])
    fit = labelshift(FORMULA, *frames)
    assert_near(fit, 0.5)
    assert fit.check().diagnostics["effective_size"] > 50_000


def test_a_spike_may_shift_on_its_own():
    rng = np.random.default_rng(0)
    outcomes = (rng.normal(size=5000) * (rng.random(5000) > zeros) for zeros in (0.2, 0.5))
    assert_near(labelshift(FORMULA, *(linear(y, rng, (1, 1, 1)) for y in outcomes)).cdf(0), 0.75)


def test_the_largest_count_seen_is_not_a_cap():
    rng = np.random.default_rng(0)
    source = np.repeat(np.arange(7), [41, 81, 81, 54, 27, 11, 5])
    fit = labelshift(FORMULA, linear(source, rng), linear(rng.poisson(4, 300), rng))
    assert fit.quantile([0.02, 0.95]).confint().to_numpy()[[0, 1], [0, 1]].tolist() == [0, np.inf]


def test_a_rare_count_in_a_large_source():
    rng = np.random.default_rng(0)
    outcomes = (rng.integers(1, 4, 60_000) * (rng.random(60_000) < p) for p in (0.001, 0.05))
    fit = labelshift(FORMULA, *(linear(y, rng, (1.5, 1.5, 1.5)) for y in outcomes))
    assert_near(fit, 0.1)
    assert fit.bse["mean"] < 0.03


def test_twenty_cases_that_all_test_positive_do_not_prove_the_test_perfect():
    source = pd.DataFrame({"ill": np.repeat([1, 0, 0], [20, 20, 960])})
    source["positive"] = np.repeat([1, 1, 0], [20, 20, 960])
    target = pd.DataFrame({"positive": np.repeat([1, 0], [2300, 2700])})
    share_if_it_finds_nine_in_ten = (0.46 - 0.02) / (0.9 - 0.02)
    assert (
        labelshift("ill ~ positive", source, target).confint().iloc[0, 1]
        > share_if_it_finds_nine_in_ten
    )


def test_the_standard_error_nears_the_efficiency_bound():
    """With normal errors b(x) = x'slopes / 1.5 is unbiased, and near the best b."""
    fit = labelshift(FORMULA, *datasets.paper_design(40_000, seed=0))
    of_linear_b = np.sqrt((np.e / 1.5 + 1 + 1 / 1.5) / 20_000)
    assert 0.85 < fit.bse["mean"] / of_linear_b < 1.15


@pytest.mark.parametrize("solver", SOLVERS)
def test_two_classes_and_one_test_give_rogan_and_gladen(solver):
    source = pd.DataFrame({"ill": np.repeat([1, 1, 0, 0], [900, 100, 400, 1600])})
    source["positive"] = np.repeat([1, 0, 1, 0], [900, 100, 400, 1600])
    target = pd.DataFrame({"positive": np.repeat([1, 0], [1240, 760])})
    fit = labelshift("ill ~ positive", source, target, solver=solver)
    share = (0.62 - 0.2) / (0.9 - 0.2)
    variance = 0.62 * 0.38 / 2000 + share**2 * 0.09 / 1000 + (1 - share) ** 2 * 0.16 / 2000
    assert fit.params["mean"] == pytest.approx(share, abs=1e-3)
    assert fit.bse["mean"] == pytest.approx(np.sqrt(variance) / 0.7, rel=0.01)


def test_separated_classes_give_the_counts_and_wilsons_interval():
    rng = np.random.default_rng(0)
    source = pd.DataFrame({"y": np.repeat(["a", "b"], 5000), "x": np.repeat([0.0, 1], 5000)})
    target = pd.DataFrame({"x": np.repeat([0.0, 1], [97, 3])})
    noisy = (rows.assign(x=rows["x"] + rng.normal(0, 1e-3, len(rows))) for rows in (source, target))
    fit = labelshift("y ~ x", *noisy)
    assert fit.params["b"] == pytest.approx(0.03, abs=1e-3)
    wilson = stats.binomtest(3, 100).proportion_ci(method="wilson")
    np.testing.assert_allclose(fit.confint().loc["b"], wilson, atol=2e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_absent_class_stays_in_the_simplex(draw_classes, solver):
    for seed in range(5):
        frames = draw_classes(np.random.default_rng(seed), target=(0.7, 0.3, 0))
        fit = labelshift(FORMULA, *frames, solver=solver)
        limits = fit.confint()
        assert fit.params.min() >= 0 and fit.params.sum() == pytest.approx(1)
        assert 0 <= limits.loc["c", "lower"] < 0.02
        assert 3.84 / 604 <= limits.loc["c", "upper"] < 0.15  # no less than Wilson's at zero


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", ["auto", "gaussian", "kernel"])
@pytest.mark.parametrize(("factor", "origin"), [(1e6, 3e6), (1e-6, 0), (1, 1e4)])
def test_units_do_not_matter(frames, solver, model, factor, origin):
    def fitted(frames):
        return labelshift(FORMULA, *frames, cond_model=model, solver=solver)

    plain = fitted(frames)
    moved = fitted(
        f.assign(y=f.y * factor + origin, x1=f.x1 / factor, x2=f.x2 + origin) for f in frames
    )
    for first, second in (plain, moved), (plain.quantile([0.2, 0.5]), moved.quantile([0.2, 0.5])):
        np.testing.assert_allclose((second.params - origin) / factor, first.params, atol=1e-5)
        np.testing.assert_allclose(second.bse / factor, first.bse, rtol=1e-4)
    assert moved.check().statistic == pytest.approx(plain.check().statistic, rel=1e-4)


def test_quantiles_follow_a_monotone_transformation(frames, fit):
    curved = labelshift("exp(y) ~ x1 + x2 + x3", *frames)
    q = [0.25, 0.5, 0.75]
    np.testing.assert_allclose(np.log(curved.quantile(q).confint()), fit.quantile(q).confint())


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_cdf_and_the_quantiles_are_monotone_inverses(frames, solver):
    fit = labelshift(FORMULA, *frames, rho="uniform", solver=solver)
    q = np.linspace(0.01, 0.99, 99)
    quantiles = fit.quantile(q)
    assert quantiles.params.is_monotonic_increasing
    assert all(column.is_monotonic_increasing for _, column in quantiles.confint().items())
    cdf = fit.cdf(np.linspace(-5, 5, 200)).params
    assert cdf.is_monotonic_increasing and (cdf.iloc[0], cdf.iloc[-1]) == (0, 1)
    assert (fit.cdf(quantiles.params).params.to_numpy() >= q - 1e-9).all()
    assert (fit.cdf(quantiles.params - 1e-9).params.to_numpy() < q).all()


@pytest.mark.parametrize(
    "rho", ["uniform", Tilt(1), Tilt(-2), lambda y: 1.0 * (y > 0), lambda y: 2 if y < 0 else 1]
)
def test_the_data_overrule_a_guess(frames, fit, rho):
    guessed = labelshift(FORMULA, *frames, rho=rho)
    assert abs(guessed.params["mean"] - fit.params["mean"]) < fit.bse["mean"]


def test_a_right_guess_of_a_hard_shape_helps():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.choice([-1, 1], 3000, p=[0.4, 0.6]), 0.4)
    frames = linear(rng.normal(size=3000), rng), linear(y, rng)

    def rho(y):
        return (
            0.4 * stats.norm.pdf(y, -1, 0.4) + 0.6 * stats.norm.pdf(y, 1, 0.4)
        ) / stats.norm.pdf(y)

    with_guess, without = (labelshift(FORMULA, *frames, rho=r).rho(0) for r in (rho, "auto"))
    assert abs(with_guess - rho(0)) < abs(without - rho(0))


def test_the_forms_of_rho_agree(frames):
    normal = DensityRatio(stats.norm(1.2), stats.norm())
    fits = [
        labelshift(FORMULA, *frames, rho=rho, solver="landweber")
        for rho in (Tilt(1.2), normal, lambda y: 7 * np.exp(1.2 * y))
    ]
    assert_same(fits[0], fits[1], 1e-6)
    assert_same(fits[0], fits[2], 1e-6)


def test_a_quantile_near_the_edge_is_open_ended(fit):
    limits = fit.quantile([0.5, 0.995]).confint()
    assert np.isfinite(limits.loc[0.5]).all() and limits.loc[0.995, "upper"] == np.inf


def test_the_same_call_gives_the_same_numbers_and_no_global_state():
    frames = datasets.paper_design(50_000, seed=0)
    before = np.random.get_state()[1].copy()
    first, second, other = (labelshift(FORMULA, *frames, seed=seed) for seed in (0, 0, 1))
    assert first.params.equals(second.params) and not first.params.equals(other.params)
    assert (np.random.get_state()[1] == before).all()


def test_a_known_step_given_as_the_guess_is_used():
    """Doubling the source's upper third puts the median on the step."""
    rng, edge = np.random.default_rng(0), stats.norm.ppf(2 / 3)
    y = rng.normal(size=40_000)
    y = y[(y > edge) | (rng.random(len(y)) < 0.5)]
    frames = linear(rng.normal(size=25_000), rng), linear(y, rng)
    median = labelshift(FORMULA, *frames, rho=lambda y: 1 + (y > edge)).quantile(0.5)
    assert median.params.item() == pytest.approx(edge, abs=0.04)  # with no guess it is 0.08 low
    assert "known step" in str(median.summary())
