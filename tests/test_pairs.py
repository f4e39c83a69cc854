"""What holds for every fit, tried on each pair of features that go together."""

import itertools
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import linear
from sklearn.linear_model import LinearRegression, LogisticRegression

from labelshift import Sample, labelshift, load

FEATURES = {
    "outcome": ["number", "classes", "two values", "count"],
    "drift": [False, True, 0.2, "site"],
    "pilot": [False, True],
    "design": ["plain", "weights", "cluster", "strata", "counts"],
    "bar": [False, True],
    "missing": ["drop", "keep"],
    "model": ["auto", "learner", "kernel"],
    "rho": ["auto", "uniform"],
    "solver": ["auto", "landweber"],
}


def go_together(case):
    default_only = case["drift"] or case["pilot"] or case["bar"]
    return case["solver"] == "auto" or not default_only


def covering_cases():
    """Return few cases, among which every possible pair of features occurs."""
    cases = [
        dict(zip(FEATURES, each, strict=True)) for each in itertools.product(*FEATURES.values())
    ]
    cases = [case for case in cases if go_together(case)]
    pairs = [set(itertools.combinations(case.items(), 2)) for case in cases]
    wanted, chosen = set().union(*pairs), []
    while wanted:
        best = int(np.argmax([len(own & wanted) for own in pairs]))
        chosen.append(cases[best])
        wanted -= pairs[best]
    return chosen


def draw(rng, n, centre, case, role):
    latent = rng.normal(centre, 1, n)
    y = {
        "number": latent,
        "classes": np.digitize(latent, [-0.4, 0.6]),
        "two values": 1 * (latent > 0.3),
        "count": rng.poisson(np.exp(0.5 + latent / 2)),
    }[case["outcome"]]
    frame = linear(y, rng, (-1, 1, 1.5)).assign(
        sex=rng.choice(["F", "M"], n),
        site=rng.choice(list("pqrs"), n),
        group=np.where(np.arange(n) < n / 3, "u", "v"),
        weights=rng.uniform(0.5, 2, n),
        cluster=[f"{role} {row // 5}" for row in range(n)],
        strata=rng.integers(0, 3, n),
        counts=rng.integers(1, 4, n),
    )
    if case["outcome"] == "classes":
        frame["y"] = pd.Categorical.from_codes(y, ["a", "b", "c"], ordered=True)
    frame.loc[rng.random(n) < (0.15 if case["missing"] == "keep" else 0.02), "x2"] = np.nan
    return frame


def sample(frame, case):
    design = case["design"]
    return frame if design == "plain" else Sample(frame, **{design: design})


def of_group(frame, case, key):
    """A group of a survey is a domain: the other rows stay, at weight zero."""
    inside = frame["group"] == key
    if (design := case["design"]) in ("strata", "cluster"):
        return Sample(frame.assign(inside=1.0 * inside), weights="inside", **{design: design})
    return sample(frame[inside], case)


@cache
def prepared(position):
    case, rng = CASES[position], np.random.default_rng(position)
    sizes = {"source": (300, 0), "target": (240, 0.4), "pilot": (90, 0.4)}
    frames = {role: draw(rng, *size, case, role) for role, size in sizes.items()}
    frames = {role: frame for role, frame in frames.items() if role != "pilot" or case["pilot"]}
    discrete = case["outcome"] in ("classes", "two values")
    learner = LogisticRegression() if discrete else LinearRegression()
    arguments = {
        "formula": "y ~ x1 + x2 + x3" + " | sex" * case["bar"],
        "cond_model": learner if case["model"] == "learner" else case["model"],
        **{name: case[name] for name in ("drift", "missing", "rho", "solver")},
        **{role: sample(frame, case) for role, frame in frames.items()},
    }
    return case, frames, arguments, labelshift(**arguments)


def numbers(estimates):
    """Return all that is reported for each estimate, at a usual level and at an odd one."""
    tables = [estimates.tidy(level).drop(columns="term") for level in (0.95, 0.8765)]
    table = pd.concat(tables, axis=1, ignore_index=True)
    return table.apply(lambda own: own.cat.codes if own.dtype == "category" else own).to_numpy()


def assert_equal(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


CASES = covering_cases()
each_case = pytest.mark.parametrize(
    "position", range(len(CASES)), ids=["-".join(map(str, case.values())) for case in CASES]
)


@each_case
def test_a_group_is_its_own_fit(position):
    case, frames, arguments, fit = prepared(position)
    own = {role: of_group(frames[role], case, "v") for role in frames if role != "source"}
    groups, alone = fit.by("group"), labelshift(**arguments | own)
    point = "b" if case["outcome"] == "classes" else 0.5
    for found, expected in [
        (groups, alone),
        (groups.quantile(0.6), alone.quantile(0.6)),
        (groups.cdf(point), alone.cdf(point)),
    ]:
        size = len(expected.params)
        assert_equal(numbers(found)[size:], numbers(expected))
        assert_equal(found.cov_params().iloc[size:, size:], expected.cov_params())
    assert_equal(numbers(groups["v"]), numbers(alone))
    assert_equal(groups.check().loc["v", "pvalue"], alone.check().pvalue)
    found, expected = (each.wald_test({each.params.index[-1]: 0.4}) for each in (groups, alone))
    assert_equal([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])


@each_case
def test_update_is_a_fresh_call(position):
    case, frames, arguments, fit = prepared(position)
    other = {"target": sample(frames["target"][:100], case), "drift": False, "pilot": None}
    updated = labelshift(**arguments | other).update(**{k: arguments.get(k) for k in other})
    assert_equal(numbers(updated), numbers(fit))
    assert_equal(updated.check().pvalue, fit.check().pvalue)


@each_case
def test_a_loaded_fit_is_the_saved_one(position, tmp_path):
    fit = prepared(position)[-1]
    fit.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert_equal(numbers(loaded), numbers(fit))
    assert loaded.warnings == fit.warnings


@each_case
def test_every_plot_has_sensible_axes(position):
    """Outcomes, shares, ratios and gaps are all of the order of one here."""
    fit = prepared(position)[-1]
    for kind in "distribution", "rho", "balance", "drift", "path", "groups":
        ax = fit.by("group").plot() if kind == "groups" else fit.plot(kind)
        plt.close("all")
        for scale, limits in (ax.get_xscale(), ax.get_xlim()), (ax.get_yscale(), ax.get_ylim()):
            assert np.isfinite(limits).all() and limits[0] != limits[1], kind
            assert scale != "linear" or np.abs(limits).max() < 100, (kind, limits)
