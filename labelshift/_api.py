"""The entry function. Read the package from here down."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

from . import _ratio
from ._checks.verdicts import examine
from ._errors import LabelShiftError, one_of, warn, whole
from ._estimands.distribution import mean_or_shares
from ._inputs.keywords import explains_keywords
from ._inputs.samples import Samples, prepare
from ._inputs.scope import caller_scope
from ._models.choose import fit_model
from ._models.learner import RawColumns, is_learner, named_columns
from ._results.estimates import Context
from ._results.fit import Fit
from ._solvers import classes, landweber, smooth, weighting
from ._solvers.cells import default_cells
from ._solvers.landweber import Landweber
from ._solvers.problem import Problem
from ._solvers.solution import Solution


@explains_keywords
def labelshift(
    formula: str,
    source: Any,
    target: Any = None,
    *,
    rho: Any = "auto",
    cond_model: Any = "auto",
    method: str = "flexible",
    solver: str | Landweber = "auto",
    missing: str = "drop",
    seed: int = 0,
) -> Fit:
    """Estimate the outcome's distribution in an unlabelled target, under label shift.

    The assumption is that X given Y is the same in the source and the target. The two
    working models, `rho` and `cond_model`, may both be wrong.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates"``, in formulaic's syntax. ``log(y) ~`` estimates the mean of
        log y, and ``C(y) ~`` the shares of y's values. A formula runs Python code: never
        pass one that you do not trust.
    source : pandas or polars DataFrame, or pyarrow Table
        The labelled sample.
    target : pandas, polars or Dask DataFrame, optional
        The unlabelled sample; an outcome column in it is never read. By default, the rows
        of `source` that lack the outcome.
    rho : "auto", "uniform", callable, mapping, Tilt or DensityRatio
        The working ratio rho*(y) of the target's density to the source's, up to a constant;
        a mapping gives it by class. The default solver takes it as a first guess.
        Landweber's keeps it fixed, and takes the default solver's estimate for "auto".
    cond_model : str, statsmodels family, Kernel, scikit-learn estimator or callable
        The working model of Y given X. "auto" is a Gaussian GLM of the outcome's normal
        scores, or a logistic one for classes. The other names are "gaussian", "gamma",
        "poisson", "negbin", "inverse_gaussian", "binomial", "multinomial" and "kernel". A
        callable takes a frame and returns a frozen SciPy distribution with one entry per
        row. A kernel or a scikit-learn estimator gives the singly flexible estimator.
    method : {"flexible", "shift-dependent"}
        The second is the paper's baseline. It only weights by `rho`, which must be given.
    solver : "auto", "landweber" or Landweber
        How the integral equation is regularised: by a smoothness prior, or as in the paper.
    missing : {"drop", "raise"}
        What to do with rows in which a term is missing. The summary counts them.
    seed : int
        For a learner's folds, and for the rows that a GLM is fitted on past 20,000.

    Returns
    -------
    Fit
        The target's mean, or its class shares for text, boolean, categorical or ``C(y)``.

    Raises
    ------
    LabelShiftError
        If the data or an argument cannot be used.

    Warns
    -----
    LabelShiftWarning
        For each reason to doubt the result. They stay in ``fit.warnings`` and the summary.

    Examples
    --------
    The source's mean is 0 and the target's is 1:

    >>> from labelshift import datasets, labelshift
    >>> source, target = datasets.paper_design(2000, seed=0)
    >>> fit = labelshift("y ~ x1 + x2 + x3", source, target.drop(columns="y"))
    >>> fit.confint().round(1)
          lower  upper
    mean    1.0    1.2
    """
    one_of("method", method, ["flexible", "shift-dependent"])
    one_of("missing", missing, ["drop", "raise"])
    if not isinstance(solver, Landweber):
        one_of("solver", solver, ["auto", "landweber"], "a Landweber(...)")
    whole("seed", seed, 0)

    samples = prepare(
        formula, source, target, missing, caller_scope(), partial(_reads_raw, cond_model)
    )
    guess = _ratio.read(rho, samples.outcome)
    if method == "shift-dependent" and guess is None:
        raise LabelShiftError(
            "method='shift-dependent' trusts rho, so it needs one: a function of y, a mapping "
            "by class, or 'uniform'. To estimate rho, use the default method."
        )
    warnings = list(samples.warnings)
    model = fit_model(cond_model, samples, seed, warnings)

    # The default solver always runs: the checks need its estimate of the true rho.
    problem = Problem.of(samples, model, default_cells(samples.outcome))
    solution = pilot = (classes if samples.outcome.categorical else smooth).solve(problem, guess)
    if method == "shift-dependent" and guess is not None:
        solution = weighting.solve(problem, guess)
    elif solver != "auto":
        settings = solver if isinstance(solver, Landweber) else Landweber()
        fixed = guess or _ratio.Guess("fitted", samples.outcome.support, pilot.ratio)
        solution = landweber.solve(settings, samples, pilot, fixed)

    inference, variance = mean_or_shares(solution)
    findings = examine(samples, pilot, solution, variance)
    warnings += findings.warnings
    warn(warnings)
    context = Context(_facts(samples, solution, pilot, guess), findings.lines, tuple(warnings))
    guess = guess and replace(guess, function=None)  # a lambda would not pickle
    return Fit(inference, context, samples, solution, pilot, guess, findings)


def _reads_raw(cond_model: Any, column: Hashable) -> bool:
    if isinstance(cond_model, RawColumns):
        return True
    return is_learner(cond_model) and column in named_columns(cond_model)


def _facts(
    samples: Samples, solution: Solution, pilot: Solution, guess: _ratio.Guess | None
) -> list[tuple[str, str]]:
    model = solution.problem.model
    ratio = guess.label if guess else "fitted, with no guess"
    if guess:
        ratio += ", as a first guess" if solution is pilot else ", held fixed"
    facts = {
        "Formula": samples.design.formula.text,
        "Estimator": f"{'doubly' if model.parametric else 'singly'} flexible",
        "Working rho": ratio,
        "Working model": model.label,
        "Solver": solution.label,
        "Source rows": f"{samples.n_source:,} used, {samples.source_dropped:,} dropped",
        "Target rows": f"{samples.n_target:,} used, {samples.target_dropped:,} dropped",
    }
    if solution.working_ratio is None:
        facts["Estimator"] = "shift-dependent: valid only if rho is right"
        facts["Working model"] += ", for the checks only"
    if solution.stepwise:
        facts["Solver"] += f"; {solution.stepwise.label.split(', ')[1]} for the CDF and quantiles"
    return list(facts.items())
