"""`y ~ x | z`: X given Y and Z is the same, and Z may shift in any way."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import assert_near, assert_same, binary_test, linear
from sklearn.linear_model import LinearRegression

from labelshift import LabelShiftError, LabelShiftWarning, labelshift, load

GIVEN = "y ~ x1 + x2 + x3 | sex"


def people(rng, n, women, centres):
    """Women have a higher x3 at any outcome."""
    female = rng.random(n) < women
    rows = linear(rng.normal(np.where(female, *centres)), rng)
    return rows.assign(x3=rows["x3"] + 2 * female, sex=np.where(female, "F", "M"))


@pytest.fixture
def sexes():
    """The target's mean is 0.8 for women, -0.2 for men, and 0.6 in all."""
    rng = np.random.default_rng(0)
    return people(rng, 3000, 0.4, (0, 0)), people(rng, 3000, 0.8, (0.8, -0.2))


@pytest.fixture
def given(sexes):
    return labelshift(GIVEN, *sexes)


def test_it_agrees_with_separate_fits_combined_by_hand(given, sexes):
    source, target = sexes
    shares = target["sex"].value_counts(normalize=True).sort_index()
    apart = pd.concat(
        labelshift("y ~ x1 + x2 + x3", source[source["sex"] == sex], rows).tidy()
        for sex, rows in target.groupby("sex")
    )
    means, errors = apart["estimate"].to_numpy(), apart["std_error"].to_numpy()
    mean = shares @ means
    error = np.sqrt(shares**2 @ errors**2 + shares @ (means - mean) ** 2 / len(target))
    assert given.params.item() == pytest.approx(mean, abs=error / 2)
    assert given.bse.item() == pytest.approx(error, rel=0.2)
    assert (np.abs(given.by("sex").params - means) < errors).all()
    assert shares @ given.by("sex").params == pytest.approx(given.params.item(), abs=0.003)


def test_a_binary_test_at_two_given_levels_is_rogan_and_gladen_in_each():
    counts = {"F": [(450, 500), (30, 600), (900, 3000)], "M": [(280, 400), (75, 500), (250, 1000)]}
    parts = [[rows.assign(sex=sex) for rows in binary_test(*counts[sex])] for sex in counts]
    fit = labelshift(
        "ill ~ positive | sex", *(pd.concat(rows) for rows in zip(*parts, strict=True))
    )

    table = np.array(list(counts.values()))
    rates, sizes = (table[..., 0] / table[..., 1]).T, table[..., 1].T
    true, false, apparent = rates
    each, shares = (apparent - false) / (true - false), sizes[2] / sizes[2].sum()
    slopes = np.array([each, 1 - each, np.ones(2)]) / (true - false)
    variances = np.sum(slopes**2 * rates * (1 - rates) / sizes, axis=0)
    variance = shares**2 @ variances + shares @ (each - shares @ each) ** 2 / sizes[2].sum()
    assert fit.params.item() == pytest.approx(shares @ each, abs=1e-5)
    assert fit.bse.item() == pytest.approx(np.sqrt(variance), rel=0.05)
    np.testing.assert_allclose(fit.by("sex").params, each, atol=1e-4)


def test_it_mends_what_plain_label_shift_gets_wrong(given, sexes):
    plain = given.update("y ~ x1 + x2 + x3")
    assert plain.confint().loc["mean", "lower"] > 0.6 and plain.check().pvalue < 0.001
    assert given.check().pvalue > 0.001
    assert_near(given, 0.6)
    assert_near(given.cdf(0.8), 0.8 * 0.5 + 0.2 * 0.8413)
    assert_near(given.by("sex").quantile(0.5), [0.8, -0.2])
    assert_near(given.regress("y ~ sex"), [0.8, -1])
    assert_near(given.update(cond_model=LinearRegression()), 0.6)
    assert_near(given.update(drift=True), 0.6)
    assert_near(given.update(pilot=sexes[1][:100]), 0.6)


def test_the_check_sees_a_change_within_one_given_level(given, sexes):
    moved = sexes[1].eval("x1 = x1 + 0.8 * (sex == 'M') - 0.2 * (sex == 'F')")
    assert given.update(target=moved).check().pvalue < 0.001


def test_rho_the_weights_and_predictions_go_by_given_level(given, sexes):
    y, (source, target) = np.linspace(-0.5, 1, 30), sexes
    women, men = 2 * np.exp(0.8 * y - 0.32), np.exp(-0.2 * y - 0.02) / 3
    np.testing.assert_allclose(given.rho(y, given={"sex": "F"}), women, rtol=0.3)
    np.testing.assert_allclose(given.rho(y, given={"sex": "M"}), men, rtol=0.3)
    np.testing.assert_allclose(given.rho(y), 0.4 * women + 0.6 * men, rtol=0.35)
    assert np.average(source["sex"] == "F", weights=given.weights) == pytest.approx(0.8, abs=0.03)
    np.testing.assert_allclose(
        given.predict(target).groupby(target["sex"]).mean(), [0.8, -0.2], atol=0.15
    )


def test_a_number_after_the_bar_may_shift_with_the_outcome():
    def draw(centre, slope):
        age = rng.normal(centre, size=4000)
        rows = linear(rng.normal(slope * age), rng)
        return rows.assign(x3=rows["x3"] + age, age=age)

    rng = np.random.default_rng(0)
    source, target = draw(0, 0), draw(0.5, 0.4)
    for term in "age", "bs(age, df=4)":
        assert_near(labelshift(f"y ~ x1 + x2 + x3 | {term}", source, target), 0.2)


def test_the_reference_level_dask_and_files_change_nothing(given, sexes, tmp_path):
    renamed = [rows.replace({"sex": {"F": "women", "M": "men"}}) for rows in sexes]
    assert_same(labelshift(GIVEN, *renamed), given, 1e-4)
    assert_same(given.update(target=dd.from_pandas(sexes[1], 3)), given)
    women = given.by("sex")["F"]
    women.save(tmp_path / "women.fit")
    assert_same(load(tmp_path / "women.fit"), women)


def test_what_cannot_work_is_named(given, sexes):
    source, target = sexes
    for change, words in [
        ({"target": target.replace({"sex": {"M": "X"}})}, "sex.*'X'"),
        ({"formula": "y ~ x1 + sex | sex"}, "'sex' is on both sides of the bar"),
        ({"formula": "y ~ 1 | sex"}, "no covariates before its bar"),
        ({"solver": "landweber"}, "default solver only"),
    ]:
        with pytest.raises(LabelShiftError, match=words):
            given.update(**change)
    with pytest.raises(LabelShiftError, match="given must map"):
        given.rho(0, given={"age": 3})


def test_poor_overlap_is_named(sexes):
    rng = np.random.default_rng(1)
    source, target = (rows[:600].assign(age=rng.uniform(20, 50, 600)) for rows in sexes)
    with pytest.warns(LabelShiftWarning, match="overlap poorly in age"):
        labelshift(f"{GIVEN} + age", source, target.eval("age = age + 12"))
    source, target = (rows.assign(old=rows["age"] > 35) for rows in (source, target))
    with pytest.warns(
        LabelShiftWarning, match="no rows in 1 combination.*sex = 'F' and old = True"
    ):
        labelshift(f"{GIVEN} + old", source.query("sex == 'M' or not old"), target)


def test_a_banded_number_counts_by_its_bands_alone(sexes):
    source, target = (rows.assign(age=np.where(rows["sex"] == "F", 60, 20)) for rows in sexes)
    source["age"] += np.arange(len(source)) % 9
    target["age"] += 15
    banded, plain = (
        labelshift("y ~ x1 + x2 + x3 | I(age > 50)", source, target),
        labelshift(GIVEN, *sexes),
    )
    assert_same(banded, plain, 1e-4)
    assert banded.warnings == plain.warnings
    assert banded.check().pvalue == pytest.approx(plain.check().pvalue, abs=0.02)


def test_the_call_that_a_rejection_suggests_can_be_pasted(sexes):
    rng = np.random.default_rng(0)
    source, target = (
        rows.assign(age=np.exp(rng.normal(k, size=3000)))
        for k, rows in zip((0, 0.5), sexes, strict=True)
    )
    fit = labelshift("y ~ x1 + x2 + x3 + log(age) | sex", source, target)
    suggested = re.search(r"fit.update\('(.*?)'\), only if", fit.check().verdicts[0])[1]
    assert_same(fit.update(suggested), fit.update("y ~ x1 + x2 + x3 | sex + log(age)"))
