"""Nothing that a user does changes a fit, and a fit changes nothing outside it."""

import pickle
import runpy
import warnings
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from pathlib import Path
from threading import Barrier

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pytest
import threadpoolctl
from helpers import FORMULA, assert_same
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from statsmodels.tools.sm_exceptions import ModelWarning

from labelshift import LabelShiftError, LabelShiftWarning, Sample, labelshift, load, simulate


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


def changing(role, setting):
    """Return arguments in which the function in one role reads a setting."""

    def bend(x):
        return np.tanh(setting["k"] * x)

    return {
        "rho": {"rho": lambda y: np.exp(setting["k"] * y)},
        "scale of rho": {"rho": lambda y: setting["k"] * np.exp(y), "solver": "landweber"},
        "cond_model": {"cond_model": lambda frame: stats.norm(setting["k"] * frame["x3"])},
        "learner": {"cond_model": make_pipeline(FunctionTransformer(bend), Ridge())},
    }[role]


@pytest.mark.parametrize("role", ["rho", "scale of rho", "cond_model", "learner"])
def test_a_fit_keeps_what_a_changed_argument_gave_and_refuses_to_reuse_it(frames, role):
    setting = {"k": 0.5}
    fit, twin = (labelshift(FORMULA, *frames, **changing(role, s)) for s in (setting, {"k": 0.5}))
    setting["k"] = 2
    assert str(fit.quantile()) == str(twin.quantile())
    assert_same(fit.regress("y ~ x1"), twin.regress("y ~ x1"), 0)
    reuses = [
        lambda: fit.update(target=frames[1]),
        lambda: fit.by("k")[0],
        lambda: fit.save(BytesIO()),
    ]
    if role != "learner":  # which these train anew
        reuses += [lambda: fit.update(source=frames[0], seed=1), lambda: fit.update(". ~ . - x1")]
    for reuse in reuses:
        with pytest.raises(LabelShiftError, match="gives other values"):
            reuse()
    assert_same(fit.update(**changing(role, {"k": 0.5})), twin, 0)

    content = pickle.dumps(fit)
    assert_same(pickle.loads(content), twin, 0)
    name = "rho" if "rho" in role else "cond_model"
    with pytest.warns(LabelShiftWarning, match=f"lost {name} .it had changed"):
        saved = load(BytesIO(content))
    assert_same(saved, twin, 0)


def test_a_changed_function_of_the_formula_is_lost_from_a_pickle(frames):
    gain, cut = [1], 0.5  # noqa: F841

    def bend(x):
        return np.tanh(gain[0] * x)

    fit, gain[0] = labelshift("y ~ bend(x3) + I(x1 > cut)", *frames), 2
    assert list(load(BytesIO(pickle.dumps(fit)), refit=False).lost) == ["the formula's bend"]


@pytest.mark.parametrize("role", ["formula", "cond_model", "learner"])
def test_a_dask_target_is_not_read_again_with_a_changed_function(frames, role):
    def bend(x):
        return np.tanh(setting["k"] * x)

    setting, target = {"k": 0.5}, dd.from_pandas(frames[1], 2)
    if role == "formula":
        fit = labelshift("y ~ x1 + bend(x3)", frames[0], target)
    else:
        fit = labelshift(FORMULA, frames[0], target, **changing(role, setting))
    setting["k"] = 2
    with pytest.raises(LabelShiftError, match="gives other values"):
        fit.regress("y ~ x1")


def test_a_learner_that_predicts_at_random_is_not_taken_to_have_changed(frames):
    rng = np.random.default_rng(0)
    noisy = FunctionTransformer(lambda x: x + rng.normal(0, 0.01, x.shape))
    fit = labelshift(FORMULA, *frames, cond_model=make_pipeline(noisy, Ridge()))
    assert_same(fit.update(target=frames[1]), fit, 0.01)


def test_a_fit_changes_nothing_that_it_is_given(frames):
    class Counting:
        calls = 0

        def __call__(self, y):
            self.calls += 1
            return np.exp(y / 2)

    source, target = frames
    bend, table = Counting(), defaultdict(float, North=1.0)
    given = {
        "source": Sample(source.assign(w=1 + source["k"]), weights="w"),
        "target": target,
        "pilot": target[:60],
        "rho": Counting(),
        "cond_model": RandomForestRegressor(3, max_depth=3),
    }
    before = cloudpickle.dumps([given, bend, table, np.random.get_state()])
    fit = labelshift("y ~ bend(x1) + x3 + g.map(table)", **given)
    fit.update(pilot=None).by("k").quantile()
    fit.predict(target)
    load(BytesIO(pickle.dumps(fit)))
    assert cloudpickle.dumps([given, bend, table, np.random.get_state()]) == before


def test_the_classes_of_a_script_stay_its_own():
    runpy.run_path(str(Path(__file__).with_name("users_script.py")), run_name="__main__")
