"""`update` gives the fit of the changed call, and does no more work than that needs."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same
from sklearn.linear_model import LinearRegression

from labelshift import LabelShiftError, LabelShiftWarning, Sample, Tilt, labelshift


class Counting(LinearRegression):
    calls = []

    def fit(self, X, y):
        self.calls.append("fit")
        return super().fit(X, y)

    def predict(self, X):
        self.calls.append("predict")
        return super().predict(X)


@pytest.mark.parametrize(
    "change",
    [
        lambda s, t: {"target": t[:200]},
        lambda s, t: {"source": s[:300]},
        lambda s, t: {"formula": "y ~ x3 + g"},
        lambda s, t: {"rho": Tilt(1), "solver": "landweber"},
        lambda s, t: {"rho": "uniform", "method": "shift-dependent"},
        lambda s, t: {"cond_model": "kernel"},
        lambda s, t: {"seed": 3},
        lambda s, t: {"source": pd.concat([s, t.assign(y=np.nan)]), "target": None},
        lambda s, t: {},
    ],
)
def test_an_update_is_the_changed_call(frames, change):
    call = {"formula": FORMULA, "source": frames[0], "target": frames[1]}
    call["cond_model"] = LinearRegression()
    found, expected = (
        labelshift(**call).update(**change(*frames)),
        labelshift(**call | change(*frames)),
    )
    assert_same(found, expected, 0)
    assert str(found.summary()) == str(expected.summary())


def test_a_new_target_trains_nothing_and_a_new_guess_predicts_nothing(frames):
    source, target = frames
    stacked = pd.concat([source, target.assign(y=np.nan)])
    for fit in (labelshift(FORMULA, *pair, cond_model=Counting()) for pair in (frames, [stacked])):
        Counting.calls.clear()
        fit.update(rho=Tilt(1))
        assert Counting.calls == []
        again = fit.update(target=target[:100])
        assert set(Counting.calls) == {"predict"}
        assert_same(again, labelshift(FORMULA, source, target[:100], cond_model=Counting()), 0)


@pytest.mark.parametrize(
    ("dotted", "spelt"),
    [
        (". ~ . + g", FORMULA + " + g"),
        ("~ . - x1", "y ~ x2 + x3"),
        (". ~ .:k", f"y ~ ({FORMULA[4:]}):k"),
    ],
)
def test_dots_stand_for_the_old_formula(frames, fit, dotted, spelt):
    assert_same(fit.update(dotted), labelshift(spelt, *frames), 0)


def test_an_update_remembers_what_the_call_saw(frames):
    def first():
        power, guess = 3, {0: 1, 1: 2, 2: 3}  # noqa: F841
        fit = labelshift("k ~ I(x3**power) + x1", *frames, rho=guess)
        guess[2] = -1
        return fit

    fit = first()
    frames[0].loc[:, "x1"] = 0.0
    assert_same(fit.update(missing="raise"), fit, 0)


def test_an_unknown_argument_is_named(fit):
    with pytest.raises(LabelShiftError, match="'newdata'.* as target"):
        fit.update(newdata=None)


def test_a_new_target_with_the_old_pilot_warns(frames):
    fit = labelshift(FORMULA, *frames, pilot=frames[1][:100])
    with pytest.warns(LabelShiftWarning, match="pilot is the old target's"):
        fit.update(target=frames[1][100:])
    assert not fit.update(target=frames[1][100:], pilot=frames[1][100:200]).warnings


def test_a_frame_in_place_of_a_sample_warns(frames):
    target = frames[1].assign(w=np.resize([1, 2], len(frames[1])))
    fit = labelshift(FORMULA, frames[0], Sample(target, weights="w"))
    with pytest.warns(LabelShiftWarning, match="'w' too, but was given as a plain frame"):
        fit.update(target=target)
    assert not fit.update(target=frames[1]).warnings
