"""The difference between two groups of a target.

Where the source is small and the groups are large, the source's error dominates, and both groups
share it.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import figures, options, show, study
from designs import Design
from scipy import stats

from labelshift import labelshift

# The outcome in the source, and in the two groups.
OUTCOMES = {
    "a number": (stats.norm(), stats.norm(-0.3), stats.norm(0.4)),
    "two classes": (stats.bernoulli(0.5), stats.bernoulli(0.2), stats.bernoulli(0.6)),
}
SIZES = [(2000, 300), (150, 5000)]  # of the source, and of each group


def draw(laws: Any, sizes: tuple[int, int], rng: np.random.Generator) -> Any:
    sample, (first, second) = Design(None, 0, 0).sample, laws[1:]
    groups = [
        sample(law, sizes[1], rng).assign(group=name)
        for name, law in zip("ab", laws[1:], strict=True)
    ]
    return (
        sample(laws[0], sizes[0], rng),
        pd.concat(groups),
        {"b - a": second.mean() - first.mean()},
    )


def difference(source: pd.DataFrame, target: pd.DataFrame) -> Any:
    return labelshift("y ~ x1 + x2 + x3", source, target).by("group").contrast("b - a")


if __name__ == "__main__":
    given, lines = options(__doc__, 400, list(OUTCOMES)), []
    for name in given.only:
        for sizes in SIZES:
            row = (
                study(partial(draw, OUTCOMES[name], sizes), {"by": difference}, given)
                .table()
                .iloc[0]
            )
            lines.append(
                {
                    "Outcome": name,
                    "Source": f"{sizes[0]:,}",
                    "Each group": f"{sizes[1]:,}",
                    **figures(row),
                }
            )
    show("The difference between two groups", lines)
