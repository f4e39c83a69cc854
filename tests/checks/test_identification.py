"""What the data cannot settle is said to be so, and what they contradict is rejected."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import binary_test, linear, silent_misses, two_classes
from scipy import stats
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from labelshift import LabelShiftWarning, labelshift

MODELS = ["auto", "kernel", LogisticRegression(), DecisionTreeClassifier()]


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("positive_cases", [59, 60, 61])
def test_a_useless_test_identifies_nothing(positive_cases, model):
    frames = binary_test((positive_cases, 150), (140, 350), (800, 2000))
    with pytest.warns(LabelShiftWarning, match="not identified"):
        fit = labelshift("ill ~ positive", *frames, cond_model=model)
    assert fit.confint().iloc[0].tolist() == [0, 1]
    assert fit.check().diagnostics["r_squared"] < 0.001


@pytest.mark.parametrize("model", ["auto", LogisticRegression()], ids=str)
@pytest.mark.parametrize("width", [1, 3])
def test_noise_gives_no_confident_share(width, model):
    def draw(rng):
        return (two_classes(rng, 600, share, [0] * width) for share in (0.3, 0.7))

    assert silent_misses(draw, partial(labelshift, "y ~ .", cond_model=model), 0.7, 60) <= 3


def test_classes_that_look_alike_get_no_confident_shares():
    def draw(rng):
        for shares in [0.3, 0.5, 0.2], [0.3, 0.1, 0.6]:
            y = rng.choice(3, 600, p=shares)
            yield linear(y == 0, rng, (2, 0, 0)).assign(y=y)

    assert silent_misses(draw, partial(labelshift, "C(y) ~ ."), 0.6, 60) <= 3


def test_a_weak_test_gets_fiellers_interval():
    fit = labelshift("ill ~ positive", *binary_test((330, 600), (2000, 5000), (9000, 20_000)))
    upper = fit.confint().iloc[0, 1]
    gap = 0.45 - 0.55 * upper - 0.4 * (1 - upper)
    variance = 0.2475 / 20_000 + upper**2 * 0.2475 / 600 + (1 - upper) ** 2 * 0.24 / 5000
    assert abs(gap) / np.sqrt(variance) == pytest.approx(1.96, abs=0.03)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_a_saturated_model_gives_rogan_and_gladen(model):
    frames = binary_test((180, 200), (2, 200), (1890, 100_000))
    fit = labelshift("ill ~ positive", *frames, cond_model=model)
    assert fit.params["mean"] == pytest.approx((0.0189 - 0.01) / (0.9 - 0.01), abs=1e-8)


def test_a_useless_covariate_leaves_a_binary_test_as_it_was():
    rng = np.random.default_rng(0)
    frames = binary_test((180, 200), (2, 200), (1890, 100_000))
    frames = [f.loc[f.index.repeat(2)].assign(side=[0, 1] * len(f)) for f in frames]
    shuffled = (f.sample(frac=1, random_state=rng) for f in frames)
    fit = labelshift("ill ~ positive + side", *shuffled)
    assert fit.params["mean"] == pytest.approx(0.01, abs=1e-3)


def test_three_classes_and_three_readings_invert_the_confusion_matrix():
    confusion, seen = np.array([[90, 9, 1], [20, 70, 10], [2, 18, 80]]), np.array([500, 350, 150])
    y, x = (np.repeat(part.ravel(), confusion.ravel()) for part in np.indices((3, 3)))
    target = pd.DataFrame({"x": np.repeat([0, 1, 2], seen)})
    fit = labelshift("C(y) ~ C(x)", pd.DataFrame({"y": y, "x": x}), target)
    np.testing.assert_allclose(fit.params, np.linalg.solve(confusion.T / 100, seen / 1000), 1e-5)


def test_fewer_positives_than_the_controls_give_contradict_label_shift():
    with pytest.warns(LabelShiftWarning, match="contradict label shift"):
        fit = labelshift("ill ~ positive", *binary_test((900, 1000), (100, 1000), (20, 1000)))
    # Two proportions, 0.1 and 0.02 of 1,000 each, differ by a chi-square of about 57.
    assert fit.check().df == 1 and 30 < fit.check().statistic < 80
    assert fit.params["mean"] == 0 and "at the boundary" in str(fit.summary())


def test_a_share_just_below_zero_is_no_contradiction():
    fit = labelshift("ill ~ positive", *binary_test((900, 1000), (100, 1000), (95, 1000)))
    assert fit.check().pvalue > 0.5 and not fit.warnings and "at the boundary" in str(fit)


def test_a_number_whose_covariate_no_shift_can_reach():
    rng = np.random.default_rng(0)
    y = rng.integers(3, size=2000)
    source = pd.DataFrame({"y": y, "x": rng.random(2000) < 0.3 + 0.2 * y})
    fit = labelshift("y ~ x", source, pd.DataFrame({"x": rng.random(2000) < 0.05}))
    assert any("contradict" in doubt or "No smooth density" in doubt for doubt in fit.warnings)


def test_a_small_validation_study_leaves_nothing_to_test():
    fit = labelshift("ill ~ positive", *binary_test((154, 181), (4, 326), (100, 3910)))
    assert fit.check().df == 0 and "untested" in str(fit)


@pytest.mark.parametrize("source_rows", [130, 1000])
def test_more_covariates_than_target_rows_are_still_tested(source_rows):
    rng, slopes = np.random.default_rng(0), [0.3, -0.3] * 30
    source, target = (linear(rng.normal(size=n), rng, slopes) for n in (source_rows, 50))
    assert labelshift("y ~ .", source, target).check().pvalue > 1e-3
    assert labelshift("y ~ .", source, target + 1).check().pvalue < 1e-6


def test_the_check_holds_its_size_with_many_covariates():
    rng = np.random.default_rng(0)
    pairs = ([two_classes(rng, 300, p, [0.2] * 192) for p in (0.3, 0.6)] for _ in range(15))
    fits = (labelshift("y ~ .", *pair, cond_model=RidgeClassifier()) for pair in pairs)
    assert sum(fit.check().pvalue < 0.05 for fit in fits) <= 3


def test_the_shift_test_holds_its_size_with_a_tree():
    rng = np.random.default_rng(0)
    pairs = ([linear(rng.normal(size=n), rng) for n in (300, 3000)] for _ in range(80))
    fits = (labelshift("y ~ .", *pair, cond_model=DecisionTreeRegressor()) for pair in pairs)
    assert sum(fit.shift_test().pvalue < 0.05 for fit in fits) <= 10


def test_a_quantile_at_a_step_seldom_misses_in_silence(rows=25_000, replicates=20):
    """Thousands of rows cannot tell this step from a trend; the studies give their coverage."""
    edge = stats.norm.ppf(2 / 3)

    def draw(rng):
        y = rng.normal(size=rows * 3 // 2)
        y = y[(y > edge) | (rng.random(len(y)) < 0.5)]
        return linear(rng.normal(size=rows), rng), linear(y, rng)

    def median(source, target):
        return labelshift("y ~ .", source, target).quantile(0.5)

    assert silent_misses(draw, median, edge, replicates) <= 0.1 * replicates


def test_nothing_advises_dropping_covariates_until_the_test_passes(frames):
    source, target = frames
    fit = labelshift("y ~ x1 + x2 + x3", source, target.assign(x1=target["x1"] + 1))
    said = " ".join(str(fit.check()).split())
    assert "REJECTED" in said and "leave out covariates" not in said and "voids" in said


def test_classes_that_are_not_pinned_down_are_named():
    rng = np.random.default_rng(0)

    def fish(n):
        age = rng.integers(0, 7, n)
        length = rng.normal(10 * (1 - 0.6**age), 0.5)
        return pd.DataFrame({"age": pd.Categorical(age, ordered=True), "length": length})

    with pytest.warns(LabelShiftWarning, match=r'shares of .*6 are not identified.*"C\(age\)"'):
        fit = labelshift("age ~ length", fish(600), fish(600))
    assert "POOR" in fit.check().verdicts[1] and "shares of 0" not in " ".join(fit.warnings)


def test_one_binary_covariate_is_not_advised_to_fit_the_classes_as_a_number():
    rng = np.random.default_rng(0)
    y = rng.choice(3, 2000)
    rows = pd.DataFrame({"y": y, "x": 1 * (rng.random(2000) < np.array([0.2, 0.5, 0.8])[y])})
    said = " ".join(labelshift("C(y) ~ x", rows[:1000], rows[1000:]).warnings)
    assert "not identified" in said and "as a number" not in said
