"""The result of `labelshift`: the main estimates, and the way to every other estimand."""

import os
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import _findings as findings_of
from .._analysis import Analysis, run
from .._call import Call
from .._checks import clusters, overlap, verdicts
from .._checks.assumption import test_assumption
from .._checks.chisquare import ChiSquareTest
from .._checks.reference import Reference
from .._checks.shift import test_shift
from .._errors import between, shown, warn
from .._estimands import distribution, equations, prediction, regression
from .._estimands.inference import Inference
from .._estimands.mean import mean_or_shares
from .._inputs import arguments, frames, keywords
from .._inputs.formula import updated
from .._inputs.sample import Plan
from .._inputs.scope import caller_scope
from .._inputs.tally import screened
from .._pilot import planning
from .._report.facts import facts
from .._report.plots import kinds as plots
from . import comparison
from .check import Check
from .estimates import Context, Estimates
from .groups import Groups
from .levels import normal_quantile

if TYPE_CHECKING:
    from .._storage.saved import SavedFit


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """The result of `labelshift`: the `Estimates` of the target's mean or class shares.

    It is immutable, and holds a copy of the data. `save` keeps it for later releases.

    Examples
    --------
    >>> from labelshift import datasets, labelshift
    >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
    >>> fit.params.round(1).to_dict()
    {'mean': 1.1}
    """

    _analysis: Analysis
    _findings: verdicts.Findings
    saved: "SavedFit | None" = field(default=None, kw_only=True)  # what `load` found in the file

    @classmethod
    def _of(cls, analysis: Analysis) -> "Fit":
        inference, _, findings = findings_of.main(analysis)
        source, target = analysis.problem.source, analysis.problem.target.sample
        copies = analysis.reference.copies.doubts(analysis.problem.target, analysis.default.shares)
        pilot = analysis.pilot.sample if analysis.pilot else None
        warnings = (
            *source.sample.warnings,
            *target.warnings,
            *source.warnings,
            *copies,
            *clusters.doubts(source.sample, target, pilot, bool(analysis.drift)),
            *overlap.doubts(source.sample, analysis.problem.target),
            *findings.warnings,
        )
        rows = source.sampling.rows + target.sampling.rows
        inference = _with_drift_noted(analysis, inference, mean_or_shares)
        return cls(
            inference, Context(facts(analysis), findings.lines, warnings, rows), analysis, findings
        )

    def _with_warnings(self, more: Sequence[str]) -> "Fit":
        context = replace(self._context, warnings=(*self._context.warnings, *more))
        return replace(self, _context=context)

    def _announced(self) -> "Fit":
        warn(self.warnings)
        return self

    @property
    def n_source(self) -> int:
        """The number of source rows used."""
        return self._analysis.problem.source.sampling.rows

    @property
    def n_target(self) -> int:
        """The number of target rows used."""
        return self._analysis.problem.target.sampling.rows

    @property
    def working_model(self) -> Any:
        """The fitted working model: statsmodels' results for a GLM, a learner's trained copies."""
        return self._analysis.problem.source.model.fitted_model(self._analysis.source)

    def quantile(self, q: ArrayLike = 0.5) -> Estimates:
        """Estimate quantiles of the target's outcome, for numbers or ordered categories.

        Parameters
        ----------
        q : float or sequence of float
            Each strictly between 0 and 1.

        Examples
        --------
        >>> from labelshift import datasets, labelshift
        >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
        >>> fit.quantile([0.25, 0.5]).params.round(1).to_dict()
        {0.25: 0.5, 0.5: 1.1}
        """
        levels = arguments.quantile_levels(self._analysis.source.outcome, q)
        return self._of_the_cdf(distribution.quantiles, levels)

    def cdf(self, y: Any) -> Estimates:
        """Estimate the target's P(Y <= y), for numbers or ordered categories.

        Parameters
        ----------
        y : value or sequence of values of the outcome

        Examples
        --------
        >>> from labelshift import datasets, labelshift
        >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
        >>> fit.cdf([0, 1]).params.round(1).to_dict()
        {0: 0.1, 1: 0.4}
        """
        points, names = arguments.cdf_points(self._analysis.source.outcome, y)
        return self._of_the_cdf(distribution.cdf, points, names)

    def estimate(
        self, fn: Callable[..., ArrayLike], start: ArrayLike, names: Sequence[str] | None = None
    ) -> Estimates:
        """Estimate the theta for which U(X, Y, theta) has mean zero in the target.

        Parameters
        ----------
        fn : callable
            ``fn(frame, theta)`` returns U as an (n, k) array, row by row and smooth in the
            k entries of theta. It sees source rows, and rows of both samples with trial
            values in the outcome's column. Label shift must hold for each column it uses.
        start : float or sequence of float
            Where the search for theta begins.
        names : sequence of str, optional
            The default is ``theta0``, ``theta1``, and so on.

        Examples
        --------
        >>> import numpy as np
        >>> from labelshift import datasets, labelshift
        >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
        >>> def moments(frame, theta):
        ...     centred = frame["y"] - theta[0]
        ...     return np.column_stack([centred, centred**2 - theta[1]])
        >>> fit.estimate(moments, [0, 1], names=["mean", "variance"]).params.round(1).to_dict()
        {'mean': 1.1, 'variance': 1.0}
        """
        theta, labels = arguments.start_and_names(start, names)
        bind = equations.user_function(fn, len(theta))
        inference, means = self._analysis.solve_equation(bind, theta, labels)
        note = "The checks cover the formula's covariates, and no other column that fn uses."
        return self._derived(replace(inference, notes=(note,)), verdicts.prior_warning(means))

    @keywords.explains_keywords
    def regress(self, formula: str, family: Any = None) -> Estimates:
        """Estimate the coefficients that a regression would have in the target population.

        Parameters
        ----------
        formula : str
            In the outcome and any columns that both samples have.
        family : {"gaussian", "binomial", "poisson", "gamma"} or statsmodels family, optional
            The default is linear regression, or logistic for a response with two classes.
            The standard errors are the sandwich's, and do not assume that the model is true.

        Examples
        --------
        >>> from labelshift import datasets, labelshift
        >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(5000, seed=0))
        >>> fit.regress("y ~ x1 + x2 + x3").params.round(1).to_dict()
        {'Intercept': 0.4, 'x1': -0.2, 'x2': 0.2, 'x3': 0.4}
        """
        analysis, source = self._analysis, self._analysis.source
        columns = analysis.given_target.frame.columns
        model = regression.build(analysis.problem.source, formula, family, caller_scope(), columns)
        if analysis.pilot:
            model.require_complete(analysis.pilot.sample.rows.frame, "pilot")
        inference, means = regression.solve(analysis.weighting, model, analysis.solve_equation)
        doubts = verdicts.prior_warning(means)
        known = [*source.design.covariates, *source.outcome_columns]
        if added := [column for column in model.columns if column.name not in known]:
            wider = Reference(analysis.problem.source, tuple(added))
            line, rejected = verdicts.label_shift(
                test_assumption(wider, analysis.default), analysis.problem
            )
            names = ", ".join(str(column.name) for column in added)
            inference = replace(inference, notes=(f"Label shift, with {names} added: {line}",))
            doubts += [] if analysis.pilot else rejected
        return self._derived(inference, doubts)

    def update(self, formula: str | None = None, **changes: Any) -> "Fit":
        """Return the fit of the same call with some arguments changed, as R's ``update``.

        Only what they affect is done again: a new target does not retrain the working model.

        Parameters
        ----------
        formula : str, optional
            With a dot for its left side, as in ``". ~ . + x4"``, each dot is the old side.
        **changes
            Any other arguments of `labelshift`.

        Examples
        --------
        >>> from labelshift import datasets, labelshift
        >>> source, target = datasets.paper_design(2000, seed=0)
        >>> fit = labelshift("y ~ x1 + x2 + x3", source, target)
        >>> fit.update(target=target[:500]).n_target
        500
        """
        earlier = self._analysis
        keywords.require_known("update", changes, earlier.call.names)
        scope = earlier.source.design.formula.scope
        if formula is not None:
            scope = {**scope, **caller_scope()}
            changes["formula"] = updated(earlier.call["formula"], formula)
        call = earlier.call.with_arguments(changes)
        fit = Fit._of(run(call, scope, earlier, changes))
        return fit._with_warnings(_carried_over(earlier.call, call, changes))._announced()

    def by(self, columns: Any, *more: Any) -> Groups:
        """Estimate each group of the target as a target of its own.

        Parameters
        ----------
        columns : column of the target, Series with its index, pd.Grouper, or several
            Such as the month or the district. The source need not have them.

        Returns
        -------
        Groups
            With the joint covariance, so that `contrast` and `wald_test` compare groups. A
            group that is too small gets NaN. One warning counts the doubtful groups.
        """
        self._analysis.require_unchanged()
        return Groups._of(self, columns, *more)

    def rho(self, y: Any, given: Mapping[Hashable, Any] | None = None) -> Any:
        """Return the fitted ratio of the target's density to the source's.

        It has mean one on the source, and is constant past the source's range. With
        Landweber's solver it is the default solver's estimate, which the variance also
        uses; with ``method="shift-dependent"`` it is the given ratio.

        Parameters
        ----------
        y : value or sequence of values of the outcome
        given : mapping, optional
            With strata, a value for each variable after the bar, as in ``{"sex": "F"}``. The
            ratio is then that of the joint density. By default it is that of the outcome's alone.

        Returns
        -------
        float or ndarray
        """
        outcome = self._analysis.source.outcome
        points = arguments.outcome_values(outcome, arguments.listed("y", y))
        ratio = prediction.ratio(self._analysis.weighting, points, given)
        return ratio if pd.api.types.is_list_like(y) else float(ratio[0])

    @property
    def weights(self) -> pd.Series:
        """`rho` at each row of `source`, for ``sample_weight=``; zero if dropped or unlabelled.

        With strata or `drift` they depend on the covariates too. They do not include a
        `Sample`'s own weights, and a pilot does not change them.
        """
        analysis = self._analysis
        weights = np.zeros(len(analysis.source.kept))
        weights[analysis.source.kept] = analysis.weighting.row_ratio
        return pd.Series(weights, analysis.call["source"].frame.index, name="weight")

    def predict(self, frame: Any) -> pd.Series | pd.DataFrame:
        """Predict the outcome of target-like rows, corrected for the shift.

        Unlike the estimates, predictions are only as good as the working model.

        Parameters
        ----------
        frame : pandas or polars DataFrame

        Returns
        -------
        Series of conditional means, or DataFrame of class probabilities
            With the frame's index. A row in which a term is missing gets NaN, unless the fit
            has ``missing="keep"``.
        """
        source, role = self._analysis.source, "frame to predict"
        frame, levels = frames.as_pandas(frame, role), source.outcome.levels
        frames.require_columns(frame, source.design.covariates, role)
        frame = frame.drop(columns=source.outcome_columns, errors="ignore")
        kept, tally = screened(frame, Plan(), source.right_screen, role, source.missing)
        warn(tally.new_gaps(source.tally, role))
        self._analysis.require_unchanged()
        values = np.full((len(frame), max(len(levels), 1)), np.nan)
        if kept.any():
            rows = source.design.encode(frame[kept], role)
            values[kept] = prediction.corrected(self._analysis.weighting, rows)
        if levels:
            return pd.DataFrame(values, frame.index, self._index)
        return pd.Series(values[:, 0], frame.index, name=source.outcome.name)

    def check(self) -> Check:
        """Return the test of label shift that needs no target labels, and other diagnostics."""
        return Check._of(self._findings, self._context.warnings)

    def shift_test(self) -> ChiSquareTest:
        """Test whether the outcome's distribution has moved at all, given label shift.

        Examples
        --------
        >>> from labelshift import datasets, labelshift
        >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(1000, seed=0))
        >>> fit.shift_test().pvalue < 0.001
        True
        """
        return test_shift(self._analysis.problem, self._analysis.reference.canonical)

    def compare(self, intervals: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Return the main estimand by several estimators: a row each, and a column per parameter.

        The rows are the source alone, regression imputation, weighting by the given `rho`, the
        flexible estimate under label shift, the estimate with drift, and any that use a pilot.

        Parameters
        ----------
        intervals : bool
            Give a row for each estimator and parameter, with the ``estimate`` and its ``lower``
            and ``upper`` limits. The first three are biased by a shift, so their limits are NaN.
        level : float
        """
        rows = comparison.estimates(self._analysis)
        if intervals:
            return comparison.long(rows, self._index, normal_quantile(level))
        return comparison.wide(rows, self._index)

    def labels_needed(self, width: float, level: float = 0.95) -> int:
        """Return the size of the pilot that would give the main estimand an interval this wide.

        With a pilot, this scales up what that pilot shows. Without one, it supposes that the
        working model predicts as well in the target as in the source, weighted with drift allowed
        for. For classes, it is the number that the least precise share needs. It does not count
        on borrowing from the source.

        Parameters
        ----------
        width : float
            From the lower limit to the upper, in the outcome's units.
        level : float

        Examples
        --------
        >>> from labelshift import datasets, labelshift
        >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(20_000, seed=0))
        >>> round(fit.labels_needed(0.25), -1)
        110
        """
        wanted = between("width", width, 0), between("level", level, 0, 1)
        analysis = self._analysis
        drifting = analysis.narrowed(analysis.allowing_drift())
        return planning.labels_needed(
            drifting, analysis.narrowed(analysis.default), analysis.pilot, *wanted
        )

    def plot(self, kind: str = "distribution", ax: Any = None) -> Any:
        """Draw a picture, and return its matplotlib Axes.

        Parameters
        ----------
        kind : {"distribution", "rho", "balance", "drift", "path"}
            The source's and the target's distribution; the fitted ratio against the guess;
            each covariate's gap before and after weighting; the main estimate against the size
            of drift; or the same as the regularisation is relaxed. Each has 95% intervals, and
            says so if the check rejects label shift.
        ax : matplotlib Axes, optional
        """
        return plots.draw(kind, ax, self._analysis)

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the call, the data and the results to a file, for `load` in any later release.

        `path` may also be a file that is open for writing bytes. A file at `path` is replaced,
        once the new one is whole. A Dask target is not collected: the file holds its recipe,
        and a warning says so.
        """
        from .._storage import saving  # which imports this module

        saving.save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        from .._storage import saving

        return saving.pickled_state(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .._storage import saving

        vars(self).update(saving.unpickled_state(state))

    def _of_the_cdf(self, estimand: Callable[..., Any], *arguments: Any) -> Estimates:
        inference = self._analysis.estimate(estimand, *arguments)[0]
        if not (self._analysis.source.outcome.discrete or self._analysis.pilot):
            inference = replace(inference, notes=(*inference.notes, verdicts.SMOOTHNESS))
        return self._derived(_with_drift_noted(self._analysis, inference, estimand, *arguments), [])

    def _derived(self, inference: Inference, doubts: list[str]) -> Estimates:
        warnings = (*inference.warnings, *(w for w in doubts if w not in self.warnings))
        warn(warnings)
        return Estimates(replace(inference, warnings=warnings), self._context)


def _with_drift_noted(
    analysis: Analysis, inference: Inference, estimand: Any, *arguments: Any
) -> Inference:
    """Put the estimate that allows for drift under one that assumes label shift."""
    if analysis.drift or analysis.pilot:
        return inference
    return replace(
        inference, notes=(comparison.WithDrift(analysis, estimand, arguments), *inference.notes)
    )


def _carried_over(old: Call, new: Call, changed: Collection[str]) -> list[str]:
    """Warn where `update` keeps what belonged to the old samples, or drops their design."""
    doubts = []
    if "target" in changed and "pilot" not in changed and new["pilot"]:
        doubts.append(
            "The target is new, but the pilot is the old target's. Unless both targets come from "
            "one population, the estimates are wrong. Pass the new target's, or pilot=None."
        )
    for role in ("source", "target", "pilot"):
        before, after = old[role], new[role]
        if not (before and after and role in changed) or after._plan.columns:
            continue
        if left := [name for name in before._plan.columns if name in after.frame.columns]:
            doubts.append(
                f"The old {role} was a {before!r}. The new one has {shown(left[0])} too, but was "
                "given as a plain frame, so its rows were taken as a simple random sample. "
                "Pass a Sample again, or drop that column."
            )
    return doubts
