"""Formulas that are too large are refused before the work, and the message says what is large."""

import math

import numpy as np
import pandas as pd
import pytest

from labelshift import LabelShiftError, labelshift

NAMES = [f"v{j}" for j in range(60)]
SIXTY = f"({' + '.join(NAMES)})"


@pytest.fixture
def wide():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(200, 61)), columns=["y", *NAMES])


@pytest.mark.parametrize(
    "basis",
    [
        *("bs({}, df=5000)", "bs({}, 5000)", "bs({}, knots=np.arange(5000))", "poly({}, 5000)"),
        *("poly({}, degree=5000, raw=True)", "cr({}, df=5000)", "cs({}, 5000)", "cc({}, df=5000)"),
    ],
)
def test_a_wide_basis_is_refused_before_it_is_computed(frames, fit, basis):
    term = basis.format("g")  # text, on which computing it would fail in another way
    for call in lambda f: labelshift(f, *frames), fit.regress:
        with pytest.raises(LabelShiftError, match=r"\) makes about 5,000 model-matrix columns"):
            call(f"y ~ x1 + {term}")


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        (f"{SIXTY}**3", sum(math.comb(60, k) for k in (1, 2, 3))),
        (".^6", sum(math.comb(60, k) for k in range(1, 7))),
        (" * ".join(NAMES[:14]), 2**14 - 1),
        (f"({' + '.join(NAMES[:45])})**2", 45 + math.comb(45, 2)),
    ],
    ids=["cube", "dot", "product", "just over"],
)
def test_many_terms_are_counted(wide, right, terms):
    with pytest.raises(LabelShiftError, match=f" {terms:,} terms"):
        labelshift(f"y ~ {right}", wide, wide)
