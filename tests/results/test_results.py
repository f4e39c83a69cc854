"""`Estimates`, the summaries, pickles and pictures."""

import dataclasses
import pickle
import threading
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same, made
from scipy import stats

from labelshift import Estimates, LabelShiftError, LabelShiftWarning, labelshift


def test_the_accessors_agree(fit):
    assert isinstance(fit, Estimates) and fit.params.index.tolist() == ["mean"]
    mean, error = fit.params["mean"], fit.bse["mean"]
    assert fit.cov_params().loc["mean", "mean"] == pytest.approx(error**2)
    np.testing.assert_allclose(fit.confint(0.9).loc["mean"], stats.norm.interval(0.9, mean, error))
    pd.testing.assert_frame_equal(fit.confint(0.9), fit.conf_int(0.1))
    row = fit.tidy().iloc[0]
    assert (row["term"], row["estimate"], row["conf_low"]) == (
        "mean",
        mean,
        fit.confint().iloc[0, 0],
    )


def test_wald_tests(classes):
    fit = labelshift(FORMULA, *classes)
    line, shares, covariance = np.array([1, -2, 0]), fit.params, fit.cov_params()
    z = (line @ shares - 0.1) / np.sqrt(line @ covariance @ line)
    for spec in "a - 2 * b = 0.1", "`a` = 2 * b + 0.1", ([[1, -2, 0]], [0.1]):
        test = fit.wald_test(spec)
        assert (test.statistic, test.df) == (pytest.approx(z**2), 1)
        assert test.pvalue == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert fit.wald_test("a = 0.6, b = 0.3, c = 0.1").df == 2  # the shares sum to one


@pytest.mark.parametrize(
    "spec",
    ["a + b + c = 1", "a = 0.6, b = 0.3, c = 0.3", "a = 0.5, a = 0.6", "d = 0", "a * b = 0", 3],
)
def test_an_untestable_hypothesis_is_refused(classes, spec):
    with pytest.raises(LabelShiftError):
        labelshift(FORMULA, *classes).wald_test(spec)


def test_names_that_are_numbers(fit):
    quartiles = fit.quantile([0.25, 0.75])
    expected = quartiles.wald_test(([[-1, 1]], [0.25])).statistic
    for spec in "`0.75` - `0.25` = 0.25", "0.75 - 0.25 = 0.25", "2 * 0.75 - 2 * 0.25 = 0.5":
        assert quartiles.wald_test(spec).statistic == pytest.approx(expected)
    with pytest.raises(LabelShiftError, match="backticks"):
        quartiles.wald_test("0.75 = 0.25")


def test_the_summary_states_the_fit(frames):
    source, target = frames
    source.loc[:1, "x1"], target.loc[:199, "x2"] = np.nan, np.nan
    with pytest.warns(LabelShiftWarning, match="200 of the target's") as caught:
        fit = labelshift(FORMULA, source, target, rho="uniform", cond_model="gaussian")
    assert caught[0].filename == __file__
    summary = fit.summary()
    for text in str(summary), summary._repr_html_(), summary.as_latex():
        for fact in (
            *["doubly flexible", "Gaussian GLM", "uniform", "Label-shift test", "Warnings"],
            f"{len(source) - 2} used, 2 dropped",
            f"{len(target) - 200} used, 200 dropped",
            f"{fit.params['mean']:.4f}",
            f"{source['y'][2:].mean():.4f}",
        ):
            assert fact in text
    assert max(map(len, str(summary).splitlines())) <= 78


def test_names_stay_text(classes):
    odd = {"a": "<b>&amp;", "b": r"$5_{x} \bad$", "c": "[50%~^#"}
    frames = [f.assign(y=f["y"].map(odd)).rename(columns={"x1": "$x_{$"}) for f in classes]
    fit = labelshift("y ~ .", *frames)
    seen = []
    parser = HTMLParser()
    parser.handle_data = seen.append
    parser.feed(fit.summary()._repr_html_())
    assert set(odd.values()) <= set(seen)
    latex = fit.summary().as_latex()
    assert r"\$5\_\{x\} \textbackslash{}bad\$" in latex and r"{[}50\%\textasciitilde{}" in latex
    for kind in "distribution", "rho", "balance", "path":
        fit.plot(kind).figure.canvas.draw()  # bad mathtext would raise here
    plt.close("all")


def test_a_fit_is_immutable_and_leaves_the_frames_alone(frames):
    copies = [frame.copy() for frame in frames]
    fit = labelshift(FORMULA, *frames)

    def meddling(frame, theta):
        frame["x1"] = frame["y"] - theta[0]
        return frame["x1"]

    line = fit.regress(FORMULA)
    fit.estimate(meddling, 0)
    for frame, copy in zip(frames, copies, strict=True):
        pd.testing.assert_frame_equal(frame, copy)
        frame.loc[:, "x1"] = 0.0
    params = fit.params
    params.iloc[0] = 99
    assert fit.params["mean"] != 99
    assert_same(fit.regress(FORMULA), line, 0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.params = params


@pytest.mark.parametrize("solver", ["auto", "landweber"])
def test_a_fit_with_local_functions_pickles(frames, solver):
    def bend(x):
        return np.tanh(x)

    settings = {"rho": lambda y: np.exp(y), "cond_model": lambda f: stats.norm(f["x3"] / 2, 1)}
    fit = labelshift("y ~ bend(x1) + x3", *frames, solver=solver, **settings)
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary())
    assert_same(pickle.loads(pickle.dumps(copy.quantile(0.5))), fit.quantile(0.5), 0)
    pd.testing.assert_series_equal(copy.predict(frames[1]), fit.predict(frames[1]))


def test_a_function_that_cannot_be_pickled_is_all_that_is_lost(frames):
    lock = threading.Lock()

    def bend(x):
        with lock:
            return np.tanh(x)

    fit = labelshift("y ~ bend(x1) + x3", *frames)
    copy = pickle.loads(pickle.dumps(fit))
    assert_same(copy.regress("y ~ x3"), fit.regress("y ~ x3"), 0)
    with pytest.raises(LabelShiftError, match="'bend', which did not survive"):
        copy.predict(frames[1])


def test_a_table_keeps_names_as_text_in_latex(fit):
    table = made([r"I(x^2) ~ \bad{5%} <$$_"], [1.0], [[1.0]]).summary().tables[1]
    expected = (
        r"I(x\textasciicircum{}2) \textasciitilde{} \textbackslash{}bad\{5\%\} \textless{}\$\$\_"
    )
    assert expected in table.as_latex_tabular() and expected in table._repr_latex_()
    assert r"y \textasciitilde{} x1" in fit.summary().tables[0].as_latex_tabular(center=False)
    assert "x^2" in table.as_text()


def test_what_rounds_to_zero_has_no_sign():
    assert made(["a"], [-1e-17], [[1.0]]).summary().table[1][1] == "0.0000"
