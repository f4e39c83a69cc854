"""missing="keep", against frames that were filled and marked beforehand, and against the truth."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_near, assert_same, linear
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from labelshift import (
    LabelShiftError,
    LabelShiftWarning,
    RawColumns,
    Sample,
    check_labelled,
    labelshift,
)


@pytest.fixture
def holed(frames):
    def punch(frame):
        row = np.arange(len(frame))
        return frame.assign(
            x=frame["x2"].mask(row % 5 == 0),
            z=frame["x1"].mask(row % 7 == 0),
            positive=np.exp(frame["x2"]).mask(row % 5 == 0),
            h=frame["g"].mask(row % 6 == 0),
            level=frame["k"].astype("Int64").mask(row % 6 == 0),
            flag=(frame["x1"] > 0).astype(object).mask(row % 4 == 0),
            coded=frame["x2"].mask(row % 5 == 0, -999),
        )

    return tuple(map(punch, frames))


def keep(formula, source, target, **options):
    return labelshift(formula, source, target, missing="keep", **options)


def marked(**columns):
    """Zeros for the missing values, and indicators. A GLM is the same for any constant."""
    table = pd.DataFrame(columns).astype(float)
    return pd.concat([table.fillna(0), table.isna().add_suffix("_gap")], axis=1)


BY_HAND = {
    "x + z": lambda f: marked(a=f.x, b=f.z),
    "np.log(positive)": lambda f: marked(a=f.x),
    "scale(x)": lambda f: marked(a=f.x),
    "poly(x, 2)": lambda f: marked(a=f.x, b=f.x**2),
    "bs(x, df=3)": lambda f: marked(a=f.x, b=f.x**2, c=f.x**3),
    "x:z": lambda f: marked(a=f.x * f.z),
    "x * z": lambda f: marked(a=f.x, b=f.z, c=f.x * f.z),
    "I(x > 0)": lambda f: marked(a=(f.x > 0).mask(f.x.isna())),
    "x.fillna(z)": lambda f: marked(a=f.x.fillna(f.z)),
    "coded.replace(-999, np.nan)": lambda f: marked(a=f.x),
    "flag": lambda f: marked(a=f.flag),
    "I(~flag)": lambda f: marked(a=f.flag),
    "h": lambda f: f[["h"]].fillna("none"),
    "C(h, contr.sum)": lambda f: f[["h"]].fillna("none"),
    "C(level)": lambda f: f[["level"]].fillna(9).astype("category"),
    "pd.cut(x, [-99, 0, 1, 99])": lambda f: pd.DataFrame(
        {"a": pd.cut(f.x.fillna(100), [-99, 0, 1, 99, 100])}
    ),
}


@pytest.mark.parametrize("terms", BY_HAND)
def test_keeping_is_filling_and_marking_by_hand(holed, terms):
    before = [frame.copy() for frame in holed]
    made = [frame[["y", "x3"]].join(BY_HAND[terms](frame)) for frame in holed]
    found, expected = keep(f"y ~ x3 + {terms}", *holed), labelshift("y ~ .", *made)
    assert (found.n_source, found.n_target) == tuple(map(len, holed))
    assert_same(found, expected, 1e-6)
    pd.testing.assert_series_equal(found.predict(holed[1]), expected.predict(made[1]), atol=1e-6)
    for frame, copy in zip(holed, before, strict=True):
        pd.testing.assert_frame_equal(frame, copy)


def test_a_spline_takes_its_knots_from_the_values_that_are_there(holed):
    knot = holed[0]["x"].median()
    assert_same(keep("y ~ bs(x, df=4)", *holed), keep(f"y ~ bs(x, knots=[{knot}])", *holed), 1e-6)


def test_without_missing_values_it_changes_nothing(frames, fit):
    kept = keep(FORMULA, *frames)
    assert_same(kept, fit, 1e-12)
    assert str(kept.summary()) == str(fit.summary())


def informative(rng, mean, n=4000, more=0.0):
    """x3 is measured mostly where y is high, in the same way whatever the mean."""
    frame = linear(rng.normal(mean, 1, n), rng)
    return frame.assign(x3=frame["x3"].mask(rng.random(n) < stats.norm.sf(frame["y"]) + more))


def test_keeping_finds_the_truth_that_dropping_misses():
    rng = np.random.default_rng(0)
    source, target = informative(rng, 0), informative(rng, 0.5)
    fit = keep(FORMULA, source, target)
    assert_near(fit, 0.5)
    assert fit.bse.item() < labelshift("y ~ x1 + x2", source, target).bse.item()
    assert labelshift(FORMULA, source, target).confint().iloc[0, 0] > 0.7
    assert f"4,000 used ({source['x3'].isna().sum():,} with missing values)" in str(fit.summary())


def test_both_checks_see_missing_values_that_have_shifted():
    rng = np.random.default_rng(0)
    source, target = informative(rng, 0), informative(rng, 0.5, more=0.25)
    with pytest.warns(LabelShiftWarning, match="contradict label shift.*x3 is missing"):
        keep(FORMULA, source, target)
    for labelled in source, linear(source["y"], rng):
        table = check_labelled(FORMULA, labelled, target, missing="keep").table
        assert table.loc["x3 is missing", "pvalue"] < 1e-6


def test_the_outcome_is_still_needed(holed):
    source, target = holed
    found = keep("y ~ x3 + x", source.assign(y=source["y"].mask(source.index < 9)), target)
    assert_same(found, keep("y ~ x3 + x", source[9:], target))
    stacked = pd.concat([source, target.assign(y=np.nan)])
    assert_same(keep("y ~ x3 + x", stacked, None), keep("y ~ x3 + x", source, target))


@pytest.mark.parametrize("model", ["auto", "kernel", LinearRegression()])
def test_missing_values_that_only_the_target_has_get_the_sources_mean(frames, model):
    source, target = frames
    target.loc[:29, "x2"] = np.nan
    with pytest.warns(LabelShiftWarning, match="source has none: column 'x2' in 30 rows"):
        found = keep(FORMULA, source, target, cond_model=model)
    filled = target.fillna({"x2": source["x2"].mean()})
    assert_same(found, labelshift(FORMULA, source, filled, cond_model=model))
    with pytest.warns(
        LabelShiftWarning, match="frame to predict has missing values.*'x1' in 3 rows"
    ):
        assert found.predict(source[:3].assign(x1=None)).notna().all()


@pytest.mark.parametrize("name", ["x", "h", "flag"])
def test_a_column_that_is_all_missing(holed, name):
    source, target = holed
    with pytest.raises(
        LabelShiftError, match=f"{name} is missing in all {len(source)} rows of the sou"
    ):
        keep(f"y ~ x3 + {name}", source.assign(**{name: None}), target)
    with pytest.warns(LabelShiftWarning, match=f"contradict label shift.*{name}"):
        keep(f"y ~ x3 + x1 + {name}", source, target.assign(**{name: np.nan}))


def test_an_undefined_value_is_still_not_missing(holed):
    with pytest.raises(LabelShiftError, match=r"log\(x\) of the source is nan"):
        keep("y ~ x3 + log(x)", *holed)


def test_bins_that_miss_rows_say_so(frames):
    with pytest.warns(LabelShiftWarning, match="no bin or key fits. They were kept"):
        keep("y ~ x3 + pd.cut(x2, [-1, 0, 9])", *frames)


def test_indicators_are_shared_and_need_five_rows(holed):
    source, target = holed
    source.loc[:3, "x3"] = np.nan
    design = keep("y ~ x3 + x + positive + h + x:z", source, target)._analysis.source.encoding
    assert design.names[-3:] == ["x is missing", "h is missing", "x:z is missing"]
    assert sum("is missing" in name for name in design.names) == 3
    given = keep(
        "y ~ x3 + h | positive + z", source, target
    )._analysis.source.encoding.conditioning_terms()
    assert [label for label, _ in given] == ["positive", "z", "positive is missing", "z is missing"]


def test_the_kernel_smooths_the_filled_columns(holed):
    mean = holed[0]["x"].mean()
    made = [f.assign(a=f["x"].fillna(mean), gap=f["x"].isna()) for f in holed]
    expected = labelshift("y ~ x3 + a + gap", *made, cond_model="kernel")
    assert_same(keep("y ~ x3 + x", *holed, cond_model="kernel"), expected)


class FillsWithNine(RegressorMixin, BaseEstimator):
    def fit(self, frame, y):
        self.line_ = LinearRegression().fit(frame.fillna(9), y)
        return self

    def predict(self, frame):
        return self.line_.predict(frame.fillna(9))


@pytest.mark.parametrize("wrap", [lambda learner: learner, RawColumns])
def test_a_learner_gets_nan_if_it_takes_it_and_else_indicators(holed, wrap):
    nines = [frame.fillna({"x": 9}) for frame in holed]
    expected = labelshift("y ~ x3 + x", *nines, cond_model=LinearRegression())
    imputing = make_pipeline(SimpleImputer(strategy="constant", fill_value=9), LinearRegression())
    for learner in FillsWithNine(), imputing:
        found = keep("y ~ x3 + x", *holed, cond_model=wrap(learner))
        assert_same(found, expected)
        assert "NaN" in str(found.summary())
    made = [frame[["y", "x3"]].join(marked(a=frame["x"])) for frame in holed]
    found = keep("y ~ x3 + x", *holed, cond_model=wrap(LinearRegression()))
    assert_same(found, labelshift("y ~ .", *made, cond_model=LinearRegression()))


def test_a_learner_that_fails_anyway_is_not_blamed_on_the_missing_values(holed):
    with pytest.raises(LabelShiftError, match="could not convert string"):
        keep("y ~ x + h", *holed, cond_model=RawColumns(LinearRegression()))


def test_a_function_gets_nan_if_it_takes_it_and_else_the_median(holed):
    def plain(frame):
        return stats.norm(0.4 * frame["x3"] + 0.2 * frame["x"], 0.7)

    def careful(frame):
        return plain(frame.fillna({"x": -1}))

    median = holed[0]["x"].quantile(0.5, interpolation="lower")
    for function, filling in (careful, -1), (plain, median):
        filled = [frame.fillna({"x": filling}) for frame in holed]
        expected = labelshift("y ~ x3 + x", *filled, cond_model=plain)
        assert_same(keep("y ~ x3 + x", *holed, cond_model=function), expected)


def test_dask_keeps_the_same_rows(holed):
    formula = "y ~ x3 + bs(x, df=4) + h + I(z > 0)"
    source, target = holed[0], holed[1].drop(columns="flag").sort_values("x")
    target.loc[::50, "x3"] = np.nan
    found = keep(formula, source, dd.from_pandas(target, npartitions=7, sort=False))
    expected = keep(formula, source, target)
    assert_same(found, expected)
    assert found.warnings == expected.warnings


def test_counts_are_the_expanded_rows(holed):
    tables = [frame.assign(n=1 + frame.index % 3) for frame in holed]
    expanded = [table.loc[table.index.repeat(table["n"])] for table in tables]
    tables[1].loc[::9, "x3"] = np.nan
    expanded[1] = tables[1].loc[expanded[1].index]
    found = keep("y ~ x3 + x + h", *(Sample(table, counts="n") for table in tables))
    assert_same(found, keep("y ~ x3 + x + h", *expanded), 1e-5)


def test_a_fit_with_missing_values_updates_groups_and_pickles(holed):
    fit = keep("y ~ x3 + x + h", *holed)
    assert_same(labelshift("y ~ x3 + x + h", *holed).update(missing="keep"), fit)
    alone = fit.update(target=holed[1][holed[1]["k"] == 2])
    assert fit.by("k").params[2] == pytest.approx(alone.params.item())
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(copy.predict(holed[1]), fit.predict(holed[1]))


def test_a_regression_refuses_missing_values_that_its_formula_does_not_fill(holed):
    fit = keep("y ~ x3 + x", *holed)
    with pytest.raises(LabelShiftError, match=r"'x' of the source is missing.*x.fillna\(0\)"):
        fit.regress("y ~ x")
    x = holed[1]["x"]
    columns = np.column_stack([np.ones(len(x)), x.fillna(0), x.isna()])
    assert_near(fit.regress("y ~ x.fillna(0) + x.isna()"), np.linalg.lstsq(columns, holed[1].y)[0])


def test_the_check_has_a_row_for_values_missing_in_the_target_only(frames):
    source, target = frames
    holed = target.assign(x1=target["x1"].mask(target.index % 5 == 0))
    fit = labelshift("y ~ x1 + x2 + x3", source, holed, missing="keep")
    row = fit.check().table.loc["x1 is missing"]
    assert (row["source"], row["target"]) == pytest.approx((0, holed["x1"].isna().mean()))
    assert row["after"] > 0.5 and row["z"] > 5 and fit.check().pvalue < 0.001
    assert fit.check().diagnostics["outside"] < 0.1
    assert "x1 is missing" not in fit.update(target=target).check().table.index

    one = target.assign(x1=target["x1"].mask(target.index == 0))
    assert fit.update(target=one).check().table.loc["x1 is missing", "z"] == 0
