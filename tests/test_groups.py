"""`by`: each group is a fit of its own, and all of them share the source's error."""

import pickle

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same, binary_test, linear, two_classes
from sklearn.linear_model import LinearRegression

from labelshift import LabelShiftError, LabelShiftWarning, Tilt, labelshift
from labelshift._estimands import stacking

MONTHS = ["March", "April", "May"]


def monthly(target):
    return target.assign(month=np.resize(MONTHS, len(target)), half=np.arange(len(target)) % 2)


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        ("frames", {}),
        ("frames", {"cond_model": LinearRegression()}),
        ("frames", {"cond_model": "kernel"}),
        ("frames", {"rho": Tilt(1), "solver": "landweber"}),
        ("classes", {}),
    ],
)
def test_each_group_is_a_separate_fit(request, data, settings):
    source, target = request.getfixturevalue(data)
    groups = labelshift(FORMULA, source, monthly(target), **settings).by("month")
    assert list(groups) == sorted(MONTHS)
    for month, rows in monthly(target).groupby("month"):
        alone = labelshift(FORMULA, source, rows, **settings)
        assert_same(groups[month], alone)
        for part in "params", "bse":
            np.testing.assert_allclose(getattr(groups, part).loc[month], getattr(alone, part), 1e-7)
        np.testing.assert_allclose(
            np.ravel(groups.confint(0.9).loc[month]), np.ravel(alone.confint(0.9))
        )
        assert groups.check().loc[month, "pvalue"] == pytest.approx(alone.check().pvalue)


def test_quantiles_and_the_cdf_by_group(frames):
    groups = labelshift(FORMULA, frames[0], monthly(frames[1])).by(["month", "half"])
    assert groups.params.index.names == ["month", "half"] and len(groups) == 6
    for name, at in ("quantile", [0.25, 0.5]), ("cdf", [0, 1]):
        joint, alone = getattr(groups, name)(at), getattr(groups["May", 1], name)(at)
        np.testing.assert_allclose(joint.confint().loc["May", 1], alone.confint(), 1e-7)
        np.testing.assert_allclose(joint.bse.loc["May", 1], alone.bse, 1e-7)
        assert np.linalg.eigvalsh(joint.cov_params()).min() > -1e-12


def test_the_covariance_of_two_surveys_with_one_test():
    """Rogan and Gladen's estimates share the errors of the sensitivity and the specificity."""
    source, first = binary_test((1600, 2000), (200, 2000), (24_000, 100_000))
    second = binary_test((1, 1), (1, 1), (52_000, 100_000))[1]
    target = pd.concat([first.assign(round=1), second.assign(round=2)])
    rounds = labelshift("ill ~ positive", source, target).by("round")
    np.testing.assert_allclose(rounds.params, [0.2, 0.6])
    shared = (0.2 * 0.6 * 0.16 + 0.8 * 0.4 * 0.09) / 2000 / 0.7**2
    assert rounds.cov_params().loc[1, 2] == pytest.approx(shared, rel=0.02)


@pytest.mark.parametrize("kind", ["number", "classes"])
def test_a_difference_is_covered_where_a_small_source_dominates(kind):
    rng, covered, ratios = np.random.default_rng(0), 0, []

    def draw(n, centre):
        return (
            two_classes(rng, n, 0.4 + centre, (2, 1))
            if kind == "classes"
            else linear(rng.normal(centre, 1, n), rng)
        )

    for _ in range(100):
        target = pd.concat([draw(4000, 0.1).assign(g="a"), draw(4000, 0.3).assign(g="b")])
        groups = labelshift("y ~ x1 + x2", draw(150, 0), target).by("g")
        difference = groups.contrast("b - a" if kind == "number" else "`b:True` - `a:True`")
        lower, upper = difference.confint().iloc[0]
        covered += lower <= 0.2 <= upper
        ratios.append(difference.bse.item() / groups.bse.iloc[-1])
    assert covered >= 88 and np.median(ratios) < 0.9  # independent errors would give 1.4


def test_the_covariance_is_the_same_in_batches(frames, monkeypatch):
    fit = labelshift(FORMULA, frames[0], monthly(frames[1]))
    expected = fit.by("month", "half").cov_params()
    monkeypatch.setattr(stacking, "HELD_SCORES", 600)
    pd.testing.assert_frame_equal(fit.by("month", "half").cov_params(), expected)


def test_one_warning_counts_the_doubtful_groups_and_names_the_small_ones():
    rng = np.random.default_rng(0)
    target = linear(rng.normal(size=3003), rng).assign(week=np.arange(3003) // 100)
    target.loc[target["week"] < 12, "x1"] += 2
    target.loc[[1500, 1600], "week"] = np.nan
    target.loc[target["week"] == 20, "x2"] = np.nan
    fit = labelshift(FORMULA, linear(rng.normal(size=2000), rng), target)
    with pytest.warns(LabelShiftWarning) as caught:
        weeks = fit.by("week")
    (said,) = (str(warning.message) for warning in caught)
    assert "of 31 groups have a warning" in said and "get NaN: 20.0, 30.0" in said
    assert "2 rows of the target have no group" in said
    assert weeks.params.index[weeks.params.isna()].tolist() == [20, 30]
    assert (weeks.check()["verdict"][:12] == "REJECTED").all()
    assert np.isfinite(weeks.contrast("`14.0` - `13.0`").confint()).all(axis=None)
    assert weeks.tidy()["p_value"].notna().sum() == 29 and "nan" in str(weeks)
    assert weeks.quantile(0.5).params.isna().sum() == 2
    with pytest.raises(LabelShiftError, match="3 complete rows"):
        weeks[30]


@pytest.mark.parametrize("data", ["frames", "classes"])
def test_a_dask_target_is_read_as_often_for_any_number_of_groups(request, data):
    source, target = request.getfixturevalue(data)
    target, reads = monthly(target).assign(day=np.arange(len(target)) % 12), []

    def spy(part):
        reads.append(len(part))
        return part

    lazy = dd.from_pandas(target, npartitions=3).map_partitions(spy, meta=target)
    fit, counts = labelshift(FORMULA, source, lazy), []
    for column in "half", "day":
        reads.clear()
        found = fit.by(column)
        counts.append(len(reads))
    expected = labelshift(FORMULA, source, target).by("day")
    assert counts[0] == counts[1] > 0
    pd.testing.assert_frame_equal(found.cov_params(), expected.cov_params())
    pd.testing.assert_frame_equal(found.check(), expected.check())
    assert_same(found[3], expected[3])


def test_groups_keep_a_categorys_order_and_take_dates(classes):
    target = monthly(classes[1]).astype({"month": pd.CategoricalDtype([*MONTHS, "June"])})
    target["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(target["half"], "D")
    fit = labelshift(FORMULA, classes[0], target)
    assert list(fit.by("month")) == MONTHS and fit.by("day")["2024-01-02"].n_target == 300
    copy = pickle.loads(pickle.dumps(fit.by("month")))
    assert copy.wald_test("`March:a` = `April:a` = `May:a`").df == 2
    for groups in copy, fit.by("day"):
        ax = groups.plot()
        ax.figure.canvas.draw()
        drawn = np.sort(np.concatenate([line.get_ydata() for line in ax.lines]))
        np.testing.assert_allclose(drawn, np.sort(groups.params))
    plt.close("all")


@pytest.mark.parametrize(
    ("columns", "message"), [("week", "no column 'week'"), ("y", "the outcome")]
)
def test_a_bad_grouping_says_why(fit, columns, message):
    with pytest.raises(LabelShiftError, match=message):
        fit.by(columns)


def test_grouping_by_a_covariate_warns_unless_it_is_a_stratum(frames):
    with pytest.warns(LabelShiftWarning, match="selected by the covariate 'g'"):
        labelshift(f"{FORMULA} + g", *frames).by("g")
    assert "selected by" not in " ".join(labelshift(f"{FORMULA} | g", *frames).by("g").warnings)
