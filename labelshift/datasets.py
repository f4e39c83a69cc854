"""Real data to practise on, and the paper's simulation design."""

from pathlib import Path

import numpy as np
import pandas as pd

from ._errors import one_of, whole

__all__ = ["load", "paper_design"]

_NAMES = ("abalone", "breast_cancer", "penguins", "randhie")


def load(name: str) -> pd.DataFrame:
    """Load one of the shipped data sets.

    Parameters
    ----------
    name : {"abalone", "breast_cancer", "penguins", "randhie"}
        - ``abalone``: 4,177 shells; ``rings`` against sizes and weights. Nash, Sellers,
          Talbot, Cawthorn and Ford (1994), CC BY 4.0.
        - ``breast_cancer``: 569 biopsies; ``diagnosis`` against cell measurements.
          Wolberg, Street and Mangasarian, CC BY 4.0.
        - ``penguins``: 344 birds; ``species`` against body measurements. Gorman, Williams
          and Fraser (2014), CC0.
        - ``randhie``: 20,190 person-years of the RAND Health Insurance Experiment; doctor
          visits ``mdvis`` against spending. ``year == 1`` gives one row a person. Public
          domain.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from labelshift import datasets
    >>> datasets.load("abalone").shape
    (4177, 9)
    """
    one_of("name", name, _NAMES)
    installed = Path(__file__).parent / "_data"  # where a wheel puts the repository's data/
    folder = installed if installed.is_dir() else Path(__file__).parents[1] / "data"
    return pd.read_csv(folder / f"{name}.csv")


def paper_design(
    n: int = 1000, seed: int | np.random.Generator = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw from the simulation design of Lee, Ma and Zhao.

    Y is N(0, 1) in the source and N(1, 1) in the target, so rho(y) = exp(y - 1/2). In both,
    (x1, x2, x3) is (-0.5, 0.5, 1) Y plus standard normal noise. The paper's wrong working
    model uses ``x1 + I(exp(x2 / 2)) + I(x3 / (1 + exp(x2)) + 10)``.

    Parameters
    ----------
    n : int
        Rows in all. A fair coin sends each to the source or the target.
    seed : int or numpy.random.Generator
        The source of randomness.

    Returns
    -------
    source, target : DataFrame
        The target keeps its ``y`` to check against; `labelshift` never reads it.

    References
    ----------
    Lee, Ma and Zhao (2025). Doubly flexible estimation under label shift.
    https://arxiv.org/abs/2307.04250

    Examples
    --------
    >>> from labelshift import datasets
    >>> source, target = datasets.paper_design(500, seed=0)
    >>> list(source.columns), len(source) + len(target)
    (['y', 'x1', 'x2', 'x3'], 500)
    """
    rng = np.random.default_rng(seed)
    in_target = rng.random(whole("n", n, 2)) < 0.5
    y = rng.normal(size=n) + in_target
    x = np.outer(y, [-0.5, 0.5, 1.0]) + rng.normal(size=(n, 3))
    rows = pd.DataFrame({"y": y, "x1": x[:, 0], "x2": x[:, 1], "x3": x[:, 2]})
    return rows[~in_target].reset_index(drop=True), rows[in_target].reset_index(drop=True)
