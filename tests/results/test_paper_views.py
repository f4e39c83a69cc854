"""The paper's estimators by name, their comparison, influence values, variance and equation."""

import dask.dataframe as dd
import literal
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from labelshift import Kernel, LabelShiftError, Landweber, Sample, Tilt, datasets, labelshift

METHODS = ["doubly flexible", "singly-flexible"]
COLUMNS = ["x1", "x2", "x3"]


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_the_methods_are_landwebers_solver_with_a_glm_or_a_kernel(frames):
    def fitted(**settings):
        return labelshift(FORMULA, *frames, rho=Tilt(0.3), **settings)

    assert_same(fitted(method="doubly flexible"), fitted(solver="landweber"))
    singly = fitted(method="singly-flexible")
    assert_same(singly, fitted(solver="landweber", cond_model="kernel"))
    assert_same(singly.update(method="doubly-flexible"), fitted(solver="landweber"))
    settings = {"solver": Landweber(1e-6), "cond_model": LinearRegression()}
    assert_same(fitted(method="singly-flexible", **settings), fitted(**settings))


@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("doubly", "kernel"),
        ("doubly", Kernel()),
        ("doubly", LinearRegression()),
        ("singly", "gaussian"),
    ],
)
def test_a_working_model_of_the_other_kind_is_refused(frames, method, model):
    with pytest.raises(LabelShiftError, match=f"method='{method}-flexible' needs a"):
        labelshift(FORMULA, *frames, method=f"{method}-flexible", cond_model=model)


def test_compare_adds_each_method_with_the_fits_guess(frames):
    fit = labelshift(FORMULA, *frames, rho=Tilt(0.3), cond_model="gaussian")
    table = fit.compare(intervals=True, methods=METHODS).droplevel("term")
    assert table.index.tolist() == [*fit.compare().index, *METHODS] and table.notna().all(axis=None)
    for name, model in zip(["shift-dependent", *METHODS], ["gaussian"] * 2 + ["auto"], strict=True):
        alone = fit.update(method=name, cond_model=model)
        assert_allclose(table.loc[name], [alone.params.item(), *alone.confint().iloc[0]])
    y = frames[0]["y"]
    limits = y.mean() + 1.96 * y.sem() * np.array([0, -1, 1])
    assert_allclose(table.loc["source only"], limits, atol=1e-3)
    assert table.loc["shift-dependent", "upper"] < 0.5 < table.loc[METHODS, "lower"].min()

    ax = fit.plot("compare", methods=METHODS)
    assert [label.get_text() for label in ax.get_yticklabels()] == table.index.tolist()
    assert_allclose(ax.lines[0].get_xdata(), table["estimate"])


@pytest.mark.parametrize(
    "model", ["gaussian", Kernel(1.2, standardize=False)], ids=["GLM", "kernel"]
)
def test_influence_and_variance_are_the_theorems(model):
    source, target = datasets.paper_design(300, seed=0)
    y, x, x_all = source["y"].to_numpy(), source[COLUMNS].to_numpy(), pd.concat([source, target])
    x_all, (t, w) = x_all[COLUMNS].to_numpy(), literal.gauss_legendre(50, -5, 5)
    p = literal.normal_density(y, x, x_all, t)
    if model != "gaussian":
        p, t, w = literal.nadaraya_watson(x_all, x, 1.2), y, np.ones(len(y))
    b = literal.b_of_x(y, p, t, w, Tilt(0.3), 0.2, 1e-7)[0]

    fit = labelshift(FORMULA, source, target, rho=Tilt(0.3), cond_model=model)
    true_rho = fit.weights.to_numpy()  # the default solver's estimate
    fit = fit.update(solver=Landweber(1e-7, 50, (-5, 5), bandwidth=0.2, literal=True))
    assert_allclose(
        fit.influence()["mean"], np.concatenate(literal.influence(y, b, true_rho)), atol=1e-8
    )
    of_source, of_target = literal.variance(y, b, true_rho)
    of_target *= len(target) / (len(target) - 1)  # as for any sample mean
    assert_allclose(fit.variance().loc["mean", ["source", "target"]], [of_source, of_target])


@pytest.mark.parametrize("method", ["flexible", "doubly-flexible"])
def test_with_true_working_models_the_variance_is_the_efficiency_bound(method):
    """S = (-x1 / 2 + x2 / 2 + x3) / 1.5 is sufficient for y, and S given y is N(y, 2 / 3).

    That family is complete, so b = S is the one solution of E(b | y) = y, and is efficient. The
    source's term is then E(rho^2) 2 / 3 with E(rho^2) = e, and the target's is 1 + 2 / 3.
    """
    source, target = datasets.paper_design(100_000, seed=0)
    fit = labelshift(FORMULA, source, target, rho=Tilt(1), cond_model="gaussian", method=method)
    terms = fit.variance().loc["mean", ["source", "target"]] * [len(source), len(target)]
    assert_allclose(terms, [2 * np.e / 3, 5 / 3], rtol=0.15)


def with_design(frame):
    rows = np.arange(len(frame))
    return Sample(frame.assign(w=1 + rows % 3, c=rows % 50), weights="w", cluster="c")


@pytest.mark.parametrize("method", ["flexible", "doubly-flexible"])
@pytest.mark.parametrize("left", ["y", "I(5 * (y > 0))", "C(np.digitize(y, [0, 1]))"])
@pytest.mark.parametrize("designed", [False, True])
def test_the_terms_add_up_and_follow_from_the_influence_values(frames, method, left, designed):
    samples = map(with_design, frames) if designed else frames
    fit = labelshift(f"{left} ~ x1 + x2 + x3", *samples, method=method)
    terms, values = fit.variance(), fit.influence()
    assert_allclose(terms.sum(axis=1), fit.bse**2)
    assert values.columns.equals(fit.params.index) and terms.index.equals(fit.params.index)
    for name, frame in zip(["source", "target"], frames, strict=True):
        rows, own = np.arange(len(frame)), values.loc[name]
        weights, clusters = (1 + rows % 3, rows % 50) if designed else (1 + 0 * rows, rows)
        totals = own.mul(weights / weights.sum(), axis=0).groupby(clusters).sum()
        assert own.index.equals(frame.index)
        assert_allclose(totals.sum(), 0, atol=1e-10)
        assert_allclose(terms[name], totals.var() * len(totals), rtol=0.003)


def test_a_large_source_a_dask_target_a_census_and_a_level_have_them_too():
    source, target = (f.assign(g=f.index % 2) for f in datasets.paper_design(12_000, seed=0))
    source.loc[3, "x1"] = np.nan
    fit = labelshift(FORMULA, source, target)
    assert 3 not in fit.influence().loc["source"].index
    lazy = fit.update(target=dd.from_pandas(target, 3))
    pd.testing.assert_frame_equal(lazy.influence(), fit.influence())
    for each in fit, fit.update(f"{FORMULA} | g").by("g")[1]:
        samples = each.influence()["mean"].groupby("sample")
        expected = samples.var() / samples.size()
        assert_allclose(each.variance().loc["mean", expected.index], expected, rtol=0.03)
        assert each.variance().sum(axis=1).item() == pytest.approx(each.bse.item() ** 2)
    census = fit.update(target=Sample(target, fpc=1))
    assert census.variance()["target"].item() == 0 < census.variance()["finite population"].item()
    assert census.variance().sum(axis=1).item() == pytest.approx(census.bse.item() ** 2)


@pytest.mark.parametrize("method", ["flexible", "singly-flexible"])
def test_the_picture_of_the_equation_has_its_means_on_the_line(method):
    frames = datasets.paper_design(6000, seed=0)
    fit = labelshift(FORMULA, *frames, rho=Tilt(0.3), method=method)
    rows, line, means = fit.plot("equation").lines
    y, b = means.get_data()
    assert_allclose(*line.get_data())
    # The rows scatter by about 0.8, and regression imputation would have a slope of 0.6.
    assert np.std(np.subtract(*rows.get_data())) > 0.5
    in_target = np.abs(y - 1) < 1.5
    assert np.median(np.abs(b - y)[in_target]) < 0.15
    assert np.polyfit(y[in_target], b[in_target], 1)[0] == pytest.approx(1, abs=0.15)
    classes = labelshift("C(np.digitize(y, [0, 1])) ~ x1 + x2 + x3", *frames, method=method)
    means = [each.get_ydata() for each in classes.plot("equation").lines[1::2]]
    assert_allclose(means, np.eye(3), atol=0.02)


@pytest.mark.parametrize("setting", ["drift", "pilot"])
def test_what_has_no_meaning_says_so(frames, setting):
    fit = labelshift(FORMULA, *frames, **{setting: True if setting == "drift" else frames[1][:50]})
    for call in fit.influence, fit.variance, lambda: fit.plot("equation"):
        with pytest.raises(LabelShiftError, match=f"assumes label shift.*update\\({setting}="):
            call()
    assert fit.compare(True, methods=METHODS).notna().all(axis=None)
    with pytest.raises(LabelShiftError, match="for plot\\('compare'\\)"):
        fit.plot("rho", methods=METHODS)
