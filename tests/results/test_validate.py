"""`validate` is a loop of ordinary fits, judged against each group's own outcome."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, linear

from labelshift import LabelShiftError, LabelShiftWarning, Sample, labelshift, validate


@pytest.fixture
def sites():
    rng = np.random.default_rng(0)
    parts = [linear(rng.normal(k / 3, size=200), rng).assign(site=s) for k, s in enumerate("abc")]
    return pd.concat(parts, ignore_index=True).eval("x1 = x1 + (site == 'c')")


def test_each_row_is_a_fit_with_that_group_hidden(sites):
    table = validate(FORMULA, sites, "site", quantiles=[0.5]).table()
    table = table.set_index(["group", "estimator", "term"])
    source, target = sites[sites["site"] != "b"], sites[sites["site"] == "b"]
    for name, drift in ("flexible", False), ("with drift", True):
        fit = labelshift(FORMULA, source, Sample(target.drop(columns="y"), fpc=1), drift=drift)
        for term, estimates in ("mean", fit), (0.5, fit.quantile(0.5)):
            found = table.loc[("b", name, term), ["estimate", "conf_low", "conf_high"]]
            np.testing.assert_allclose(found, [*estimates.params, *estimates.confint().iloc[0]])
    baseline = table.loc[("b", "source only", "mean")]
    assert baseline["error"] == pytest.approx(source["y"].mean() - target["y"].mean())


def test_the_ranking_is_by_the_interval_score(sites):
    result = validate("y ~ .", sites, "site", pilot=40, drift="site")
    rows, ranking = result.table().query("estimator == 'flexible'"), result.ranking()
    missed = (rows["truth"] - rows["truth"].clip(rows["conf_low"], rows["conf_high"])).abs()
    score = (rows["conf_high"] - rows["conf_low"] + 40 * missed).mean()
    assert ranking.loc["flexible", "score"] == pytest.approx(score)
    assert ranking.loc["flexible", "coverage"] == (missed == 0).mean()
    assert ranking["score"].dropna().is_monotonic_increasing and len(ranking) == 7
    assert f"'{ranking.index[0]}'" in str(result.summary())


def test_classes_are_judged_by_their_shares(classes):
    rows = pd.concat(classes, keys=["first", "second"], names=["site"]).reset_index("site")
    table = validate(FORMULA, rows, "site").table().query("group == 'second'")
    truth = classes[1]["y"].value_counts(normalize=True)
    np.testing.assert_allclose(table["truth"], table["term"].map(truth))


def test_a_group_that_fails_is_named_and_stops_nothing(sites):
    sites.loc[:2, "site"] = "tiny"
    with pytest.warns(LabelShiftWarning, match="1 of 4 groups.*tiny"):
        result = validate(FORMULA, sites, "site")
    assert list(result.failures) == ["tiny"] and set(result.table()["group"]) == set("abc")


def test_bad_input_says_why(sites):
    for rows, options, words in [
        (sites.drop(columns="site"), {}, "site"),
        (sites.assign(site="a"), {}, "two groups or more"),
        (sites, {"pilot": sites}, "number of rows"),
        (sites, {"drfit": True}, "drift"),
    ]:
        with pytest.raises((LabelShiftError, TypeError), match=words):
            validate(FORMULA, rows, "site", **options)


def test_a_true_share_of_one_is_exactly_one(classes):
    source, target = classes
    rows = pd.concat(
        [source.assign(site=source.index % 2), target[target["y"] == "a"].assign(site=2)]
    )
    assert validate(FORMULA, rows, "site").table()["truth"].max() == 1
