"""scikit-learn estimators as users build them."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_near, assert_same, linear, two_classes
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBClassifier, XGBRegressor

from labelshift import LabelShiftError, LabelShiftWarning, RawColumns, labelshift

TREES = {"n_estimators": 15, "max_depth": 2, "n_jobs": 1}


def test_boosted_trees_take_any_term_and_any_class(frames, classes):
    formula = "y ~ g + bs(x3, df=4) + x1:x2 + I(x1 < 0)"
    assert_near(labelshift(formula, *frames, cond_model=XGBRegressor(**TREES)), 1)
    fit = labelshift("y ~ bs(x1, df=4) + x2 * x3", *classes, cond_model=XGBClassifier(**TREES))
    assert_near(fit, [0.6, 0.3, 0.1])


def test_class_weights_do_not_reach_the_predictions():
    rng = np.random.default_rng(0)
    source, target = (two_classes(rng, 4000, share, (1, 1)) for share in (0.1, 0.3))
    fit = labelshift(
        "y ~ .", source, target, cond_model=LogisticRegression(class_weight="balanced")
    )
    assert fit.predict(target)[True].mean() == pytest.approx(fit.params[True], abs=0.01)
    plain = labelshift("y ~ .", source, target).compare().loc["regression imputation"]
    np.testing.assert_allclose(fit.compare().loc["regression imputation"], plain, atol=0.01)


def test_class_weights_by_name_or_by_position(classes):
    named, numbered = (
        labelshift(FORMULA, *classes, cond_model=LogisticRegression(class_weight=weights))
        for weights in ({"a": 1, "b": 5, "c": 2}, {0: 1, 1: 5, 2: 2})
    )
    assert_same(named, numbered)
    assert_near(named, [0.6, 0.3, 0.1])


def test_a_model_trained_elsewhere_on_the_users_labels(draw_classes):
    rng = np.random.default_rng(0)
    training, (source, target) = draw_classes(rng)[0], draw_classes(rng)
    model = LogisticRegression().fit(training[["x1", "x2", "x3"]], training["y"])
    source = source.astype({"y": pd.CategoricalDtype(["c", "a", "b"])})
    fit = labelshift(FORMULA, source, target, cond_model=FrozenEstimator(model))
    assert_near(fit, [0.1, 0.6, 0.3])
    agree = fit.predict(target).idxmax(axis=1) == model.predict(target[["x1", "x2", "x3"]])
    assert agree.mean() > 0.8 and model.random_state is None


def test_a_pipeline_picks_raw_columns(frames):
    def encoder(columns):
        step = make_column_transformer(
            (OneHotEncoder(drop="first"), columns), remainder="passthrough"
        )
        return make_pipeline(step, LinearRegression())

    expected = labelshift("y ~ g + x3", *frames, cond_model=LinearRegression())
    assert_same(labelshift("y ~ g + x3", *frames, cond_model=encoder(["g"])), expected, 1e-5)
    by_type = RawColumns(encoder(make_column_selector(dtype_exclude="number")))
    assert_same(labelshift("y ~ g + x3", *frames, cond_model=by_type), expected, 1e-5)
    with pytest.raises(LabelShiftError, match="RawColumns takes a scikit-learn estimator"):
        RawColumns("auto")


def test_free_text_reaches_a_vectoriser():
    rng, words = np.random.default_rng(0), np.array([f"word{j}" for j in range(40)])

    def reviews(share):
        y = rng.random(500) < share
        text = [" ".join(rng.choice(words[10 * good : 30 + 10 * good], 6)) for good in y]
        return pd.DataFrame({"good": y, "text": text})

    model = make_pipeline(
        make_column_transformer((TfidfVectorizer(), "text")), LogisticRegression()
    )
    fit = labelshift("good ~ text", reviews(0.5), reviews(0.2), cond_model=model)
    assert_near(fit, [0.8, 0.2])
    assert fit.bse.max() < 0.04 and not fit.warnings


def test_one_seed_fixes_every_shuffle_inside_a_search(frames):
    grid = {"tree": [DecisionTreeRegressor(max_depth=d, max_features=1) for d in (3, 4, 5)]}
    splitter = KFold(2, shuffle=True)
    search = GridSearchCV(Pipeline([("tree", DecisionTreeRegressor())]), grid, cv=splitter)
    assert_same(*(labelshift(FORMULA, *frames, cond_model=search) for _ in range(2)), 0)
    assert splitter.random_state is None and grid["tree"][0].random_state is None


def test_copied_rows_are_named(frames):
    forest = RandomForestRegressor(5)
    with pytest.warns(LabelShiftWarning, match="duplicates: 100% of its .* index 0 and 0"):
        labelshift(FORMULA, pd.concat([frames[0]] * 2), frames[1], cond_model=forest)


def test_rows_that_agree_by_chance_are_not_called_copies():
    rng = np.random.default_rng(0)
    coarse = [linear(rng.normal(m, 1, 1000), rng).round() for m in (0, 0.5)]
    pool = linear(rng.normal(size=1500), rng)
    resampled = [pool.sample(1000, replace=True, random_state=rng) for _ in range(2)]
    for pair in coarse, resampled:
        assert "duplicates" not in " ".join(labelshift(FORMULA, *pair).warnings)
