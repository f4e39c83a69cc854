"""The check of label shift for a target that has labels too."""

from typing import Any

import numpy as np
import pandas as pd

from ._checks.covariates import covariates, ranks
from ._checks.labelled import test_with_labels
from ._checks.verdicts import verdict
from ._errors import LabelShiftError, count, one_of, warn
from ._inputs import frames, outcome
from ._inputs import source as sources
from ._inputs import target as targets
from ._inputs.keywords import explains_keywords
from ._inputs.sample import as_sample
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
    one_of("missing", missing, ["drop", "keep", "raise"])
    unlabelled = as_sample(target, "labelled target")
    labelled = sources.read(formula, as_sample(source, "source"), missing, caller_scope())
    design, target = labelled.design, unlabelled.frame
    warnings = labelled.warnings + targets.read(labelled, unlabelled).warnings
    frames.require_columns(target, labelled.outcome_columns, "target")
    labelled.response.require_row_by_row(labelled.rows.frame)
    target = target[labelled.screen.kept(target, "target", missing)]
    if len(target) < 10:
        raise LabelShiftError(
            f"The target has {count(len(target), 'labelled row')}; 10 are needed."
        )

    y = labelled.response.encode(target, "target")
    known = labelled.outcome
    both = outcome.Outcome.of(known.name, np.r_[known.values, y], known.levels)
    rows = design.encode(target, "target")
    of = covariates(design.columns.values(), labelled.rows, labelled.masses.mass, rows)
    stacked = np.r_[ranks(of, labelled.rows), ranks(of, rows)]
    joint, each = test_with_labels(both, stacked, np.arange(len(stacked)) >= len(labelled.rows))

    table = pd.DataFrame([vars(test) for test in each], [covariate.label for covariate in of])
    used = f"{len(labelled.rows):,} source and {len(target):,} target rows were used."
    warn(warnings)
    return Check(
        **vars(joint),
        table=table.drop(columns="hypothesis"),
        verdicts=(f"Label shift: {verdict(joint)}, {joint.figures}.", used),
        warnings=tuple(warnings),
    )
