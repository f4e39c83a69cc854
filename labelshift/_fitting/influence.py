"""The parts of the main estimate that the paper names: b(x), influence values, and the variance."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.solution import Solution
from .._core.target import Block
from .._errors import LabelShiftError
from .._estimators.within import Within
from .._sampling.influence import RowValues
from .._types import Array
from .analysis import Analysis


def require_solution(analysis: Analysis, asked: str) -> Solution:
    """Return the fit's estimator, if it has the paper's form. `asked` names the user's call."""
    if isinstance(analysis.chosen, Solution):
        return analysis.chosen
    call, source = analysis.call, analysis.source
    settings = []
    if call.pilot:
        settings.append("pilot=None")
    if call.drift:
        settings.append("drift=False")
    reason = "rests on the pilot's labels" if call.pilot else "allows for drift"
    way_out = f"Call it on fit.update({', '.join(settings)})."
    if any(column.stand_ins for column in source.encoding.columns.values()):
        way_out = "The pilot is needed, since the target has levels that the source lacks."
    raise LabelShiftError(
        f"{asked} describes the paper's estimator, which assumes label shift, but this fit "
        f"{reason}. {way_out}"
    )


@dataclass(frozen=True)
class MainEstimate:
    """The m main estimates, as a solution's means of some functions u of the source's rows."""

    analysis: Analysis
    solution: Solution
    u: RowValues

    @classmethod
    def of(cls, analysis: Analysis, asked: str) -> "MainEstimate":
        solution, estimator = require_solution(analysis, asked), analysis.estimator
        outcome = analysis.problem.outcome
        u = RowValues(outcome.values[:, None])
        if outcome.levels:
            u = RowValues(np.eye(len(outcome.levels)), outcome.codes)
        return cls(
            analysis, solution, estimator.linearised(u) if isinstance(estimator, Within) else u
        )

    def b_in_source(self) -> Array:
        """Return b(x) at the source's rows: (n1, m), with mean zero in the weighted source."""
        source = self.solution.problem.source
        b = self.solution.features(source.held_out) @ self.solution.influence(self.u).coefficients
        return np.asarray(b - self.solution.importance_weights @ b)

    def influence_values(self, columns: pd.Index) -> pd.DataFrame:
        """Return rho (u - b) in the source and b in the target, each centred in its sample."""
        solution, source = self.solution, self.solution.problem.source
        residuals = self.u.dense() - self.b_in_source()
        in_source = solution.row_ratio[:, None] * (
            residuals - solution.importance_weights @ residuals
        )

        alpha = solution.influence(self.u).coefficients
        parts = solution.problem.target.blocks.total(partial(_b_of_rows, solution.features, alpha))
        in_target = pd.concat(parts) - solution.in_target.mean @ alpha
        frames = {"source": pd.DataFrame(in_source, source.rows.frame.index), "target": in_target}
        for frame in frames.values():
            frame.index = frame.index.to_flat_index()
        return pd.concat(frames, names=["sample", "row"]).set_axis(columns, axis=1)

    def variance_terms(self, estimates: pd.Series) -> pd.DataFrame:
        """Return the terms that add up to each estimate's variance."""
        means = self.solution.means_of_rows(self.u)
        assert means.terms
        terms = {name: means.terms[name] for name in ("source", "target")}
        terms |= {"regularisation": means.squared_bias, **means.terms}
        reported = np.eye(len(estimates))
        if self.analysis.outcome.levels:  # the shares are reported over their sum
            reported -= estimates.to_numpy()
        columns = {name: np.diag(reported.T @ term @ reported) for name, term in terms.items()}
        return pd.DataFrame(columns, estimates.index)


def _b_of_rows(features: Any, alpha: Array, block: Block) -> list[pd.DataFrame]:
    return [pd.DataFrame(features(block.predictions) @ alpha, block.rows.frame.index)]
