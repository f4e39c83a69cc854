"""The check of label shift for a target that has labels too."""

from typing import Any

import numpy as np
import pandas as pd

from ._checks import clusters
from ._checks.covariates import covariates, ranks, with_gaps
from ._checks.labelled import Pooled, test_with_labels
from ._checks.verdicts import verdict
from ._errors import LabelShiftError, count, one_of, warn
from ._inputs import frames
from ._inputs import pilot as pilots
from ._inputs import source as sources
from ._inputs import target as targets
from ._inputs.keywords import explains_keywords
from ._inputs.sample import as_sample
from ._inputs.scope import caller_scope
from ._inputs.tally import screened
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
    target : pandas or polars DataFrame, or Sample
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
    read, plan = targets.read(labelled, unlabelled), unlabelled._plan
    warnings = labelled.warnings + read.warnings + clusters.doubts(labelled, read)
    frames.require_columns(unlabelled.frame, labelled.outcome_columns, "target")
    size = screened(unlabelled.frame, plan, labelled.screen, "target", missing)[1].kept
    if size < 10:
        raise LabelShiftError(f"The target has {count(size, 'labelled row')}; 10 are needed.")

    known = pilots.read(labelled, unlabelled, "target")
    columns = labelled.design.columns.values()
    patchy = with_gaps(known.rows, [column.name for column in columns if column.kind != "date"])
    of = covariates(columns, labelled.rows, labelled.masses.mass, patchy)
    stacked = np.r_[ranks(of, labelled.rows), ranks(of, known.rows)]
    joint, each = test_with_labels(Pooled(labelled, known), stacked)

    table = pd.DataFrame([vars(test) for test in each], [covariate.label for covariate in of])
    used = f"{labelled.sampling.rows:,} source and {size:,} target rows were used."
    warn(warnings)
    return Check(
        **vars(joint),
        table=table.drop(columns="hypothesis"),
        verdicts=(f"Label shift: {verdict(joint)}, {joint.figures}.", used),
        warnings=tuple(warnings),
    )
