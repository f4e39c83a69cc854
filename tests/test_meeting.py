"""Right values where features meet: intervals that must not be too narrow, and stale state."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same, linear
from scipy import stats

from labelshift import LabelShiftError, LabelShiftWarning, Sample, datasets, labelshift, load


def look_alikes(rng, shares, n=700, apart=0.4):
    centres = np.array([[0, 0, 0, 0], [apart, 0, 0, 0], [0, 2, 0, 0], [0, 0, 2, 0]])
    y = rng.choice(4, n, p=shares)
    frame = pd.DataFrame(centres[y] + rng.normal(size=(n, 4))).add_prefix("x")
    return frame.assign(y=np.array(list("abcd"))[y])


def judged(rng, n, share):
    y = rng.random(n) < share
    return pd.DataFrame({"y": 1 * y, "v": 1 * (rng.random(n) < np.where(y, 0.6, 0.03))})


def width(estimates):
    return estimates.confint().diff(axis=1)["upper"]


# Intervals


def test_drift_does_not_take_its_prior_for_evidence():
    rng, truth, covered, ratios = np.random.default_rng(0), [0.05, 0.45, 0.25, 0.25], [], []
    for _ in range(30):
        fit = labelshift("y ~ .", look_alikes(rng, [0.4, 0.1, 0.25, 0.25]), look_alikes(rng, truth))
        drifting = fit.update(drift=True)
        covered.append(drifting.confint().loc["a", "lower"] <= truth[0])
        ratios.append(width(drifting)["a"] / width(fit)["a"])
    assert np.mean(covered) >= 0.85  # 0.95 falls below this once in sixty runs
    assert np.quantile(ratios, 0.1) > 0.85 and np.median(ratios) < 2


@pytest.mark.parametrize("strata", ["v", None])
def test_heavy_rows_with_no_case_are_not_known_to_have_none(strata):
    rng = np.random.default_rng(0)
    source, target = judged(rng, 400, 0.3), pd.DataFrame({"v": np.repeat([1, 0], [300, 4700])})
    pilot = pd.DataFrame({"v": np.repeat([1, 0], 50), "y": np.repeat([1, 0], [25, 75])})
    pilot["w"] = np.repeat([6, 94], 50)
    fit = labelshift("y ~ v", source, target, pilot=Sample(pilot, weights="w", strata=strata))
    light, heavy = (stats.beta(k + 0.5, 50.5 - k).rvs(20_000, random_state=rng) for k in (25, 0))
    jeffreys = np.quantile(0.06 * light + 0.94 * heavy, 0.975)
    assert fit.confint().loc["mean", "upper"] == pytest.approx(jeffreys, rel=0.15)


def test_a_source_drawn_by_the_verdict_may_lack_heavy_cases():
    source = pd.DataFrame({"v": np.repeat([1, 0], 150), "y": np.repeat([1, 0], [75, 225])})
    source["w"] = np.repeat([6, 94], 150)
    target = pd.DataFrame({"v": np.repeat([1, 0], [10_000, 40_000])})
    fit = labelshift("y ~ v", Sample(source, weights="w", strata="v"), target)
    # Two heavy cases would lower the sensitivity from one to 0.7.
    specificity = 1 - 0.03 / 0.97
    with_two = (0.2 + specificity - 1) / (450 / (450 + 2 * 94) + specificity - 1)
    assert with_two < fit.confint().loc["mean", "upper"] < 1.5 * with_two


def test_labels_needed_counts_the_targets_clusters():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(30), 100)
    y = np.sqrt(0.3) * stats.zscore(rng.normal(size=30))[cluster] + rng.normal(0, 0.7**0.5, 3000)
    target = Sample(linear(y, rng).assign(c=cluster), cluster="c")
    fit = labelshift(FORMULA, linear(rng.normal(size=2000), rng), target)
    everyone = 2 * stats.t.ppf(0.975, 29) * stats.sem(y.reshape(30, 100).mean(axis=1))
    for each in fit, fit.update(pilot=Sample(target.frame[::20], cluster="c")):
        with pytest.raises(LabelShiftError, match="No number of labels"):
            each.labels_needed(0.85 * everyone)
        assert 10 < each.labels_needed(1.3 * everyone) < 300


def test_labels_needed_counts_the_targets_weights():
    rng = np.random.default_rng(0)
    source, target = datasets.paper_design(40_000, rng)
    target["w"] = rng.choice([1, 5], len(target))
    fit = labelshift(FORMULA, source[:2000], Sample(target, weights="w"))
    pilot = Sample(target[: fit.labels_needed(0.12)], weights="w")
    assert width(fit.update(pilot=pilot)).item() == pytest.approx(0.12, rel=0.1)


# Results


def test_a_pilot_uses_the_covariates_when_a_share_is_clipped():
    rng = np.random.default_rng(0)
    source, target = (linear(1 * (rng.random(2000) < p), rng, (2, 1)) for p in (0.5, 0.3))
    target[["x1", "x2"]] -= [1.6, 0.8]
    assert labelshift("y ~ x1 + x2", source, target).params.item() == 0
    fit = labelshift("y ~ x1 + x2", source, target, pilot=target[:300])
    predicted = fit.working_model.predict(target[:300])
    gain = 1 - np.corrcoef(predicted, target["y"][:300])[0, 1] ** 2 * (1 - 300 / 2000)
    assert fit.bse.item() ** 2 == pytest.approx(gain * target["y"][:300].var() / 300, rel=0.25)
    rows = [each.compare(True).loc["with pilot"] for each in (fit, fit.update(drift=0.5))]
    pd.testing.assert_frame_equal(*rows)


@pytest.mark.parametrize("cond_model", ["auto", "kernel"])
def test_imputation_is_the_limit_of_drift(frames, cond_model):
    fit = labelshift(FORMULA, *frames, cond_model=cond_model)
    imputed = fit.compare().loc["regression imputation", "mean"]
    assert imputed == pytest.approx(fit.update(drift=1000).params.item(), abs=1e-4)


def test_classes_that_are_not_pinned_down_are_named():
    rng = np.random.default_rng(0)

    def fish(n):
        age = rng.integers(0, 7, n)
        length = rng.normal(10 * (1 - 0.6**age), 0.5)
        return pd.DataFrame({"age": pd.Categorical(age, ordered=True), "length": length})

    with pytest.warns(LabelShiftWarning, match=r'shares of .*6 are not identified.*"C\(age\)"'):
        fit = labelshift("age ~ length", fish(600), fish(600))
    assert "POOR" in fit.check().verdicts[1] and "shares of 0" not in " ".join(fit.warnings)


def test_one_misspelt_class_gives_one_warning(classes):
    source = classes[0].replace({"y": {"a": "well"}})
    source.loc[source.index[source["y"] == "well"][0], "y"] = "WELL"
    fit = labelshift(FORMULA, source, classes[1])
    (warning,) = set(fit.warnings) - {w for w in fit.warnings if "contradict" in w}  # by chance
    assert "'WELL'" in warning


def test_what_two_halves_owe_to_the_source_cancels():
    rng, errors = np.random.default_rng(0), []
    for _ in range(10):
        source, target = linear(rng.normal(size=400), rng), linear(rng.normal(1, 1, 8000), rng)
        halves = labelshift(FORMULA, source, target.assign(half=["a", "b"] * 4000)).by("half")
        errors.append(halves.contrast("a - b").bse.item())
    # The halves' own sampling error, from a covariate as good as all three: var(b) = 1 + 1 / 1.5.
    own = np.sqrt(2 * (1 + 1 / 1.5) / 4000)
    assert own < np.median(errors) < 1.55 * own


def test_groups_that_differ_keep_their_own_bias():
    rng = np.random.default_rng(0)
    source = linear(rng.normal(size=400), rng)
    parts = [linear(rng.normal(0.7, sd, 4000), rng).assign(g=f"sd{sd}") for sd in (0.5, 1.3)]
    target = pd.concat([*parts, parts[1].assign(g="twin")])
    covariance = labelshift(FORMULA, source, target).by("g").cov_params().to_numpy()
    narrow, _, twin = covariance[1] / np.sqrt(covariance[1, 1] * np.diag(covariance))
    assert narrow < 0.5 and twin > 0.75


def test_empty_clusters_count_as_draws():
    rng = np.random.default_rng(0)
    source, target = (linear(rng.normal(size=2000), rng, (200, 1)) for _ in range(2))
    target = target.assign(c=np.arange(2000) // 50, w=lambda rows: 1.0 * (rows["c"] < 3))
    target["x1"] += 100 * (target["c"] - 1).clip(-1, 1)
    y = target["x1"][:150] / 200
    totals = (y - y.mean()).groupby(target["c"]).sum() / 150
    svymean = np.sqrt(40 / 39 * np.sum(totals**2))
    fit = labelshift("y ~ x1 + x2", source, Sample(target, weights="w", cluster="c"))
    assert fit.bse.item() == pytest.approx(svymean, rel=0.03)
    by = labelshift("y ~ x1 + x2", source, Sample(target, cluster="c")).by("w")
    assert by.bse[1.0] == pytest.approx(fit.bse.item())


# Warnings


def test_a_rejected_check_is_brief(frames):
    fit = labelshift(FORMULA, frames[0], frames[1].assign(x1=frames[1]["x1"] + 1))
    (warning,) = fit.warnings
    assert len(warning.split()) <= 60 and warning.count("fit.update(") == 1
    assert "pilot=" in str(fit.summary()) and "which is poor" not in str(fit.summary())


def test_quartiles_under_a_smooth_tilt_seldom_warn():
    rng, warned = np.random.default_rng(0), 0
    pool = linear(rng.normal(size=20_000), rng)
    chances = np.exp(2 * pool["y"].rank(pct=True))
    for _ in range(30):
        source, target = (
            pool.sample(500, weights=w, replace=w is not None, random_state=rng)
            for w in (None, chances)
        )
        warned += bool(labelshift(FORMULA, source, target).quantile([0.25, 0.5, 0.75]).warnings)
    assert warned <= 4


def test_a_trough_warns_only_between_its_peaks():
    rng = np.random.default_rng(0)
    peaks = rng.normal(rng.choice([-1, 1], 10_000), 0.3)
    fit = labelshift(FORMULA, linear(rng.normal(size=10_000), rng), linear(peaks, rng))
    assert "trough" in fit.cdf(0).warnings[-1] and "trough" not in " ".join(fit.cdf(1.6).warnings)


def test_sites_that_look_alike_are_named(frames):
    source = frames[0].assign(site=np.resize(["north", "North ", "south", "west"], len(frames[0])))
    with pytest.warns(LabelShiftWarning, match="'north'"):
        labelshift(FORMULA, source, frames[1], drift="site")


def test_regress_on_a_column_of_the_target_points_to_by(frames):
    fit = labelshift(FORMULA, frames[0], frames[1].assign(wave=1))
    with pytest.raises(LabelShiftError, match=r"by\("):
        fit.regress("y ~ wave")


# State


@pytest.mark.parametrize("formula", ["y ~ above(x3) + x1 + x2", "C(above(y)) ~ x1 + x2 + x3"])
def test_a_changed_function_is_refused_wherever_the_source_is_reused(frames, formula, tmp_path):
    setting = {"cut": 0.0}

    def above(x):
        return x > setting["cut"]

    fit = labelshift(formula, *frames)
    groups, setting["cut"] = fit.by("k"), 0.5
    for reuse in (
        lambda: fit.update(target=frames[1]),
        lambda: fit.update(drift=True),
        lambda: fit.by("k"),
        lambda: groups[0],
        lambda: fit.predict(frames[1]),
        lambda: fit.save(tmp_path / "fit"),
    ):
        with pytest.raises(LabelShiftError, match="gives other values"):
            reuse()
    assert_same(fit.update(source=frames[0]), labelshift(formula, *frames))


@pytest.mark.parametrize("solver", ["auto", "landweber"])
def test_functions_made_in_a_loop_stay_the_fits_own(frames, solver, tmp_path):
    fits, target = [], frames[1].assign(all=1)
    for k in 0.5, 2:
        rho, model = lambda y: np.exp(k * y), lambda x: stats.norm(k * x["x3"])  # noqa: B023
        fits.append(
            labelshift(FORMULA, frames[0], target, rho=rho, cond_model=model, solver=solver)
        )
    fits[0].save(tmp_path / "fit")
    for again in load(tmp_path / "fit"), pickle.loads(pickle.dumps(fits[0])).update(seed=1):
        assert_same(again, fits[0])
    assert fits[0].by("all").params.item() == pytest.approx(fits[0].params.item())


def test_a_new_target_with_the_old_pilot_warns(frames):
    fit = labelshift(FORMULA, *frames, pilot=frames[1][:100])
    with pytest.warns(LabelShiftWarning, match="pilot is the old target's"):
        fit.update(target=frames[1][100:])
    assert not fit.update(target=frames[1][100:], pilot=frames[1][100:200]).warnings


def test_a_frame_in_place_of_a_sample_warns(frames):
    target = frames[1].assign(w=np.resize([1, 2], len(frames[1])))
    fit = labelshift(FORMULA, frames[0], Sample(target, weights="w"))
    with pytest.warns(LabelShiftWarning, match="'w' too, but was given as a plain frame"):
        fit.update(target=target)
    assert not fit.update(target=frames[1]).warnings
