"""The result of `labelshift`: the main estimates, and the way to every other estimand."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import _version
from .._checks.chisquare import ChiSquareTest
from .._checks.doubts import serious
from .._checks.shift import check_shift
from .._checks.verdicts import SMOOTHNESS, prior_doubts
from .._core.equations import Estimating, user_function
from .._core.estimator import LABEL_SHIFT, SOURCE, Findings
from .._errors import Doubt, LabelShiftError, between, shown, warn
from .._estimands.distribution import target_cdf, target_quantiles
from .._estimands.inference import Inference
from .._estimands.mean import mean_or_shares
from .._estimands.planning import labels_needed
from .._estimands.prediction import corrected_predictions, ratio_at
from .._estimands.regression import build_regression, root_of, solve_regression
from .._estimands.terms import read_terms, target_means
from .._fitting.analysis import Analysis, analyse
from .._fitting.call import ARGUMENTS
from .._fitting.comparison import WithDrift, compared, long_table, wide_table
from .._fitting.report import (
    check_further_columns,
    doubts_about_samples,
    doubts_about_update,
    facts,
    findings_of,
)
from .._formula import frames
from .._formula.columns import listed
from .._formula.functions import caller_scope
from .._formula.names import updated
from .._keywords import explains_keywords, require_known
from .._plots.fit import draw_fit
from .._samples.sample import Plan, Sample
from .._samples.tally import screened
from .._storage.archive import Record, internals_of, label, pickled_state, save
from .arguments import cdf_points, normal_quantile, outcome_values, quantile_levels, start_and_names
from .check import Check
from .estimates import Context, Estimates, reported
from .groups import Groups

if TYPE_CHECKING:
    from .saved import SavedFit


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
    _findings: Findings
    saved: "SavedFit | None" = field(default=None, kw_only=True)  # what `load` found in the file

    @classmethod
    def _of(cls, analysis: Analysis, more: Sequence[Doubt] = ()) -> "Fit":
        inference, _, found = findings_of(analysis)
        doubts = serious(
            [*doubts_about_samples(analysis), *found.doubts, *more], analysis.estimator
        )
        rows = analysis.source.sampling.rows + analysis.problem.target.sampling.rows
        context = Context(facts(analysis), found.lines, tuple(map(str, doubts)), rows)
        inference = _with_drift_noted(analysis, inference, mean_or_shares)
        return cls(inference, context, analysis, replace(found, doubts=doubts))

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

    @explains_keywords
    def mean(self, terms: str | Sequence[str], where: str | None = None) -> Estimates:
        """Estimate the target's means of formula terms, as R's ``svymean``.

        Parameters
        ----------
        terms : str or sequence of str
            Such as ``"I(y > 10) + C(age)"`` or ``"I(y == predicted)"``. A name stands for its
            column, even if the fit's formula transforms it. Label shift must hold for each
            column that is used with the outcome. A term without the outcome gives the target's
            own mean.
        where : str, optional
            A condition, such as ``"predicted == 1"``. The means are those of the rows that
            meet it.

        Returns
        -------
        Estimates
            With a row for a number or a boolean, and a row for each level of a factor. The
            intervals of shares stay within [0, 1].

        Examples
        --------
        >>> from labelshift import datasets, labelshift
        >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
        >>> fit.mean("y + I(y > 2)").params.round(1).to_dict()
        {'y': 1.1, 'I(y > 2)': 0.2}
        >>> fit.mean("y", where="y > 0").params.round(1).item()
        1.4
        """
        analysis = self._analysis
        columns = analysis.target_sample.frame.columns
        asked = read_terms(analysis.estimator, terms, where, caller_scope(), columns)
        inference, means = analysis.estimate(target_means, asked)
        if np.isnan(inference.values).any():
            raise LabelShiftError(str(inference.doubts[0]))
        if asked.of_outcome:
            return self._derived(_with_drift_noted(analysis, inference, target_means, asked), [])
        found = check_further_columns(analysis, asked.further_columns)
        inference = replace(inference, notes=(*inference.notes, *found.lines))
        return self._derived(inference, prior_doubts(means) + found.doubts)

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
        levels = quantile_levels(self._analysis.outcome, q)
        return self._of_the_cdf(target_quantiles, levels)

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
        points, names = cdf_points(self._analysis.outcome, y)
        return self._of_the_cdf(target_cdf, points, names)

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
        theta, labels = start_and_names(start, names)
        equation = Estimating(user_function(fn, len(theta)), theta, labels)
        inference, means = root_of(self._analysis.estimator, equation)
        note = "The checks cover the formula's covariates, and no other column that fn uses."
        return self._derived(replace(inference, notes=(note,)), prior_doubts(means))

    @explains_keywords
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
        columns = analysis.target_sample.frame.columns
        model = build_regression(source, formula, family, caller_scope(), columns)
        inference, means = solve_regression(analysis.estimator, model)
        found = check_further_columns(analysis, model.columns)
        inference = replace(inference, notes=tuple(found.lines))
        return self._derived(inference, prior_doubts(means) + found.doubts)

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
        require_known("update", changes, list(ARGUMENTS))
        if formula is None:
            analysis = earlier.updated(**changes)
        else:  # on which everything depends
            call = earlier.call.changed(formula=updated(earlier.call.formula, formula), **changes)
            analysis = analyse(call, {**earlier.source.encoding.formula.scope, **caller_scope()})
        doubts = doubts_about_update(earlier.call, analysis.call, changes)
        return Fit._of(analysis, doubts)._announced()

    def by(self, columns: Any, *more: Any, pool: bool = False) -> Groups:
        """Estimate each group of the target as a target of its own.

        Parameters
        ----------
        columns : column of the target, Series with its index, pd.Grouper, or several
            Such as the month or the district. The source need not have them.
        pool : bool
            Let the groups borrow from each other. A pilot may then have any number of rows in a
            group, and the intervals hold on average over the groups.

        Returns
        -------
        Groups
            With the joint covariance, so that `contrast` and `wald_test` compare groups. A
            group that is too small gets NaN. One warning counts the doubtful groups.
        """
        self._analysis.stages.require_unchanged()
        if (
            more
            and isinstance(more[-1], bool)
            and more[-1] not in self._analysis.target_sample.frame.columns
        ):
            more, pool = more[:-1], more[-1]  # as in by("week", True)
        if not isinstance(pool, (bool, np.bool_)):
            raise LabelShiftError(f"pool must be True or False, not {shown(pool)}.")
        return Groups._of(self, columns, *more, pool=bool(pool))

    def rho(self, y: Any, given: Mapping[Hashable, Any] | None = None) -> Any:
        """Return the fitted ratio of the target's density to the source's.

        It has mean one on the source, and is constant past the source's range. With
        Landweber's solver it is the default solver's estimate, which the variance also
        uses; with ``method="shift-dependent"`` it is the given ratio.

        Parameters
        ----------
        y : value or sequence of values of the outcome
        given : mapping, optional
            With given variables, a value for each variable after the bar, as in ``{"sex": "F"}``.
            The ratio is then that of the joint density. By default it is that of the outcome's
            alone.

        Returns
        -------
        float or ndarray
        """
        self._analysis.source.require_prevalence("rho()")
        outcome = self._analysis.source.outcome
        points = outcome_values(outcome, listed("y", y))
        ratio = ratio_at(self._analysis.estimator.weighting, points, given)
        return ratio if pd.api.types.is_list_like(y) else float(ratio[0])

    @property
    def weights(self) -> pd.Series:
        """`rho` at each row of `source`, for ``sample_weight=``; zero if dropped or unlabelled.

        With given variables or `drift` they depend on the covariates too. They do not include a
        `Sample`'s own weights, and a pilot does not change them.
        """
        analysis = self._analysis
        analysis.source.require_prevalence("Fit.weights")
        weights = np.zeros(len(analysis.source.kept))
        weights[analysis.source.kept] = analysis.estimator.weighting.row_ratio
        return pd.Series(weights, analysis.call.source.frame.index, name="weight")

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
        source.require_every_class("predict()")
        frame, levels = frames.as_pandas(frame, role), source.outcome.levels
        frames.require_columns(frame, source.encoding.covariates, role)
        frame = frame.drop(columns=source.outcome_columns, errors="ignore")
        kept, tally = screened(frame, Plan(), source.right_screen, role, source.missing)
        warn(tally.new_missing(source.tally, role))
        source.require_unchanged()
        values = np.full((len(frame), max(len(levels), 1)), np.nan)
        if kept.any():
            rows = source.encoding.encode(frame[kept], role)
            values[kept] = corrected_predictions(self._analysis.estimator.weighting, rows)
        if levels:
            return pd.DataFrame(values, frame.index, self._index)
        return pd.Series(values[:, 0], frame.index, name=source.outcome.name)

    def check(self) -> Check:
        """Return the test of label shift that needs no target labels, and other diagnostics."""
        return Check._of(self._analysis.assumption, self._findings, self._context.warnings)

    def shift_test(self) -> ChiSquareTest:
        """Test whether the outcome's distribution has moved at all, given label shift.

        Examples
        --------
        >>> from labelshift import datasets, labelshift
        >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(1000, seed=0))
        >>> fit.shift_test().pvalue < 0.001
        True
        """
        self._analysis.source.require_prevalence("shift_test()")
        return check_shift(self._analysis.problem, self._analysis.reference.canonical)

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
        rows = compared(self._analysis)
        if intervals:
            return long_table(rows, self._index, normal_quantile(level))
        return wide_table(rows, self._index)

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
        estimator = analysis.estimator
        return labels_needed(
            estimator, analysis.drifting, estimator.like(analysis.default), *wanted
        )

    def plot(self, kind: str = "distribution", ax: Any = None, *, notes: bool = True) -> Any:  # type: ignore[override]
        """Draw a picture, and return its matplotlib Axes.

        Parameters
        ----------
        kind : {"distribution", "rho", "balance", "drift", "path"}
            The source's and the target's distribution; the fitted ratio against the guess;
            each covariate's gap before and after weighting; the main estimate against the size
            of drift; or the same as the regularisation is relaxed. Each has 95% intervals, and
            says so if the check rejects label shift.
        ax : matplotlib Axes, optional
        notes : bool
            False leaves out the captions and the warnings, for a paper.
        """
        return draw_fit(kind, ax, self._analysis, notes)

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the call, the data and the results to a file, for `load` in any later release.

        `path` may also be a file that is open for writing bytes. A file at `path` is replaced,
        once the new one is whole. A Dask target is not collected: the file holds its recipe,
        and a warning says so.
        """
        self._analysis.stages.require_unchanged()
        save(self._record(), path)

    def _record(self) -> Record:
        """Return what is kept of the fit: its call, its data and its reported results."""
        call, lost = self._analysis.call, {}

        def opened(name: str, get: Callable[[], Any]) -> Any:
            try:
                value = get()
            except LabelShiftError:
                lost[name] = "it did not survive an earlier pickling"
                return None
            return value.frame if isinstance(value, Sample) and not value._plan.given else value

        names = [*ARGUMENTS, *["within"] * bool(call.within)]
        arguments = {name: opened(name, partial(getattr, call, name)) for name in names}
        values = self._analysis.source.encoding.formula.values.values()
        scope = {name: opened(label("scope", name), held.get) for name, held in values}
        return Record(_version.__version__, arguments, scope, lost, reported(self, self.check()))

    def __getstate__(self) -> dict[str, Any]:
        return pickled_state(self._record(), vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        from .saved import refitted  # which imports this module

        vars(self).update(internals_of(state) or vars(refitted(state)))

    def _of_the_cdf(self, estimand: Callable[..., Any], *arguments: Any) -> Estimates:
        analysis = self._analysis
        inference = analysis.estimate(estimand, *arguments)[0]
        if SOURCE in analysis.estimator.rests_on and not analysis.source.outcome.discrete:
            inference = replace(inference, notes=(*inference.notes, SMOOTHNESS))
        return self._derived(_with_drift_noted(analysis, inference, estimand, *arguments), [])

    def _derived(self, inference: Inference, more: list[Doubt]) -> Estimates:
        doubts = serious(
            [*inference.doubts, *more], self._analysis.estimator, self._findings.doubts
        )
        warn(doubts)
        return Estimates(replace(inference, doubts=tuple(doubts)), self._context)


def _with_drift_noted(
    analysis: Analysis, inference: Inference, estimand: Any, *arguments: Any
) -> Inference:
    """Put the estimate that allows for drift under one that assumes label shift."""
    if LABEL_SHIFT not in analysis.estimator.rests_on:
        return inference
    return replace(inference, notes=(WithDrift(analysis, estimand, arguments), *inference.notes))
