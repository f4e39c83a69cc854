"""Rare events and small domains, against exact binomial coverage and closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA
from numpy.testing import assert_allclose
from scipy import stats
from small_counts import TEST, exact_coverage, one_survey
from small_counts import tested as batch
from statsmodels.stats.proportion import proportion_confint

from labelshift import LabelShiftError, LabelShiftWarning, Sample, datasets, labelshift


def known(sensitivity, specificity=1):
    return Sample.from_accuracy(TEST, sensitivity=sensitivity, specificity=specificity)


def rogan_gladen(positives, rows, sensitivity, specificity=1):
    """Wilson's limits for the positive rate, as prevalences."""
    rates = np.array(proportion_confint(positives, rows, method="wilson"))
    return np.clip((rates + specificity - 1) / (sensitivity + specificity - 1), 0, 1)


@pytest.mark.parametrize("solver", ["auto", "landweber"])
@pytest.mark.parametrize(
    ("positives", "sensitivity", "specificity"),
    [(0, 1, 1), (0, 0.5, 1), (0, 0.3, 1), (2, 0.3, 1), (9, 0.8, 0.98), (300, 1, 0.6)],
)
def test_one_test_gives_wilson_through_rogan_and_gladen(
    positives, sensitivity, specificity, solver
):
    fit = labelshift(TEST, known(sensitivity, specificity), batch(positives, 300), solver=solver)
    expected = rogan_gladen(positives, 300, sensitivity, specificity)
    assert_allclose(fit.confint().iloc[0], expected, atol=3e-4)
    assert_allclose(fit.mean("I(ill == 1)").confint().iloc[0], expected, atol=3e-4)
    assert_allclose(fit.cdf(0).confint().iloc[0], 1 - expected[::-1], atol=3e-4)
    assert not fit.warnings


def test_exact_coverage_is_wilsons_however_many_cases_the_test_misses():
    target = pd.concat([batch(k, 300).assign(count=k) for k in range(30)], ignore_index=True)
    limits = labelshift(TEST, known(0.3), target).by("count").confint().to_numpy()
    rates = np.linspace(0.5, 8, 76) / 300
    coverage = exact_coverage(limits, 300, rates, rates / 0.3)
    assert coverage.min() > 0.9 and coverage.mean() < 0.97


def test_a_condition_and_a_conditioning_level_allow_for_missed_cases():
    lines = {"ill": [1, 1, 0] * 2, "positive": [True, False, False] * 2, "k": np.repeat([0, 1], 3)}
    source = Sample(pd.DataFrame(lines).assign(n=[3000, 7000, 40_000] * 2), counts="n")
    target, upper = batch(0, 600).assign(k=np.arange(600) % 2), rogan_gladen(0, 300, 0.3)[1]
    by_where = labelshift(TEST, source, target).mean(where="k == 1")
    by_level = labelshift(f"{TEST} | k", source, target).by("k")
    for found in by_where, by_level:
        assert_allclose(found.confint()["upper"], upper, rtol=0.03)


def test_a_census_with_no_positives_may_hold_cases_that_were_missed():
    def upper(sensitivity):
        fit = labelshift(TEST, known(sensitivity), Sample(batch(0, 300), fpc=1))
        return 300 * fit.confint()["upper"].item()

    # Five cases all escape a test of sensitivity 0.5 once in 32 times, and six once in 64.
    assert 4 < upper(0.5) < 6 and upper(1) < 1


# Pooling

VALIDATION = pd.DataFrame({"ill": np.repeat([1, 0], [200, 400]), "positive": np.arange(600) < 170})


def herds(positives):
    parts = [batch(k, 150).assign(herd=name) for name, k in zip("abcdef", positives, strict=True)]
    return pd.concat(parts, ignore_index=True).assign(k=lambda rows: rows.index % 2)


@pytest.mark.parametrize("flipped", [False, True])
def test_groups_with_no_events_do_not_pull_one_that_has_many(flipped):
    source = VALIDATION.assign(ill=abs(VALIDATION["ill"] - flipped), k=VALIDATION.index % 2)
    fit = labelshift(TEST, source, herds([0, 0, 0, 0, 0, 15]))
    apart, pooled = fit.by("herd"), fit.by("herd", pool=True)
    for ours, theirs in (pooled, apart), (pooled.cdf(0), apart.cdf(0)):
        assert_allclose(ours.confint(), theirs.confint(), atol=0.01)
        assert_allclose(ours.bse.iloc[-1], theirs.bse.iloc[-1], rtol=0.1)
    among_half = pooled.mean(where="k == 1")
    assert among_half.params.iloc[-1] == pytest.approx(apart.params["f"], abs=0.02)
    for table in pooled, among_half:  # a herd with no positives may be clean
        assert (table.confint().iloc[:5, int(flipped)] == int(flipped)).all()


def test_a_rare_class_among_three_is_not_pulled_to_zero():
    source = Sample(pd.DataFrame({"y": list("abc"), "x": list("abc"), "n": 500}), counts="n")
    counts = [[90, 60, 0]] * 5 + [[80, 55, 15]]
    lines = pd.DataFrame(
        {"x": list("abc") * 6, "n": np.ravel(counts), "g": np.repeat(list("uvwxyz"), 3)}
    )
    groups = labelshift("y ~ x", source, Sample(lines, counts="n")).by("g", pool=True)
    assert groups.params["z", "c"] == pytest.approx(0.1, abs=0.015)
    assert groups.confint().stack().between(0, 1).all()


def test_pooled_prevalences_cover_and_gain():
    rng = np.random.default_rng(0)
    rows = pd.concat([one_survey(stats.beta(0.4, 25), 15, 0, rng) for _ in range(20)])
    apart, pooled = (rows[rows["Estimator"] == name] for name in ("apart", "pooled"))
    assert pooled["Coverage"].mean() > 0.92
    assert pooled["MSE"].mean() < 1.05 * apart["MSE"].mean()
    assert pooled["Width"].mean() < apart["Width"].mean()


# Domains


@pytest.fixture(scope="module")
def clustered():
    source, target = datasets.paper_design(2000, seed=0)
    source, target = (rows.assign(v=rows.index % 40) for rows in (source, target))
    return labelshift(FORMULA, source, Sample(target.eval("first = v < 3"), cluster="v"))


def test_a_condition_and_a_group_are_one_domain(clustered):
    with pytest.warns(LabelShiftWarning, match="only 3 clusters"):
        by_where = clustered.mean("x1 + I(x2 > 0)", where="v < 3")
    by_group = clustered.by("first").mean("x1 + I(x2 > 0)")
    assert by_where.df_resid == 2
    assert_allclose(by_where.confint(), by_group.confint().loc[True])


@pytest.mark.parametrize("where", ["v < 3", "v < 3 & y > 0"])
def test_a_mean_of_the_outcome_has_fewer_degrees_of_freedom_in_a_domain(clustered, where):
    assert clustered.mean(where=where).df_resid < clustered.mean(where="y > 0").df_resid / 2


@pytest.mark.parametrize("term", ["x1", "y"])
def test_a_domain_of_one_cluster_has_no_interval(clustered, term):
    with pytest.raises(LabelShiftError, match="one cluster; at least two are needed"):
        clustered.mean(term, where="v == 0")
    found = clustered.by("first").mean(term, where="v in [0, 7, 8]").params
    assert np.isnan(found[True]).all() and np.isfinite(found[False]).all()


def test_a_certainty_unit_is_no_lonely_stratum():
    source, target = datasets.paper_design(2000, seed=0)
    target = target.assign(v=target.index % 40).eval("h = v > 0")

    def warnings(fraction):
        rows = target.assign(f=np.where(target["h"], 0.1, fraction))
        return labelshift(FORMULA, source, Sample(rows, cluster="v", strata="h", fpc="f")).warnings

    assert not warnings(1) and "only one cluster" in warnings(0.5)[0]


# Statistics and messages


def test_statistics_are_finite_and_agree_with_the_intervals(clustered):
    share = clustered.mean("I(y > 0)", where="x1 > 0")
    counted = clustered.mean("I(x2 > 0)")  # whose interval never reaches zero
    assert counted.tvalues.item() == pytest.approx(counted.params.item() / counted.bse.item())
    one_case = labelshift(TEST, known(1), batch(1, 300))
    for table in share, one_case, clustered.quantile([0.1, 0.5]), clustered.cdf([-9, 0]):
        tidy = table.tidy(0.999)
        assert np.isfinite(tidy["statistic"]).all()
        assert ((tidy["p_value"] < 0.001) == (tidy["conf_low"] * tidy["conf_high"] > 0)).all()
    assert "critical value" in " ".join(str(one_case.t_test("mean = 0.01")).split())


@pytest.mark.parametrize("settings", [{"solver": "landweber"}, {"cond_model": "gaussian"}], ids=str)
def test_published_accuracy_with_one_exact_figure_suits_any_solver_and_model(settings):
    source, target = known((0.9, 0.8, 0.95), 0.95), batch(6000, 10_000)
    fit, share = labelshift(TEST, source, target, **settings), 0.55 / 0.85
    cases = source.accuracy.sensitivity.rows
    error = np.sqrt(0.24 / 10_000 + share**2 * 0.09 / cases) / 0.85
    assert fit.params.item() == pytest.approx(share, abs=1e-4)
    assert 1 < fit.bse.item() / error < 1.15  # with the correction for unseen rows


def test_a_gaussian_model_of_a_rare_event_still_tells_the_classes_apart():
    rng = np.random.default_rng(0)
    source, target = (pd.DataFrame({"y": 1 * (rng.random(40_000) < p)}) for p in (0.002, 0.02))
    frames = [rows.assign(x=rng.normal(2 * rows["y"])) for rows in (source, target)]
    lower, upper = labelshift("y ~ x", *frames, cond_model="gaussian").confint().iloc[0]
    assert 0.005 < lower < 0.02 < upper < 0.04


@pytest.mark.parametrize(("positives", "figure"), [(200, "specificity"), (9500, "sensitivity")])
def test_an_impossible_positive_rate_is_explained_by_the_tests_accuracy(positives, figure):
    with pytest.warns(LabelShiftWarning, match=f"Probably the {figure} is higher"):
        fit = labelshift(TEST, known(0.9, 0.95), batch(positives, 10_000))
    assert "drift" not in str(fit.summary())


def test_an_exact_share_has_no_statistic_made_of_rounding_error():
    fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(500, seed=0))
    assert 0 < fit.cdf(30).tvalues.item() < 100


@pytest.mark.parametrize("seed", range(4))
def test_groups_with_no_positives_are_pooled_with_a_pilot(seed):
    rng = np.random.default_rng(seed)
    ill = np.r_[rng.random(500) < 0.3, rng.random(900) < np.tile([0, 0, 0, 0.05, 0.1, 0.1], 150)]
    rows = pd.DataFrame({"y": 1 * ill, "test": 1 * (ill & (rng.random(1400) < 0.85))})
    source, target = rows[:500], rows[500:].assign(g=list("abcdef") * 150)
    limits = labelshift("y ~ test", source, target, pilot=target[:90]).by("g", pool=True).confint()
    assert_allclose(limits["lower"][:3], 0)
    assert limits["upper"].between(0.01, 0.35).all()
