import gc

import matplotlib
import numpy as np
import pandas as pd
import pytest

from labelshift import datasets, labelshift

matplotlib.use("Agg")


def pytest_collection_modifyitems(items):
    """Doubts are noise in most tests. Those about warnings ask for them with pytest.warns."""
    for item in items:
        item.add_marker(pytest.mark.filterwarnings("ignore::labelshift.LabelShiftWarning"))


def pytest_collection_finish():
    """The imported libraries live to the end, so the garbage collector need not scan them."""
    gc.freeze()


def _with_group(frame, rng):
    """Add a factor and a whole number, which depend on y alike in both samples."""
    noisy = frame["y"] + rng.normal(size=len(frame))
    group = np.array(["North", "South", "West"])[np.digitize(noisy, [0, 1])]
    return frame.assign(g=group, k=np.digitize(frame["y"] + rng.normal(size=len(frame)), [0, 1]))


@pytest.fixture
def frames():
    """The paper's design: the target's y is N(1, 1)."""
    rng = np.random.default_rng(0)
    return tuple(_with_group(frame, rng) for frame in datasets.paper_design(1000, rng))


@pytest.fixture
def fit(frames):
    return labelshift("y ~ x1 + x2 + x3", *frames)


def _classes(n, shares, rng):
    y = rng.choice(len(shares), n, p=shares)
    x = rng.normal(size=(n, 3)) + 2 * np.eye(3)[y]
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=np.array(["a", "b", "c"])[y])


@pytest.fixture
def draw_classes():
    def draw(rng, target=(0.6, 0.3, 0.1), source=(0.3, 0.3, 0.4), n=600):
        return _classes(n, source, rng), _classes(n, target, rng)

    return draw


@pytest.fixture
def classes(draw_classes):
    """Three classes, whose target shares are 0.6, 0.3 and 0.1."""
    return draw_classes(np.random.default_rng(0))
