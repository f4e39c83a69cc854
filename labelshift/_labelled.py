"""The check of label shift for a pilot study, in which the target has labels too."""

from typing import Any

import numpy as np
import pandas as pd

from ._checks.covariates import covariates, ranks
from ._checks.labelled import test_with_labels
from ._checks.verdicts import verdict
from ._errors import LabelShiftError, count, one_of, warn
from ._inputs import frames, outcome
from ._inputs.keywords import explains_keywords
from ._inputs.samples import prepare
from ._inputs.scope import caller_scope
from ._results.check import Check


@explains_keywords
def check_labelled(formula: str, source: Any, target: Any, *, missing: str = "drop") -> Check:
    """Test label shift directly, on a target whose outcome is known.

    This is the paper's own check: given Y, is X independent of the sample? It looks at the
    location and the spread of each covariate's ranks. Unlike `Fit.check`, it sees a change
    in X that mimics a change in Y.

    Parameters
    ----------
    formula, source, missing
        As for `labelshift`.
    target : pandas or polars DataFrame
        With the outcome.

    Returns
    -------
    Check
        The joint test, and in ``table`` one ``statistic``, ``df`` and ``pvalue`` per covariate.

    Examples
    --------
    >>> from labelshift import check_labelled, datasets
    >>> source, target = datasets.paper_design(1000, seed=0)
    >>> moved = target.assign(x1=target["x1"] + 1)
    >>> check = check_labelled("y ~ x1 + x2 + x3", source, moved)
    >>> check.pvalue < 0.001, check.table["pvalue"].idxmin()
    (True, 'x1')
    """
    one_of("missing", missing, ["drop", "raise"])
    target = frames.as_pandas(target, "labelled target")
    samples = prepare(formula, source, target, missing, caller_scope())
    design, left = samples.design, samples.outcome_columns
    frames.require_columns(target, left, "target")
    samples.response.require_row_by_row(samples.source.frame)
    target = target[samples.screen.kept(target, "target", missing)]
    if len(target) < 10:
        raise LabelShiftError(
            f"The target has {count(len(target), 'labelled row')}; 10 are needed."
        )

    y = samples.response.encode(target, "target")
    known = samples.outcome
    both = outcome.Outcome.of(known.name, np.r_[known.values, y], known.levels)
    of = covariates(design.columns.values(), samples.source)
    stacked = np.r_[ranks(of, samples.source), ranks(of, design.encode(target, "target"))]
    joint, each = test_with_labels(both, stacked, np.arange(len(stacked)) >= samples.n_source)

    table = pd.DataFrame([vars(test) for test in each], [covariate.label for covariate in of])
    used = f"{samples.n_source:,} source and {len(target):,} target rows were complete."
    warn(samples.warnings)
    return Check(
        **vars(joint),
        table=table.drop(columns="hypothesis"),
        verdicts=(f"Label shift: {verdict(joint)}, {joint.figures}.", used),
        warnings=tuple(samples.warnings),
    )
