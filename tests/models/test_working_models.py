"""Every working model with both solvers, against a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FORMULA, assert_near, assert_same, linear
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from labelshift import Kernel, LabelShiftError, LabelShiftWarning, Landweber, labelshift

pytestmark = pytest.mark.parametrize("solver", ["auto", "landweber"])


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    return [linear(rng.poisson(mean, 1500), rng, (0.5, 0.3, -0.4)) for mean in (2, 3)]


@pytest.mark.parametrize(
    "model",
    [
        *["auto", "gaussian", "gamma", "poisson", "negbin", "multinomial", "kernel"],
        Kernel(0.5, components=1),
        sm.families.Gaussian(),
        sm.families.Gamma(),
        sm.families.Poisson(sm.families.links.Sqrt()),
        sm.families.NegativeBinomial(alpha=0.3),
        lambda frame: stats.poisson(np.exp(0.3 * frame["x1"])),
        LinearRegression(),
        LogisticRegression(max_iter=500),
        RandomForestRegressor(10, min_samples_leaf=20),
    ],
    ids=lambda model: model if isinstance(model, str) else type(model).__name__,
)
def test_counts(counts, model, solver):
    fit = labelshift(FORMULA, *counts, cond_model=model, solver=solver, rho="uniform")
    assert_near(fit, 3)
    assert fit.bse["mean"] < 0.2


@pytest.mark.parametrize("model", ["auto", "gamma", "inverse_gaussian"])
def test_skewed_and_positive(model, solver):
    rng = np.random.default_rng(0)
    frames = (linear(rng.normal(centre, 0.5, 1500), rng, (2, 1, 1)) for centre in (0, 0.3))
    fit = labelshift("exp(y) ~ x1 + x2 + x3", *frames, cond_model=model, solver=solver)
    assert_near(fit, np.exp(0.3 + 0.125))


@pytest.mark.parametrize(
    "model",
    [
        *["auto", "multinomial", "kernel"],
        make_pipeline(StandardScaler(), LogisticRegression()),
        RandomForestClassifier(10),
        RidgeClassifier(),
        KNeighborsClassifier(1),
    ],
    ids=str,
)
def test_three_classes(classes, model, solver):
    fit = labelshift(FORMULA, *classes, cond_model=model, solver=solver)
    assert_near(fit, [0.6, 0.3, 0.1])
    assert fit.bse.max() < 0.06


@pytest.mark.parametrize(
    "model",
    ["binomial", sm.families.Binomial(sm.families.links.Probit()), LinearRegression()],
    ids=["logit", "probit", "regressor"],
)
def test_two_classes(classes, model, solver):
    fit = labelshift("I(y == 'a') ~ x1", *classes, cond_model=model, solver=solver)
    assert fit.params.index.tolist() == [False, True]
    assert_near(fit, [0.4, 0.6])


@pytest.mark.parametrize("model", [KNeighborsRegressor(1), Kernel(0.05)], ids=str)
def test_a_model_that_memorises_the_source_does_no_harm(frames, model, solver):
    assert_near(labelshift(FORMULA, *frames, cond_model=model, solver=solver, rho="uniform"), 1)


def test_a_learner_is_cloned_seeded_and_given_names(frames, solver):
    picker = make_column_transformer(("passthrough", ["x3", "x1"]))
    learner = make_pipeline(picker, RandomForestRegressor(5))
    fits = [labelshift(FORMULA, *frames, cond_model=learner, solver=solver) for _ in range(2)]
    assert_same(*fits, tolerance=0)
    assert "singly flexible" in fits[0].summary().as_text()
    assert learner[-1].random_state is None and not hasattr(learner[-1], "estimators_")


def test_a_black_box_score_as_the_only_covariate(solver):
    rng = np.random.default_rng(0)
    labels = rng.random(1000) < 0.5, rng.random(1000) < 0.15
    frames = (pd.DataFrame({"label": y, "score": rng.beta(2 + 3 * y, 5 - 3 * y)}) for y in labels)
    assert_near(labelshift("label ~ score", *frames, solver=solver), [0.85, 0.15])


def test_the_negative_binomial_estimates_its_dispersion(solver):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    rows = pd.DataFrame({"x": x, "y": rng.negative_binomial(4, 4 / (4 + np.exp(1 + 0.5 * x)))})
    fit = labelshift("y ~ x", rows[:3000], rows[3000:], cond_model="negbin", solver=solver)
    dispersion = float(fit.summary().as_text().split("dispersion ")[1].split()[0])
    assert dispersion == pytest.approx(0.25, abs=0.06)


def test_an_invalid_link_is_replaced_aloud(solver):
    rng = np.random.default_rng(0)
    frames = [linear(rng.normal(size=500), rng, (3,)) for _ in range(2)]
    with pytest.warns(LabelShiftWarning, match="Log link was used"):
        fit = labelshift("exp(2 * y) ~ x1", *frames, cond_model=sm.families.Gamma(), solver=solver)
    assert_same(fit, labelshift("exp(2 * y) ~ x1", *frames, cond_model="gamma", solver=solver))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("poison", "Did you mean 'poisson'"),
        ("poisson", "needs outcomes that are counts"),
        ("gamma", "zero or more"),
        ("binomial", "0 or 1"),
        ("multinomial", "at most 50 classes"),
        (sm.families.Tweedie(), "cond_model must be one of"),
        (LinearRegression, r"Pass LinearRegression\(\)"),
        (StandardScaler(), "StandardScaler failed"),
        (Kernel(components=9), "more than the 3 model-matrix columns"),
        (lambda frame: frame["y"], "KeyError"),
        (lambda frame: stats.norm(frame["x1"], -1), "no valid probabilities"),
    ],
)
def test_an_unfit_model_is_refused(frames, model, message, solver):
    with pytest.raises(LabelShiftError, match=message):
        labelshift(FORMULA, *frames, cond_model=model, solver=solver)


def test_work_that_cannot_fit_is_refused_up_front(solver):
    rng = np.random.default_rng(0)
    rows = linear(rng.normal(size=80_000), rng)
    with pytest.raises(LabelShiftError, match=r"limit is 1e\+10. Use cond_model='auto'"):
        labelshift(FORMULA, rows, rows, cond_model="kernel", solver=solver)
    with pytest.raises(LabelShiftError, match="at most 3,000 rows"):
        labelshift(FORMULA, rows[:4000], rows[:99], solver=Landweber(literal=True))
