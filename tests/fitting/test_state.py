"""Nothing that a user does changes a fit, and a fit changes nothing outside it."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
import threadpoolctl
from helpers import FORMULA, assert_same
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

from labelshift import LabelShiftError, labelshift, load, simulate


def test_regressions_in_threads_leave_the_filters_as_they_were(fit):
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        lines = list(pool.map(lambda _: fit.regress("I(np.exp(y)) ~ x3", "gamma"), range(8)))
    assert [f for f in warnings.filters if f not in before and f[2] is ModelWarning] == []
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


@pytest.mark.parametrize("formula", ["y ~ above(x3) + x1 + x2", "C(above(y)) ~ x1 + x2 + x3"])
def test_a_changed_function_is_refused_wherever_the_source_is_reused(frames, formula, tmp_path):
    setting = {"cut": 0.0}

    def above(x):
        return x > setting["cut"]

    fit = labelshift(formula, *frames)
    groups, setting["cut"] = fit.by("k"), 0.5
    for reuse in (
        lambda: fit.update(target=frames[1]),
        lambda: fit.update(drift=True),
        lambda: fit.by("k"),
        lambda: groups[0],
        lambda: fit.predict(frames[1]),
        lambda: fit.save(tmp_path / "fit"),
    ):
        with pytest.raises(LabelShiftError, match="gives other values"):
            reuse()
    assert_same(fit.update(source=frames[0]), labelshift(formula, *frames))


@pytest.mark.parametrize("solver", ["auto", "landweber"])
def test_functions_made_in_a_loop_stay_the_fits_own(frames, solver, tmp_path):
    fits, target = [], frames[1].assign(all=1)
    for k in 0.5, 2:
        rho, model = lambda y: np.exp(k * y), lambda x: stats.norm(k * x["x3"])  # noqa: B023
        fits.append(
            labelshift(FORMULA, frames[0], target, rho=rho, cond_model=model, solver=solver)
        )
    fits[0].save(tmp_path / "fit")
    for again in load(tmp_path / "fit"), pickle.loads(pickle.dumps(fits[0])).update(seed=1):
        assert_same(again, fits[0])
    assert fits[0].by("all").params.item() == pytest.approx(fits[0].params.item())
