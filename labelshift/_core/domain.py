"""A domain: the rows of a sample that meet a condition, or that form a group.

Its other rows count as zeros in a variance, and its degrees of freedom are its own, as with
`subset` in R's survey.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from .._sampling.design import Amounts, SamplingDesign, joint_df
from .._types import Array
from .means import Means
from .target import Block, PredictedTarget

Selection = Callable[[pd.DataFrame], Array]  # marks some of a frame's rows


def target_domain(target: PredictedTarget, inside: Selection) -> SamplingDesign | None:
    """Return the design of some of the target's rows, or None if there are none."""
    parts = target.blocks.total(partial(_totals, inside))
    return SamplingDesign.of(target.sampling.units, Amounts.stacked(parts)) if parts else None


def _totals(inside: Selection, block: Block) -> list[Amounts]:
    amounts = block.amounts[inside(block.rows.frame)]
    return [amounts.merged(0 * amounts.unit)[1]] if len(amounts.unit) else []


def with_domain_df(means: Means, target_df: float, labelled_df: float) -> Means:
    """Combine the domain's degrees of freedom in the target with those in the labelled sample."""
    total = np.diag(means.sampling)
    if means.by_target is not None:
        from_target = np.diag(means.by_target)
    elif means.by_labels is not None:
        from_target = total - means.by_labels
    else:
        return replace(means, df=min(means.df, target_df, labelled_df))
    df = joint_df((from_target, target_df), (total - from_target, labelled_df))
    return replace(means, df=min(means.df, df))
