"""The steps of `Fit.by`: each group of the target is solved and checked against one source."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from . import _analysis, _ratio
from ._analysis import Analysis
from ._checks.assumption import Assumption, TargetSums, test_assumption
from ._errors import LabelShiftError, count
from ._fitted.groups import Grouping
from ._fitted.target import PredictedTarget
from ._inputs.blocks import InMemory
from ._inputs.tally import MIN_ROWS
from ._progress import progress
from ._ratio import Guess
from ._solvers.problem import Problem
from ._solvers.solution import Solution, Solver


@dataclass(frozen=True)
class Members:
    """The groups of one target."""

    grouping: Grouping
    analyses: dict[int, Callable[[], Analysis]]  # recipes, which take little room
    left_out: dict[int, str]  # why each of the others has no estimate


def analyse(whole: Analysis, columns: list[Hashable]) -> Members:
    target, source = whole.problem.target, whole.problem.source
    if whole.solution.solver is Solver.LANDWEBER and not isinstance(target.blocks, InMemory):
        raise LabelShiftError(
            "With Landweber's solver, by() would read a Dask target once for each group. Use the "
            "default solver, or pass the target in memory."
        )
    grouping, guess = Grouping.of(target, columns), _ratio.read(whole.call["rho"], source.outcome)
    targets = grouping.targets(target)
    reasons = {group: _too_small(targets.get(group)) for group in range(len(grouping.keys))}
    used = [group for group, reason in reasons.items() if not reason]

    solved = {
        group: _analysis.solve(Problem(source, targets[group]), guess)
        for group in progress(used, len(used), "Solving the groups")
    }
    requests = {group: TargetSums.of(whole.reference, each) for group, each in solved.items()}
    sums = grouping.totals(target, targets, requests) if requests else {}
    analyses = {group: _Recipe(whole, guess, solved[group], sums[group]) for group in used}
    return Members(grouping, dict(analyses), {g: reason for g, reason in reasons.items() if reason})


class _Recipe:
    """Makes a group's analysis. It keeps the check, and nothing that has a value per source row."""

    def __init__(
        self, whole: Analysis, guess: Guess | None, default: Solution, sums: object
    ) -> None:
        self.call, self.reference, self.default = whole.call, whole.reference, default
        self.guess = guess and guess.without_function()
        self.sums = sums
        self.assumption: Assumption | None = None

    def __call__(self) -> Analysis:
        default, guess = self.default.compact(), self.guess
        if self.call["solver"] != "auto":
            guess = _ratio.read(self.call["rho"], default.problem.outcome)
        if self.assumption is None:
            self.assumption, self.sums = test_assumption(self.reference, default, self.sums), None
        return _analysis.conclude(self.call, self.reference, guess, default, self.assumption)


def _too_small(target: PredictedTarget | None) -> str:
    rows = target.sampling.rows if target else 0
    if target is None or rows < MIN_ROWS["target"]:
        return f"It has {count(rows, 'complete row')}; at least {MIN_ROWS['target']} are needed."
    if target.sampling.clustered and target.sampling.draws.sum() < 2:
        return "All its rows are in one cluster; at least two are needed."
    return ""
