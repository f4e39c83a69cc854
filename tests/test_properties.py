"""Any generated frame gives finite results or a LabelShiftError, and nothing else."""

import contextlib

import numpy as np
import pandas as pd
import pytest

from labelshift import LabelShiftError, check_labelled, labelshift

KINDS = {
    "normal": lambda z, rng: z,
    "huge": lambda z, rng: 1e12 * z + 1e15,
    "tiny": lambda z, rng: 1e-12 * z,
    "heavy": lambda z, rng: z + rng.standard_cauchy(len(z)) ** 3,
    "skewed": lambda z, rng: np.exp(3 * z),
    "count": lambda z, rng: rng.poisson(np.exp(np.minimum(z, 4))),
    "mostly zero": lambda z, rng: np.maximum(z - 1.5, 0),
    "binary": lambda z, rng: (z > 0).astype("int8"),
    "rare flag": lambda z, rng: z > 2.5,
    "text": lambda z, rng: np.array(["lo", "mid", "hi"])[np.digitize(z, [-1, 1])],
    "ordered": lambda z, rng: pd.cut(z, [-np.inf, -1, 0, 2, np.inf]),
    "constant": lambda z, rng: np.ones(len(z)),
    "mixed": lambda z, rng: [value if value < 2 else "n/a" for value in z],
    "patchy": lambda z, rng: pd.array(np.where(rng.random(len(z)) < 0.3, np.nan, z), "Float64"),
    "date": lambda z, rng: pd.Timestamp("2020") + pd.to_timedelta(z, "D"),
}
CHANCE = np.array([6, 1, 1, 2, 2, 3, 2, 3, 1, 3, 2, 0.5, 0.3, 1, 0.3])
FORMULAS = ["y ~ ."] * 4 + ["y ~ a", "y ~ a * b", "C(y) ~ a + b", "y ~ bs(a, df=4) + C(b)"]
MODELS = ["auto"] * 8 + [
    "gaussian",
    "gamma",
    "poisson",
    "negbin",
    "binomial",
    "multinomial",
    "kernel",
]


def generate(rng):
    kinds = rng.choice(list(KINDS), 4, p=CHANCE / CHANCE.sum())
    noise = rng.choice([0, 0.01, 0.5, 1, 30], 4)

    def frame(n, centre):
        z = rng.normal(centre, size=n)
        columns = [
            KINDS[k](z + rng.normal(0, s, n), rng) for k, s in zip(kinds, noise, strict=True)
        ]
        return pd.DataFrame(dict(zip("yabc", columns, strict=True)))

    sizes = rng.choice([6, 25, 60, 300], 2, p=[0.05, 0.15, 0.3, 0.5])
    return frame(sizes[0], 0), frame(sizes[1], rng.choice([0, 0.5, 1, 6]))


def assert_sound(estimates):
    limits = estimates.confint()
    assert np.isfinite(estimates.bse).all() and limits.notna().all(axis=None)
    assert (limits["lower"] <= estimates.params).all() and (
        estimates.params <= limits["upper"]
    ).all()
    assert estimates.summary().as_latex()


def exercise(seed):
    """Return whether the fit went through."""
    rng = np.random.default_rng(seed)
    source, target = generate(rng)
    formula = str(rng.choice(FORMULAS))
    settings = {
        "cond_model": str(rng.choice(MODELS)),
        "solver": str(rng.choice(["auto", "landweber"])),
        "rho": str(rng.choice(["auto", "uniform"])),
    }
    with contextlib.suppress(LabelShiftError):
        assert check_labelled(formula, source, target).statistic >= 0
    try:
        fit = labelshift(formula, source, target, **settings)
    except LabelShiftError:
        return False
    assert_sound(fit)
    assert np.isfinite(fit.confint()).all(axis=None) and np.isfinite(fit.compare()).all(axis=None)
    assert np.isfinite(fit.check().table).all(axis=None) and fit.shift_test().statistic >= 0
    assert np.isfinite(fit.predict(target).dropna()).to_numpy().all() and fit.weights.min() >= 0
    for derive in lambda: fit.quantile([0.1, 0.5, 0.9]), lambda: fit.regress("y ~ a"):
        with contextlib.suppress(LabelShiftError):
            assert_sound(derive())
    return True


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_generated_frames(first):
    fitted = [exercise(seed) for seed in range(first, first + 50)]
    assert sum(fitted) >= 10  # or the test would pass by refusing everything
