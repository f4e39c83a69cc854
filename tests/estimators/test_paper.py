"""The package against the literal algorithms, at the same settings."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import assert_near, linear
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from labelshift import (
    DensityRatio,
    Kernel,
    LabelShiftError,
    LabelShiftWarning,
    Landweber,
    Sample,
    Tilt,
    datasets,
    labelshift,
)

FORMULA, COLUMNS = "y ~ x1 + x2 + x3", ["x1", "x2", "x3"]
RHO = Tilt(1.2)


@pytest.fixture(scope="module")
def data():
    source, target = datasets.paper_design(300, seed=0)
    arrays = source["y"].to_numpy(), source[COLUMNS].to_numpy(), target[COLUMNS].to_numpy()
    return source, target, arrays


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
@pytest.mark.parametrize("rule", ["gauss-legendre", "equal"])
def test_doubly_flexible_is_algorithm_1(data, rule, tolerance):
    source, target, arrays = data
    nodes = (literal.equally_spaced if rule == "equal" else literal.gauss_legendre)(50, -5, 5)
    expected, steps = literal.doubly_flexible(*arrays, RHO, nodes, 0.2, tolerance)
    solver = Landweber(tolerance, 50, (-5, 5), rule, bandwidth=0.2, literal=True)
    fit = labelshift(FORMULA, source, target, rho=RHO, cond_model="gaussian", solver=solver)
    assert fit.params["mean"] == pytest.approx(expected, abs=1e-9)
    assert f"{steps:,} steps" in fit.summary().as_text()


@pytest.mark.parametrize("decimals", [10, 1], ids=["continuous", "tied"])
def test_singly_flexible_is_algorithm_2(data, decimals):
    source, target, (y, x, x_target) = data
    y = y.round(decimals)
    expected, _ = literal.singly_flexible(y, x, x_target, RHO, 1.2, 0.2, 1e-7)
    fit = labelshift(
        FORMULA,
        source.assign(y=y),
        target,
        rho=RHO,
        cond_model=Kernel(1.2, standardize=False),
        solver=Landweber(1e-7, bandwidth=0.2, literal=True),
    )
    assert fit.params["mean"] == pytest.approx(expected, abs=1e-9)


def test_kernel_on_principal_components(data):
    source, target, (y, x, x_target) = data
    x, x_target = ((rows - x.mean(axis=0)) / x.std(axis=0) for rows in (x, x_target))
    axes = np.linalg.svd(x)[2][:2].T
    expected, _ = literal.singly_flexible(y, x @ axes, x_target @ axes, RHO, 0.7, 0.2, 1e-6)
    solver = Landweber(1e-6, bandwidth=0.2, literal=True)
    fit = labelshift(FORMULA, source, target, rho=RHO, cond_model=Kernel(0.7, 2), solver=solver)
    assert fit.params["mean"] == pytest.approx(expected, abs=1e-9)


def test_fully_specified_model(data):
    source, target, (y, x, x_target) = data
    t, w = literal.gauss_legendre(40, -5, 5)
    p = stats.norm.pdf(t, 0.5 * np.r_[x, x_target][:, 2:], 0.7)
    expected, _ = literal.flexible(y, p, t, w, RHO, 0.2, 1e-8)
    fit = labelshift(
        FORMULA,
        source,
        target,
        rho=RHO,
        cond_model=lambda frame: stats.norm(0.5 * frame["x3"], 0.7),
        solver=Landweber(1e-8, 40, (-5, 5), bandwidth=0.2, literal=True),
    )
    assert fit.params["mean"] == pytest.approx(expected, abs=1e-9)


def test_binning_centring_and_holding_out_change_little():
    source, target = datasets.paper_design(4000, seed=0)
    fits = [
        labelshift(FORMULA, source, target, rho=RHO, cond_model="gaussian", solver=solver)
        for solver in (Landweber(1e-9, interval=(-5, 5), literal=flag) for flag in (True, False))
    ]
    assert abs(fits[0].params["mean"] - fits[1].params["mean"]) < 0.5 * fits[0].bse["mean"]


def test_general_equation_is_algorithm_s1():
    rng = np.random.default_rng(0)
    y = np.r_[rng.random(300) < 0.3, rng.random(200) < 0.6].astype(int)
    rows = pd.DataFrame({"y": y, "x": rng.normal(1.5 * y)})
    chance = special.expit(rows["x"].to_numpy() - 1)

    def u(x, y, theta):
        return (y - theta[0] - theta[1] * x) * np.array([np.ones_like(x), x])

    def equation(theta):
        p, rho = np.c_[1 - chance, chance], np.array([1.0, 2.0])
        x = rows["x"].to_numpy()
        return literal.general_equation(lambda x, y: u(x, y, theta), y[:300], x, p, rho)

    fit = labelshift(
        "C(y) ~ x",
        rows[:300],
        rows[300:],
        rho={0: 1, 1: 2},
        cond_model=lambda frame: stats.bernoulli(special.expit(frame["x"] - 1)),
        solver="landweber",
    )
    found = fit.estimate(lambda frame, theta: u(*frame[["x", "y"]].to_numpy().T, theta).T, [0, 0])
    # The package stops once theta moves by less than a hundredth of a standard error.
    assert (abs(found.params - optimize.fsolve(equation, [0, 0])) < 0.002 * found.bse).all()


def test_shift_dependent_is_the_weighted_mean(data):
    source, target, (y, _, _) = data
    fit = labelshift(FORMULA, source, target, rho=RHO, method="shift-dependent")
    w = RHO(y) / RHO(y).sum()
    assert fit.params["mean"] == pytest.approx(w @ y)
    assert fit.bse["mean"] == pytest.approx(np.linalg.norm(w * (y - w @ y) / (1 - w)))
    order = np.argsort(y)
    assert fit.quantile(0.5).params.item() == y[order][np.cumsum(w[order]) >= 0.5][0]


def test_a_narrow_kernel_that_sees_its_own_row_warns(data):
    settings = {"rho": RHO, "cond_model": Kernel(0.2), "solver": Landweber(literal=True)}
    with pytest.warns(LabelShiftWarning, match="from its own outcome"):
        labelshift(FORMULA, *data[:2], **settings)


def test_a_diverging_unit_step_is_refused(data):
    source, target, _ = data
    with pytest.raises(LabelShiftError, match="diverges"):
        small = source.assign(y=source["y"] / 1000)
        labelshift(FORMULA, small, target, rho="uniform", solver=Landweber(literal=True))


@pytest.mark.parametrize("model", ["gamma", Kernel(0.5 * 2000 ** (-1 / 7), components=3)])
def test_the_application_recipe_finds_a_known_mean(model):
    shells = datasets.load("abalone")
    source = shells.sample(2000, replace=True, random_state=0)
    chance = np.exp(2 * shells["rings"].rank(pct=True))
    target = shells.sample(2000, replace=True, weights=chance, random_state=1)
    shape, _, scale = stats.gamma.fit(source["rings"] + 0.001, floc=0)
    rho = DensityRatio(stats.gamma(shape + 1, scale=scale), stats.gamma(shape, scale=scale), 0.001)
    solver = Landweber(interval=(0, 30), rule="equal", bandwidth=2000 ** (-1 / 3))
    fit = labelshift("rings ~ . - sex", source, target, rho=rho, cond_model=model, solver=solver)
    assert_near(fit, np.average(shells["rings"], weights=chance))
    assert fit.bse["mean"] < 0.5


@pytest.mark.parametrize("positives", [35, 48, 52, 895, 905])
def test_a_share_at_its_boundary_keeps_the_tests_error(positives):
    """With one test, every solver gives Rogan and Gladen's estimate and the same interval."""
    table = pd.DataFrame({"y": [1, 1, 0, 0], "test": [1, 0, 1, 0], "n": [90, 10, 5, 95]})
    survey = pd.DataFrame({"test": [1, 0], "n": [positives, 1000 - positives]})
    fit = labelshift("y ~ test", Sample(table, counts="n"), Sample(survey, counts="n"))
    for method in "doubly-flexible", "singly-flexible":
        assert_allclose(fit.update(method=method).confint(), fit.confint(), atol=0.002)


@pytest.mark.parametrize("shift", [0, 1])
def test_with_no_guess_the_variance_allows_for_the_fitted_ratio(shift):
    """No estimate is more precise than the best linear calibration, which has this variance."""
    rng = np.random.default_rng(0)
    frames = [linear(rng.normal(mean, 1, 4000), rng) for mean in (0, shift)]
    fit = labelshift(FORMULA, *frames, method="doubly-flexible")
    least = (1 + 2 / 3 + 2 / 3) / 4000  # with no shift; a shift only adds to it
    assert fit.variance()[["source", "target"]].sum(axis=1).item() > 0.9 * least
