"""The result of `Fit.by`: estimates for each group of the target, with their joint covariance."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import _by_group, _findings
from .._analysis import Analysis
from .._by_group import Members
from .._checks import verdicts
from .._errors import LabelShiftError, count, shown, warn
from .._estimands import distribution
from .._estimands.inference import Inference
from .._estimands.stacking import stacked
from .._inputs import arguments
from .._inputs.tally import MANY_DROPPED, design_doubts
from .._report.plots import groups as group_plot
from .._solvers.means import Means
from .estimates import Context, Estimates
from .names import Names, printed

if TYPE_CHECKING:
    from .fit import Fit

NAMED = 5  # groups in one warning
OWN_DRIFTS = (
    "Drift: each group is taken to drift on its own. If they may drift together, take their "
    "average from the whole fit, and not from a contrast."
)


@dataclass(frozen=True, eq=False, repr=False)
class Groups(Estimates):
    """The `Estimates` for each group of a target, from `Fit.by`.

    There is a row for each group, in sorted order, or for each group and class. All groups
    share the source's error, and `cov_params`, `contrast` and `wald_test` allow for that.
    ``groups[key]`` is one group's own `Fit`.

    Examples
    --------
    >>> import numpy as np
    >>> from labelshift import datasets, labelshift
    >>> source, target = datasets.paper_design(2000, seed=0)
    >>> target["month"] = np.resize(["April", "May"], len(target))
    >>> months = labelshift("y ~ x1 + x2 + x3", source, target).by("month")
    >>> months.params.index.tolist()
    ['April', 'May']
    >>> months.wald_test("April = May").pvalue > 0.05
    True
    """

    _whole: "Fit"
    _members: Members
    _checks: pd.DataFrame

    @classmethod
    def _of(cls, whole: "Fit", first: Any, *more: Any) -> "Groups":
        columns = [*arguments.listed("columns", first), *more]
        _by_group.require_grouping(whole._analysis, columns)
        members, lines = _by_group.analyse(whole._analysis, columns), {}

        def estimate(group: int) -> tuple[Inference, Means]:
            analysis = members.analyses[group]()
            inference, means, findings = _findings.main(analysis)
            target, test = analysis.problem.target.sample, analysis.assumption.test
            doubts = [*design_doubts(target.sampling, "group"), *findings.warnings]
            dropped = members.grouping.rows[group] - members.rows[group]
            if dropped > MANY_DROPPED * members.grouping.rows[group]:
                doubts.append(f"{count(dropped)} of the group lack a term, and were dropped.")
            figures = test.statistic, test.df, test.pvalue, verdicts.verdict(test)
            lines[group] = (members.rows[group], *figures, findings.figures["gap"], tuple(doubts))
            return inference, means

        classes = bool(whole._analysis.source.outcome.levels)
        inference = _stacked(members, estimate, whole._inference, "class" if classes else None)
        for group, reason in members.left_out.items():
            no_test = np.nan, 0, np.nan, "no estimate", np.nan
            lines[group] = (members.grouping.rows[group], *no_test, (reason,))
        headings = ["rows", "statistic", "df", "pvalue", "verdict", "gap", "warnings"]
        checks = pd.DataFrame([lines[g] for g in sorted(lines)], members.grouping.keys, headings)

        # A doubt about the source applies to every group, and the fit has raised it already.
        shared = [w for w in whole.warnings if all(w in lines[g][-1] for g in members.analyses)]
        own = {g: [w for w in lines[g][-1] if w not in shared] for g in members.analyses}
        doubts = _one_warning(members, own, "See check() for each group's reasons.", left_out=True)
        doubts += _by_covariates(whole._analysis, columns)
        warn(doubts)
        source = whole._analysis.problem.source
        warnings = (*source.sample.warnings, *source.warnings, *shared, *doubts)
        facts = [
            fact
            for fact in whole._context.facts
            if fact[0] not in ("Solver", "Drift", "Pilot rows")
        ]
        facts.append(("Groups", f"{len(checks):,}, by {' and '.join(map(str, columns))}"))
        verdict = [_check_line(checks)]
        if _by_group.are_strata(whole._analysis, columns):
            verdict = [f"{whole._context.checks[0]} This is one test of all the strata."]
        elif whole._analysis.drift:
            verdict.append(OWN_DRIFTS)
        context = Context(facts, verdict, tuple(dict.fromkeys(warnings)), whole.nobs)
        return cls(inference, context, whole, members, checks)

    def quantile(self, q: ArrayLike = 0.5) -> Estimates:
        """Estimate quantiles in each group, as `Fit.quantile` does."""
        levels = arguments.quantile_levels(self._whole._analysis.source.outcome, q)
        return self._of_the_cdf("quantile", distribution.quantiles, levels)

    def cdf(self, y: Any) -> Estimates:
        """Estimate P(Y <= y) in each group, as `Fit.cdf` does."""
        outcome = self._whole._analysis.source.outcome
        return self._of_the_cdf(outcome.name, distribution.cdf, *arguments.cdf_points(outcome, y))

    def check(self) -> pd.DataFrame:
        """Return a row for each group: its test of label shift, and its warnings.

        The columns are the ``rows`` used; the test's ``statistic``, ``df``, ``pvalue`` and
        ``verdict``; the largest ``gap`` left in a covariate; and the ``warnings``.
        """
        return self._checks.copy()

    def plot(self, ax: Any = None) -> Any:
        """Draw each group's estimate and 95% interval, and return the matplotlib Axes.

        A group that has a warning gets an open marker.
        """
        return group_plot.draw(ax, self._inference, self._checks, self._whole._analysis)

    def __getitem__(self, group: Any) -> "Fit":
        """Return one group's own `Fit`."""
        keys = self._members.grouping.keys
        position = Names(keys.tolist()).position(group)
        if position in self._members.left_out:
            raise LabelShiftError(
                f"The group {shown(group)} has no fit. {self._members.left_out[position]}"
            )
        columns, key = self._members.grouping.columns, self._members.grouping.tuples[position]
        values = dict(zip(columns, key, strict=True))
        return type(self._whole)._of(_by_group.alone(self._whole._analysis, values))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._members.grouping.keys)

    def __len__(self) -> int:
        return len(self._members.grouping.keys)

    def _of_the_cdf(self, part: str, estimand: Callable[..., Any], *arguments: Any) -> Estimates:
        members, own = self._members, {}

        def estimate(group: int) -> tuple[Inference, Means]:
            inference, means = members.analyses[group]().estimate(estimand, *arguments)
            own[group] = list(inference.warnings)
            return inference, means

        template = estimand(self._whole._analysis.estimator, *arguments)[0]
        inference = _stacked(members, estimate, template, part)
        first = next((doubts[0] for doubts in own.values() if doubts), "")
        doubts = _one_warning(members, own, f"The first reason: {first}")
        warn(doubts)
        return Estimates(replace(inference, warnings=tuple(doubts)), self._context)


def _stacked(members: Members, estimate: Any, template: Inference, part: str | None) -> Inference:
    """`part` says what the rows of one group stand for; None if it has only the one."""
    names = [*map(str, members.grouping.columns), *([part] if part else [])]
    template = replace(template, index_names=tuple(names), warnings=(), notes=())
    return stacked(members.grouping.tuples, list(members.analyses), estimate, template, bool(part))


def _one_warning(
    members: Members, doubts: dict[int, list[str]], more: str, left_out: bool = False
) -> list[str]:
    """Count the groups with a warning, and name the first few."""

    def listed(groups: Any) -> str:
        names = [printed(members.grouping.keys[group]) for group in list(groups)[:NAMED]]
        return ", ".join(names) + (
            f" and {len(groups) - NAMED:,} more" if len(groups) > NAMED else ""
        )

    total, doubtful = count(len(members.grouping.keys), "group"), [g for g in doubts if doubts[g]]
    parts = (
        [f"{len(doubtful):,} of {total} have a warning: {listed(doubtful)}."] if doubtful else []
    )
    if left_out and members.left_out:
        parts.append(
            f"{len(members.left_out):,} of {total} are too small to estimate, and get NaN: "
            f"{listed(members.left_out)}."
        )
    if left_out and members.grouping.ungrouped:
        parts.append(
            f"{count(members.grouping.ungrouped)} of the target have no group, and were left out."
        )
    return [" ".join([*parts, more])] if parts else []


def _by_covariates(whole: Analysis, columns: list[Hashable]) -> list[str]:
    design = whole.source.design
    own = set(design.covariates) - {column.name for column in design.given_columns}
    return [
        f"The groups are selected by the covariate {shown(name)}, so label shift cannot hold in "
        "them, and their estimates may be far outside their intervals. Put it after the "
        "formula's bar, as a stratum."
        for name in columns
        if name in own and not whole.pilot
    ]


def _check_line(checks: pd.DataFrame) -> str:
    tested, rejected = (checks["df"] > 0).sum(), (checks["verdict"] == "REJECTED").sum()
    if not tested:
        return "Label shift: untested in every group. The covariates are too few."
    return (
        f"Label shift: rejected in {rejected:,} of the {count(tested, 'group')} that could be "
        f"tested. If it held in all, chance would reject about {verdicts.ALARM * tested:.2g}."
    )
