"""`simulate`, and short versions of the studies under benchmarks/.

With 200 replicates a true coverage of 0.95 falls below 0.89 once in 5,000 runs.
"""

from functools import partial

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from designs import WRONG_COVARIATES
from helpers import FORMULA, linear

from labelshift import (
    LabelShiftError,
    LabelShiftWarning,
    Tilt,
    check_labelled,
    datasets,
    labelshift,
    simulate,
)

PAPER = partial(datasets.paper_design, 1000)


def mean_and_median(source, target, formula=WRONG_COVARIATES, **settings):
    fit = labelshift(formula, source, target, **settings)
    return [fit, fit.quantile(0.5)]


def test_the_table_is_right_for_a_sample_mean():
    def z_interval(source, target):
        mean = target.mean()
        limits = {"conf_low": mean - 0.196, "conf_high": mean + 0.196}
        return pd.DataFrame([{"term": "mean", "estimate": mean, "std_error": 0.1, **limits}])

    study = simulate(
        lambda rng: (None, rng.normal(size=100)), {"z": z_interval}, 1000, truth={"mean": 0}
    )
    row = study.table().loc[("mean", "z")]
    expected = {"mse": 0.01, "se": 0.1, "coverage": 0.95, "width": 0.392, "bias_mc": 0.00316}
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=0.15)
    assert abs(row["bias"]) < 4 * row["bias_mc"] and row["replicates"] == 1000
    assert [label.get_text() for label in study.plot().get_yticklabels()] == ["z"]
    plt.close("all")


def test_the_numbers_do_not_depend_on_the_workers():
    estimators = {"default": partial(labelshift, FORMULA)}
    one, two = (simulate(PAPER, estimators, 6, truth={"mean": 1}, n_jobs=n).results for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert one["estimate"].nunique() == 6


def test_failures_are_counted_aloud():
    def moody(source, target):
        if source < 0.5:
            raise LabelShiftError("too small")
        return {"mean": source}

    with pytest.warns(LabelShiftWarning, match="of 40 runs failed.*too small"):
        study = simulate(lambda rng: (rng.random(), None, {"mean": 1}), {"moody": moody}, 40)
    assert len(study.failures) + len(study.results) == 40
    with pytest.raises(LabelShiftError, match="no value for 'mean'"):
        simulate(lambda rng: (1, None), {"moody": moody}, 2)


def test_the_default_beats_the_papers_table_and_covers():
    table = simulate(PAPER, {"default": mean_and_median}, truth={"mean": 1, 0.5: 1}).table()
    assert (table["mse"] - 2 * table["mse_mc"] < [0.0085, 0.014]).all()
    assert table["coverage"].min() > 0.89 and table["warned"].max() < 0.15


@pytest.mark.parametrize(
    "settings",
    [
        {"rho": Tilt(1.2), "cond_model": "gaussian"},
        {"rho": "uniform", "cond_model": "gaussian"},
        {"rho": Tilt(1.2), "cond_model": "kernel", "formula": FORMULA},
    ],
    ids=["doubly", "flat rho", "singly"],
)
def test_landweber_covers_with_a_wrong_rho(settings):
    estimators = {"paper": partial(mean_and_median, solver="landweber", **settings)}
    table = simulate(PAPER, estimators, truth={"mean": 1, 0.5: 1}).table()
    assert table["coverage"].min() > 0.89
    assert (table["mean_se"] < 1.6 * np.sqrt(table["mse"])).all()


def test_shares_are_covered(draw_classes):
    truth = {"a": 0.6, "b": 0.3, "c": 0.1}
    table = simulate(draw_classes, {"default": partial(labelshift, FORMULA)}, truth=truth).table()
    assert table["coverage"].min() > 0.89 and (table["mean_se"] < 1.2 * table["se"]).all()


def test_the_tests_hold_their_size():
    def rejections(source, target):
        fit, labelled = labelshift(FORMULA, source, target), check_labelled(FORMULA, source, target)
        tests = {"check": fit.check(), "shift": fit.shift_test(), "labelled": labelled}
        return {name: test.pvalue < 0.05 for name, test in tests.items()}

    def unshifted(rng):
        frames = (linear(rng.normal(size=300), rng) for _ in range(2))
        return *frames, dict.fromkeys(["check", "shift", "labelled"], 0)

    assert simulate(unshifted, {"tests": rejections}).table()["bias"].between(0.005, 0.11).all()


def test_estimands_that_share_a_name_keep_their_own_rows():
    def both(source, target):
        fit = labelshift(FORMULA, source, target)
        return [fit, fit.quantile(0.5), fit.cdf(0.5)]

    truth = {"mean": 1, "Quantiles: 0.5": 1, "CDF: 0.5": 0.3085}
    table = simulate(PAPER, {"both": both}, 3, truth=truth).table().droplevel("estimator")
    assert table["replicates"].to_dict() == dict.fromkeys(truth, 3)
    assert table["bias"].abs().max() < 0.3
    with pytest.warns(LabelShiftWarning, match="'CDF: 0.5' were compared with the truth of"):
        assert len(simulate(PAPER, {"both": both}, 2, truth={"mean": 1, 0.5: 1}).table()) == 3


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_other_backends_give_the_same_numbers(backend):
    def study(n_jobs):
        estimators = {"draw": lambda source, target: {("north", "a"): source}}
        truth = {("north", "a"): 0.5}
        return simulate(lambda rng: (rng.random(), None), estimators, 6, truth=truth, n_jobs=n_jobs)

    with joblib.parallel_config(backend):
        pd.testing.assert_frame_equal(study(2).table(), study(1).table())
