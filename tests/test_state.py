"""Nothing that a user does changes a fit, and a fit changes nothing outside it."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
import statsmodels.api as sm
import threadpoolctl
from helpers import FORMULA, assert_same

from labelshift import simulate
from labelshift._models.irls import fit_glm


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    "family",
    [
        sm.families.Gaussian(sm.families.links.Log()),
        sm.families.Binomial(sm.families.links.Probit()),
        sm.families.Poisson(),
        sm.families.Gamma(),
        sm.families.InverseGaussian(sm.families.links.Log()),
        sm.families.NegativeBinomial(alpha=0.5),
    ],
)
def test_the_glm_is_statsmodels(family):
    rng = np.random.default_rng(0)
    x, weights = sm.add_constant(rng.random(300)), rng.uniform(0.5, 2, 300)
    y = rng.beta(2 + 2 * x[:, 1], 3)
    expected = sm.GLM(y, x, family, var_weights=weights).fit(tol=1e-12)
    for start in None, expected.params * 1.1:
        found = fit_glm(y, x, family, weights, start)
        for name in "params", "mu", "scale":
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-5)


def test_a_separated_glm_is_silent():
    x = sm.add_constant(np.arange(20.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = fit_glm(1.0 * (x[:, 1] > 9), x, sm.families.Binomial())
    np.testing.assert_allclose(found.mu, x[:, 1] > 9, atol=1e-6)


def test_regressions_in_threads_ignore_no_warnings(fit):
    def blanket_filters():
        return [f for f in warnings.filters if f[:3] == ("ignore", None, Warning)]

    before = blanket_filters()
    with ThreadPoolExecutor(4) as pool:
        lines = list(pool.map(lambda _: fit.regress("I(np.exp(y)) ~ x3", "gamma"), range(8)))
    assert blanket_filters() == before
    assert_same(lines[0], lines[-1], 0)


def test_overlapping_studies_restore_the_thread_limit():
    both_inside = Barrier(2, timeout=30)

    def generate(rng):
        both_inside.wait()
        return None, None

    def study(_):
        return simulate(generate, {"zero": lambda *_: {"m": 0}}, 5, truth={"m": 0})

    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(study, range(2)))
        assert threadpoolctl.threadpool_info() == before


def test_a_function_that_writes_into_its_arrays_changes_nothing(fit):
    def meddling(frame, theta):
        residual = frame["y"].to_numpy() - theta[0]
        frame["x1"].array[:] = 0.0  # past copy-on-write
        frame.loc[:, "y"] = 0.0
        theta[:] = 0
        return residual

    line = fit.regress(FORMULA)
    assert_same(fit.estimate(meddling, 0), fit)
    assert_same(fit.regress(FORMULA), line, 0)


def test_editing_a_result_changes_nothing(fit):
    before = str(fit), str(fit.check())
    for summary in fit.summary(), fit.quantile().summary(), fit.check().summary():
        for part in summary.facts, summary.table, *summary.sections.values():
            part.clear()
    check = fit.check()
    for frame in check.table, check.diagnostics, fit.cov_params(), fit.confint(), fit.bse:
        frame.iloc[:] = 0.0
    assert (str(fit), str(fit.check())) == before
