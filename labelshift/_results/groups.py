"""The result of `Fit.by`: estimates for each group of the target, with their joint covariance."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks.doubts import serious
from .._checks.verdicts import ALARM, verdict_of
from .._core.means import Means
from .._errors import Doubt, LabelShiftError, count, shown, warn
from .._estimands.distribution import target_cdf, target_quantiles
from .._estimands.inference import Inference
from .._estimands.mean import mean_or_shares
from .._estimands.stacking import naming_the_memory, require_room, stacked
from .._fitting.analysis import Analysis
from .._fitting.groups import Members, alone, analyse_groups, are_given
from .._fitting.keys import doubts_about_labels, grouped
from .._fitting.order import slopes
from .._fitting.report import findings_of
from .._hypotheses.names import Names, printed
from .._plots.tables import draw_groups
from .._samples.tally import MANY_DROPPED, design_doubts
from .arguments import cdf_points, quantile_levels
from .estimates import Context, Estimates

if TYPE_CHECKING:
    from .fit import Fit

NAMED = 5  # groups in one warning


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
        analysis, grouping = grouped(whole._analysis, first, *more)
        require_room(len(grouping.keys), len(whole._inference.names))
        with naming_the_memory(len(grouping.keys) * len(whole._inference.names)):
            return cls._of_members(whole, analyse_groups(analysis, grouping))

    @classmethod
    def _of_members(cls, whole: "Fit", members: Members) -> "Groups":
        columns, lines, drifts = members.grouping.columns, {}, {}

        def estimate(group: int) -> tuple[Inference, Means]:
            analysis = members.analyses[group]()
            inference, means, findings = findings_of(analysis)
            target, test = analysis.problem.target, analysis.assumption.test
            doubts = [*design_doubts(target.sampling, "group"), *findings.doubts]
            dropped = members.grouping.rows[group] - members.rows[group]
            if dropped > MANY_DROPPED * members.grouping.rows[group]:
                cause = f"{count(dropped)} of the group lack a term, and were dropped."
                doubts.append(Doubt("dropped rows", cause))
            doubts = serious(doubts, analysis.estimator, known=whole._analysis.source.doubts)
            figures = test.statistic, test.df, test.pvalue, verdict_of(test)
            lines[group] = (members.rows[group], *figures, findings.figures["gap"], tuple(doubts))
            drifts[group] = findings.figures.get("drift", np.nan)
            return inference, means

        classes = bool(whole._analysis.source.outcome.levels)
        again = partial(_again, members, mean_or_shares, ())
        inference = _stacked(
            members, estimate, again, whole._inference, "class" if classes else None
        )
        for group, reason in members.left_out.items():
            no_test = np.nan, 0, np.nan, "no estimate", np.nan
            lines[group] = (members.grouping.rows[group], *no_test, (Doubt("no estimate", reason),))

        # A doubt about the source applies to every group, and the fit has raised it already.
        shared = [
            w for w in whole._findings.doubts if all(w in lines[g][-1] for g in members.analyses)
        ]
        own = {g: [w for w in lines[g][-1] if w not in shared] for g in members.analyses}
        parts = [*_doubtful(members, own), *_left_out(members)]
        doubts = (
            [Doubt("groups", " ".join(parts), "check() has each group's reasons.")] if parts else []
        )
        doubts += _by_covariates(whole._analysis, columns)
        doubts += doubts_about_labels(members.grouping)

        headings = ["rows", "statistic", "df", "pvalue", "verdict", "gap", "warnings"]
        checks = pd.DataFrame([lines[g] for g in sorted(lines)], members.grouping.keys, headings)
        calm, calmer = _calmer_than_the_rest(checks, drifts)
        calm = calm if serious([calmer], members.whole.estimator) else []
        if calm:
            doubts.append(replace(calmer, cause=f"In {_listed(members, calm)}: {calmer.cause}"))
        checks["warnings"] = [
            tuple(map(str, [*lines[g][-1], *[calmer] * (g in calm)])) for g in sorted(lines)
        ]
        doubts = serious(doubts, members.whole.estimator)
        warn(doubts)
        source = whole._analysis.source
        warnings = map(str, (*source.doubts, *source.model_doubts, *shared, *doubts))
        facts = [
            fact
            for fact in whole._context.facts
            if fact[0] not in ("Solver", "Drift", "Pilot rows")
        ]
        facts.append(
            ("Groups", f"{len(checks):,}, by {' and '.join(map(str, checks.index.names))}")
        )
        verdict = [_check_line(checks)]
        if are_given(whole._analysis, columns):
            verdict = [f"{whole._context.checks[0]} This is one test of all the levels."]
        else:
            verdict += whole._analysis.estimator.wording().notes.get("by", [])
        context = Context(facts, verdict, tuple(dict.fromkeys(warnings)), whole.nobs)
        return cls(inference, context, whole, members, checks)

    def quantile(self, q: ArrayLike = 0.5) -> Estimates:
        """Estimate quantiles in each group, as `Fit.quantile` does."""
        levels = quantile_levels(self._whole._analysis.outcome, q)
        return self._of_the_cdf("quantile", target_quantiles, levels)

    def cdf(self, y: Any) -> Estimates:
        """Estimate P(Y <= y) in each group, as `Fit.cdf` does."""
        outcome = self._whole._analysis.outcome
        return self._of_the_cdf(outcome.name, target_cdf, *cdf_points(outcome, y))

    def trend(self) -> Estimates:
        """Estimate the least-squares slope of the groups' values on their keys.

        The keys must be numbers, dates or ordered categories. The row's name gives the unit.

        Returns
        -------
        Estimates
            One slope, or one for each class. It describes these groups, and is no forecast.

        Examples
        --------
        >>> import numpy as np
        >>> from labelshift import datasets, labelshift
        >>> source, target = datasets.paper_design(2000, seed=0)
        >>> target["week"] = np.resize([1, 2, 3, 4], len(target))
        >>> labelshift("y ~ x1 + x2 + x3", source, target).by("week").trend().params.round(2).item()
        0.0
        """
        return Estimates(slopes(self._inference, self._checks.index), self._context)

    def check(self) -> pd.DataFrame:
        """Return a row for each group: its test of label shift, and its warnings.

        The columns are the ``rows`` used; the test's ``statistic``, ``df``, ``pvalue`` and
        ``verdict``; the largest ``gap`` left in a covariate; and the ``warnings``.
        """
        return self._checks.copy()

    def plot(self, ax: Any = None, *, notes: bool = True) -> Any:
        """Draw each group's estimate and 95% interval, and return the matplotlib Axes.

        A group that has a warning gets an open marker. ``notes=False`` leaves out the captions
        and the warnings, for a paper.
        """
        return draw_groups(ax, self._inference, self._checks, self._whole._analysis, notes)

    def __getitem__(self, group: Any) -> "Fit":
        """Return one group's own `Fit`."""
        keys = self._members.grouping.keys
        position = Names(keys.tolist()).position(group)
        if position in self._members.left_out:
            raise LabelShiftError(
                f"The group {shown(group)} has no fit. {self._members.left_out[position]}"
            )
        return type(self._whole)._of(alone(self._members, position))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._members.grouping.keys)

    def __len__(self) -> int:
        return len(self._members.grouping.keys)

    def _of_the_cdf(self, part: str, estimand: Callable[..., Any], *arguments: Any) -> Estimates:
        members, own = self._members, {}
        members.whole.stages.require_unchanged()

        def estimate(group: int) -> tuple[Inference, Means]:
            inference, means = members.analyses[group]().estimate(estimand, *arguments)
            own[group] = list(inference.doubts)
            return inference, means

        template = estimand(self._whole._analysis.estimator, *arguments)[0]
        require_room(len(self), len(template.names))
        again = partial(_again, members, estimand, arguments)
        with naming_the_memory(len(self) * len(template.names)):
            inference = _stacked(members, estimate, again, template, part)
        doubts = [Doubt("groups", cause) for cause in _doubtful(members, own)]
        warn(doubts)
        return Estimates(replace(inference, doubts=tuple(doubts)), self._context)


def _again(
    members: Members, estimand: Callable[..., Any], arguments: tuple[Any, ...], group: int
) -> Inference:
    return members.analyses[group]().estimate(estimand, *arguments)[0]


def _stacked(
    members: Members, estimate: Any, again: Any, template: Inference, part: str | None
) -> Inference:
    """`part` says what the rows of one group stand for; None if it has only the one."""
    names = [*map(str, members.grouping.keys.names), *([part] if part else [])]
    template = replace(template, index_names=tuple(names), doubts=(), notes=())
    keys, used = members.grouping.tuples, list(members.analyses)
    return stacked(keys, used, estimate, again, template, bool(part))


def _listed(members: Members, groups: list[int]) -> str:
    names = ", ".join(printed(members.grouping.keys[group]) for group in groups[:NAMED])
    return names + (f" and {len(groups) - NAMED:,} more" if len(groups) > NAMED else "")


def _commonest(members: Members, reasons: dict[int, list[Doubt]]) -> str:
    """Quote the reason that most groups have."""
    kinds: dict[str, dict[int, Doubt]] = {}
    for group, own in reasons.items():
        for reason in own:
            kinds.setdefault(reason.kind, {}).setdefault(group, reason)
    commonest = max(kinds.values(), key=len)
    group, reason = next(iter(commonest.items()))
    others = f" and {len(commonest) - 1:,} more" if len(commonest) > 1 else ""
    return f"The commonest reason, in {_listed(members, [group])}{others}: {reason}"


def _doubtful(members: Members, doubts: dict[int, list[Doubt]]) -> list[str]:
    """Count the groups with a warning, name the first few, and say why."""
    groups, total = [g for g in doubts if doubts[g]], count(len(members.grouping.keys), "group")
    if not groups:
        return []
    return [
        f"{len(groups):,} of {total} have a warning: {_listed(members, groups)}. "
        + _commonest(members, doubts)
    ]


def _left_out(members: Members) -> list[str]:
    parts, total = [], count(len(members.grouping.keys), "group")
    if reasons := {
        group: [Doubt("no estimate", reason)] for group, reason in members.left_out.items()
    }:
        parts.append(
            f"{len(reasons):,} of {total} are too small to estimate, and get NaN: "
            f"{_listed(members, list(reasons))}. {_commonest(members, reasons)}"
        )
    of_pilot = 0 if members.of_pilot is None else int(np.sum(members.of_pilot < 0))
    for role, rows in ("target", members.grouping.ungrouped), ("pilot", of_pilot):
        if rows:
            parts.append(f"{count(rows)} of the {role} have no group, and were left out.")
    return parts


def _calmer_than_the_rest(
    checks: pd.DataFrame, drifts: dict[int, float]
) -> tuple[list[int], Doubt]:
    """Return the groups with under half the drift that is usual where the check rejects, and why.

    Drift must be common: rejected in a quarter of the groups, and in two at least.
    """
    rejected = np.flatnonzero(checks["verdict"] == "REJECTED").tolist()
    common = len(rejected) >= max(2, len(drifts) / 4)
    usual = np.median([drifts[group] for group in rejected]) if common else 0.0
    return [group for group, drift in drifts.items() if drift < usual / 2], Doubt(
        "calmer than the rest",
        f"The other groups show much more drift, about {usual:.2f} sd. A group's own check can "
        "miss drift, and its interval is then too narrow.",
        f"To allow that much in every group, use fit.update(drift={usual:.2f}).by(...).",
    )


def _by_covariates(whole: Analysis, columns: list[Hashable]) -> list[Doubt]:
    encoding = whole.source.encoding
    own = set(encoding.covariates) - {column.name for column in encoding.given_columns}
    return [
        Doubt(
            "grouped by a covariate",
            f"The groups are selected by the covariate {shown(name)}, so label shift cannot hold "
            "in them, and their estimates may be far outside their intervals.",
            "Put it after the formula's bar.",
        )
        for name in columns
        if name in own
    ]


def _check_line(checks: pd.DataFrame) -> str:
    tested, rejected = (checks["df"] > 0).sum(), (checks["verdict"] == "REJECTED").sum()
    if not tested:
        return "Label shift: untested in every group. The covariates are too few."
    return (
        f"Label shift: rejected in {rejected:,} of the {count(tested, 'group')} that could be "
        f"tested. Where it holds, chance rejects about 1 group in {1 / ALARM:.0f}."
    )
