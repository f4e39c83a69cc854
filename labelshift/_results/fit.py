"""The result of `labelshift`: the main estimates, and the way to every other estimand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import verdicts
from .._checks.assumption import test_assumption
from .._checks.chisquare import ChiSquareTest
from .._checks.shift import test_shift
from .._errors import between, warn
from .._estimands import distribution, equations, prediction, regression
from .._estimands.inference import Inference
from .._inputs import arguments, frames
from .._inputs.formula import caller_scope
from .._inputs.samples import Samples
from .._ratio import Guess
from .._report import plots
from .._solvers.solution import Solution
from .check import Check
from .estimates import Estimates


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """The result of `labelshift`: the `Estimates` of the target's mean or class shares.

    It is immutable, and holds a copy of the data. It pickles, for the same version of
    the package only.

    Examples
    --------
    >>> from labelshift import datasets, labelshift
    >>> fit = labelshift("y ~ x1 + x2 + x3", *datasets.paper_design(2000, seed=0))
    >>> fit.params.round(1).to_dict()
    {'mean': 1.1}
    """

    _samples: Samples
    _solution: Solution
    _pilot: Solution  # the default solver's, on which the checks rest
    _guess: Guess | None
    _findings: verdicts.Findings

    @property
    def n_source(self) -> int:
        """The number of source rows used."""
        return self._samples.n_source

    @property
    def n_target(self) -> int:
        """The number of target rows used."""
        return self._samples.n_target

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
        {0.25: 0.5, 0.5: 1.2}
        """
        arguments.require_ordered(self._samples.outcome, "quantile")
        levels = np.array([between("q", p, 0, 1) for p in arguments.estimated_at("q", q)])
        return self._compared(distribution.quantiles, levels.round(12))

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
        arguments.require_ordered(self._samples.outcome, "cdf")
        names = arguments.estimated_at("y", y)
        points = arguments.outcome_values(self._samples.outcome, names)
        return self._compared(distribution.cdf, points, names)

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
        inference, variance = equations.solve(self._samples, self._solution, bind, theta, labels)
        note = "The checks cover the formula's covariates, and no other column that fn uses."
        return self._derived(replace(inference, notes=(note,)), verdicts.prior_warning(variance))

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
        samples, scope = self._samples, caller_scope()
        inference, variance, added = regression.regress(
            samples, self._solution, formula, family, scope
        )
        doubts = verdicts.prior_warning(variance)
        if added:
            line, rejected = verdicts.label_shift(test_assumption(samples, self._pilot, added))
            names = ", ".join(str(column.name) for column in added)
            inference = replace(inference, notes=(f"Label shift, with {names} added: {line}",))
            doubts += rejected
        return self._derived(inference, doubts)

    def rho(self, y: Any) -> Any:
        """Return the fitted ratio of the target's density to the source's.

        It has mean one on the source, and is constant past the source's range. With
        Landweber's solver it is the default solver's estimate, which the variance also
        uses; with ``method="shift-dependent"`` it is the given ratio.

        Parameters
        ----------
        y : value or sequence of values of the outcome

        Returns
        -------
        float or ndarray
        """
        outcome = self._samples.outcome
        points = arguments.outcome_values(outcome, arguments.listed("y", y))
        ratio = np.interp(points, outcome.support, self._solution.ratio)
        return ratio if pd.api.types.is_list_like(y) else float(ratio[0])

    @property
    def weights(self) -> pd.Series:
        """`rho` at each row of `source`, for ``sample_weight=``; zero if dropped or unlabelled."""
        weights = np.zeros(len(self._samples.source_kept))
        weights[self._samples.source_kept] = self._solution.row_ratio
        return pd.Series(weights, self._samples.source_index, name="weight")

    def predict(self, frame: Any) -> pd.Series | pd.DataFrame:
        """Predict the outcome of target-like rows, corrected for the shift.

        Unlike the estimates, predictions are only as good as the working model.

        Parameters
        ----------
        frame : pandas or polars DataFrame

        Returns
        -------
        Series of conditional means, or DataFrame of class probabilities
            With the frame's index. A row in which a term is missing gets NaN.
        """
        samples, role = self._samples, "frame to predict"
        frame, levels = frames.as_pandas(frame, role), samples.outcome.levels
        frames.require_columns(frame, samples.design.covariates, role)
        frame = frame.drop(columns=samples.outcome_columns, errors="ignore")
        kept = samples.kept(frame, role)
        samples.design.require_unchanged(samples.source)
        values = np.full((len(frame), max(len(levels), 1)), np.nan)
        if kept.any():
            rows = samples.design.encode(frame[kept], role)
            values[kept] = prediction.corrected(self._solution, rows)
        if levels:
            return pd.DataFrame(values, frame.index, self._index)
        return pd.Series(values[:, 0], frame.index, name=samples.outcome.name)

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
        return test_shift(self._pilot.problem)

    def compare(self) -> pd.DataFrame:
        """Return the main estimand by four estimators: a row each, and a column per parameter.

        The source alone and regression imputation are biased under label shift, and the
        shift-dependent estimate is whenever rho is wrong, so none comes with an interval.
        That one weights by the given `rho`, and with none it is the source alone.
        """
        outcome, solution = self._samples.outcome, self._solution
        flexible = self._pilot if solution.working_ratio is None else solution
        shares = outcome.counts / outcome.counts.sum()
        weighted = shares * (self._guess.values if self._guess else 1)
        rows = {
            "source only": self._inference.source_values,
            "regression imputation": prediction.imputed(self._pilot.problem),
            "shift-dependent": weighted if outcome.levels else [weighted @ outcome.support],
            "flexible": distribution.mean_or_shares(flexible)[0].values,
        }
        return pd.DataFrame(np.array(list(rows.values())), list(rows), self._index)

    def plot(self, kind: str = "distribution", ax: Any = None) -> Any:
        """Draw a picture, and return its matplotlib Axes.

        Parameters
        ----------
        kind : {"distribution", "rho", "balance", "path"}
            The source's and the target's distribution, with a 95% band; the fitted ratio
            against the guess; each covariate's gap before and after weighting; or the main
            estimate as the regularisation is relaxed.
        ax : matplotlib Axes, optional
        """
        return plots.draw(kind, ax, self._solution, self._guess, self._findings.assumption)

    def _compared(self, estimand: Callable[..., Inference], *arguments: Any) -> Estimates:
        own = estimand(self._solution, *arguments)
        if not self._samples.outcome.discrete:
            own = replace(own, notes=(*own.notes, verdicts.SMOOTHNESS))
        if self._solution is self._pilot:
            return self._derived(own, [])
        return self._derived(own, verdicts.against_pilot(estimand(self._pilot, *arguments), own))

    def _derived(self, inference: Inference, doubts: list[str]) -> Estimates:
        warnings = (*inference.warnings, *(w for w in doubts if w not in self.warnings))
        warn(warnings)
        return Estimates(replace(inference, warnings=warnings), self._context)
