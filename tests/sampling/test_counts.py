"""A table of counts must give what its rows, written out, give."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, binary_test
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from labelshift import LabelShiftError, Sample, check_labelled, labelshift, validate

FORMULA = "y ~ x1 + x2 + x3"
DESIGNS = {"alone": {}, "in a survey": {"weights": "w", "cluster": "c", "strata": "h"}}


def table(rng, lines, shift, classes):
    y = rng.normal(shift, 1, lines)
    x = np.outer(y, [-0.5, 0.5, 1]) + rng.normal(size=(lines, 3))
    cluster = rng.integers(40, size=lines)
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(
        y=np.array(list("abc"))[np.digitize(y, [-0.4, 0.6])] if classes else y,
        z=rng.choice(["f", "m"], lines),
        site=rng.choice(list("ABC"), lines),
        n=rng.integers(0, 5, lines),
        w=rng.uniform(1, 3, lines),
        c=cluster + 100 * shift,
        h=cluster % 3,
    )


def expanded(frame):
    return frame.loc[frame.index.repeat(frame["n"])]


@pytest.fixture(params=[False, True], ids=["number", "classes"])
def classes(request):
    return request.param


@pytest.fixture(params=list(DESIGNS))
def pairs(request, classes):
    """The source, the target and the pilot: as tables, and as rows."""
    rng, design = np.random.default_rng(0), DESIGNS[request.param]
    frames = [table(rng, *size, classes) for size in ((300, 0), (250, 0.5), (80, 0.5))]
    return (
        [Sample(frame, counts="n", **design) for frame in frames],
        [Sample(expanded(frame), **design) for frame in frames],
    )


def assert_same_results(first, second):
    assert_same(first, second, 1e-6)
    np.testing.assert_allclose(first.confint(), second.confint(), atol=1e-6)


def assert_same_test(first, second):
    assert first.df == second.df
    assert (first.statistic, first.pvalue) == pytest.approx((second.statistic, second.pvalue), 1e-5)


def test_every_estimand_and_check(pairs, classes):
    short, long = (labelshift(FORMULA, *samples[:2]) for samples in pairs)
    assert_same_results(short, long)
    assert (short.n_source, short.n_target, short.nobs) == (long.n_source, long.n_target, long.nobs)
    assert_same_test(short.check(), long.check())
    assert_same_test(short.shift_test(), long.shift_test())
    pd.testing.assert_frame_equal(short.check().table, long.check().table, atol=1e-6)
    pd.testing.assert_frame_equal(short.compare(True), long.compare(True), atol=1e-6)
    assert short.labels_needed(0.4) == long.labels_needed(0.4)

    rows = pairs[1][0].frame
    np.testing.assert_allclose(short.weights[rows.index], long.weights, atol=1e-6)
    np.testing.assert_allclose(short.predict(rows), long.predict(rows), atol=1e-6)
    estimands = [
        lambda fit: fit.regress("scale(x1) ~ y + scale(x2)"),
        lambda fit: fit.estimate(lambda frame, theta: frame[["x1"]] ** 2 - theta, [1]),
        lambda fit: fit.by("site"),
    ]
    if not classes:
        estimands += [lambda fit: fit.quantile([0.2, 0.5]), lambda fit: fit.cdf([0, 1])]
    for estimand in estimands:
        first, second = estimand(short), estimand(long)
        assert_same_results(first, second)
        np.testing.assert_allclose(first.cov_params(), second.cov_params(), atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"drift": True},
        {"drift": "site"},
        {"pilot": True},
        {"pilot": True, "drift": True},
        {"formula": FORMULA + " | z"},
        {"formula": "y ~ bs(x1, df=4) + scale(x2) + poly(x3, 2)"},
        {"cond_model": "kernel"},
    ],
    ids=str,
)
def test_every_estimator(pairs, classes, options):
    def fit(source, target, pilot):
        given = {"formula": FORMULA, **options, "pilot": options.get("pilot") and pilot}
        return labelshift(source=source, target=target, **given)

    short, long = (fit(*samples) for samples in pairs)
    if classes and "|" in options.get("formula", ""):
        # Under that solver's flat prior, even the order of the rows moves the fourth digit.
        assert_same(short, long, 1e-4)
        return
    assert_same_results(short, long)
    assert_same_test(short.check(), long.check())


def test_labelled_checks(pairs):
    assert_same_test(*(check_labelled(FORMULA, *samples[:2]) for samples in pairs))
    short, long = (validate(FORMULA, samples[0], "z").table() for samples in pairs)
    long["warned"] = short["warned"]  # written out, the rows draw the warning about duplicates
    pd.testing.assert_frame_equal(short, long, atol=1e-6)


def two_tables(times):
    study = pd.DataFrame({"ill": [1, 1, 0, 0], "positive": [1, 0, 1, 0], "n": [90, 10, 5, 95]})
    survey = pd.DataFrame({"positive": [1, 0], "n": [220, 780]})
    return [Sample(frame.assign(n=frame["n"] * times), counts="n") for frame in (study, survey)]


@pytest.mark.parametrize("model", ["auto", "binomial", "kernel", LogisticRegression()], ids=str)
def test_two_tables_give_rogan_and_gladen(model):
    fit = labelshift("ill ~ positive", *two_tables(1), cond_model=model)
    rows = binary_test((90, 100), (5, 100), (220, 1000))
    assert fit.params["mean"] == pytest.approx((0.22 - 0.05) / (0.9 - 0.05), abs=1e-4)
    assert_same_results(fit, labelshift("ill ~ positive", *rows, cond_model=model))


def test_memory_does_not_grow_with_the_counts(classes):
    def peak(times):
        rng = np.random.default_rng(0)
        frames = [table(rng, 200, shift, classes) for shift in (0, 0.5)]
        samples = [Sample(frame.assign(n=frame["n"] * times), counts="n") for frame in frames]
        tracemalloc.start()
        labelshift(FORMULA, *samples).summary()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)  # the first fit also fills caches
    assert peak(10**9) < 2 * peak(1)


def test_a_learner_without_weights_refuses_counts():
    frame = table(np.random.default_rng(0), 200, 0, False)
    with pytest.raises(LabelShiftError, match="cannot learn from a table of counts"):
        labelshift(FORMULA, Sample(frame, counts="n"), frame, cond_model=KNeighborsRegressor())
