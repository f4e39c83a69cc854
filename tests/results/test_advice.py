"""Every call that a message advises works on the fit that gave the message.

The messages are provoked on every kind of fit, and the calls are cut out of their text and run.
"""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from labelshift import LabelShiftError, Landweber, Sample, Tilt, datasets, labelshift

FORMULA = "y ~ x1 + x2 + x3"
CALL = re.compile(r"(?<![\w.])(?:fit\.)?((?:update|check|plot|by|mean|cdf|quantile)\(.*)")


@pytest.fixture(scope="module")
def frames():
    """A target in which x2 has drifted in half of the weeks, and at sites that the source lacks."""
    rng = np.random.default_rng(0)
    source, _ = datasets.paper_design(1200, seed=0)
    y = rng.normal(1, 1, 1200)
    noise = rng.normal(size=(1200, 3))
    target = pd.DataFrame(np.outer(y, [-0.5, 0.5, 1]) + noise, columns=["x1", "x2", "x3"])
    source = source.assign(site=rng.choice(list("abcde"), len(source)), g=source.index % 2)
    target = target.assign(y=y, site="z", g=target.index % 2, week=target.index // 200)
    target["x2"] += 2.0 * (target["week"] < 4)
    return source, target.drop(columns="y"), target.sample(60, random_state=0)


def calls_in(text):
    """Yield each call in a message: the longest Python expression from its first word on."""
    for line in text.splitlines():
        while found := CALL.search(line):
            rest = found.group(1)
            ends = [i + 1 for i, character in enumerate(rest) if character == ")"]
            call = [rest[:end] for end in ends if is_chain_of_calls(rest[:end])][-1]
            # A call that opens a message is its subject, and one with no arguments may be a name.
            if line[: found.start()] and call not in ("cdf()", "quantile()", "mean()", "by()"):
                yield call
            line = " " + rest[len(call) :]


def is_chain_of_calls(text):
    try:
        return isinstance(ast.parse(text, mode="eval").body, ast.Call)
    except SyntaxError:
        return False


def messages_of(action):
    """Return all that an action says: its warnings, and its error or its summary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = action()
            said = [" ".join(str(result.summary()).split())] if hasattr(result, "summary") else []
        except LabelShiftError as error:
            said = [str(error)]
    return said + [str(each.message) for each in caught]


def advice_of(fit):
    actions = [lambda: fit, fit.check, fit.influence, fit.variance, lambda: fit.plot("equation")]
    actions += [lambda: fit.by("week"), lambda: fit.by("week", pool=True), lambda: fit.cdf(1)]
    actions += [lambda: fit.regress("x1 ~ week"), lambda: fit.mean("week")]
    return {call for each in actions for text in messages_of(each) for call in calls_in(text)}


def follow(fit, call, pilot):
    call = call.replace("by(...", "by('week'")
    return eval(f"fit.{call}", {"fit": fit, "labelled_rows": pilot})


SETTINGS = {
    "default": {},
    "landweber": {"solver": Landweber(), "rho": Tilt(0.3)},
    "shift-dependent": {"method": "shift-dependent", "rho": Tilt(1.0)},
    "doubly": {"method": "doubly-flexible", "rho": Tilt(0.3)},
    "singly": {"method": "singly-flexible", "rho": Tilt(0.3)},
    "drift": {"drift": True},
    "sites": {"drift": "site"},
}


@pytest.mark.filterwarnings("ignore::labelshift.LabelShiftWarning")
@pytest.mark.parametrize("kind", [*SETTINGS, "pilot", "conditioning", "one level", "new class"])
def test_advice_works(frames, kind):
    source, target, pilot = frames
    if kind in SETTINGS:
        fit = labelshift(FORMULA, source, target, **SETTINGS[kind])
    elif kind == "pilot":
        fit = labelshift(FORMULA, source, target, pilot=pilot[:25])
    elif kind == "new class":
        source = source.assign(y=np.where(source["y"] > 0, "high", "low"))
        pilot = pilot.assign(y=pd.cut(pilot["y"], [-9, 0, 2, 9], labels=["low", "high", "top"]))
        fit = labelshift(FORMULA, source, target, pilot=pilot.astype({"y": str})[:30])
    else:
        fit = labelshift(f"{FORMULA} | g", source, target)
        fit = fit.by("g")[1] if kind == "one level" else fit
    advice = advice_of(fit)
    assert any(call.startswith("update(") for call in advice)
    for call in advice:
        follow(fit, call, pilot)


@pytest.mark.filterwarnings("ignore::labelshift.LabelShiftWarning")
@pytest.mark.parametrize("kind", ["default", "landweber", "doubly", "singly"])
def test_the_call_for_drift_gives_the_figures_that_the_note_quotes(frames, kind):
    fit = labelshift(FORMULA, *frames[:2], **SETTINGS[kind])
    text = " ".join(str(fit.summary()).split())
    call, quoted = re.search(r"drifted, (update\(.*?\)) gives.*?(-?[\d.]+) \[", text).groups()
    assert follow(fit, call, None).params.item() == pytest.approx(float(quoted), rel=1e-3)


@pytest.mark.filterwarnings("ignore::labelshift.LabelShiftWarning")
@pytest.mark.parametrize("with_pilot", [False, True])
def test_a_published_accuracy_is_advised_nothing_that_needs_a_prevalence(with_pilot):
    source = Sample.from_accuracy("case ~ test", sensitivity=0.9, specificity=(0.9, 0.88, 0.92))
    target = pd.DataFrame({"test": np.arange(3000) % 100 < 2, "week": np.arange(3000) // 500})
    target.loc[2000:, "test"] = np.arange(1000) % 4 == 0
    pilot = target[::75].assign(case=lambda frame: frame["test"]) if with_pilot else None
    fit = labelshift("case ~ test", source, target, pilot=pilot)
    assert messages_of(lambda: fit.by("week"))
    for call in advice_of(fit):
        follow(fit, call, pilot)


def test_calls_are_cut_out_whole():
    text = "Use fit.update(drift=0.3).by(...), or see check() and plot('path'). Not numpy.mean(x)."
    assert list(calls_in(text)) == ["update(drift=0.3).by(...)", "check()", "plot('path')"]
