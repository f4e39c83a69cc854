"""From the diagnostics to plain lines for the summary, and to warnings."""

from dataclasses import dataclass

import numpy as np

from .._errors import count, shown
from .._estimands.inference import Z95, Inference, ShareInterval
from .._estimands.mean import class_shares
from .._inputs.outcome import Outcome
from .._inputs.source import RARE_CLASS
from .._solvers.means import Means
from .._solvers.problem import Problem
from .._solvers.solution import Solution, Solver
from .._types import Array
from . import signal
from .assumption import Assumption
from .chisquare import ChiSquareTest
from .next_steps import next_steps
from .reference import Reference

ALARM = 0.01  # the p-value under which the test of label shift warns
WEAK_R_SQUARED = 0.15
WEAK_F = 10  # the usual rule for a weak instrument
LOOSE = 0.5  # a share whose interval is wider than this is not pinned down
PRIOR_SHARE = 0.75
OPTIMISM = 0.1
LONG_TAIL = 3.5  # in the target's standard deviations
LEANING = 5  # rho at the last outcome
UNSEEN = 0.1  # in standard errors
OUTSIDE = 0.1
FAR = 0.01
SMALL_EFFECTIVE_SIZE = 25
READINGS = {
    "not rejected": ", which is good, though no proof",
    "in doubt": ", which is a reason to compare the estimate with drift",
    "REJECTED": "",
}
SMOOTHNESS = (
    "These intervals allow for a step in rho at each value, as far as the data hint at one. If "
    "you know of a step, such as a cut-off for entering the target, give the known step as rho=."
)
LIMITS = (
    "The test has no power against a change in X that looks like a change in Y.",
    "A large sample rejects small departures, and a small one has large gaps by chance. Read "
    "the gap 'after' weighting, in standard deviations, together with its p-value.",
    "Choose the covariates before you look. Leaving some out until the test passes voids it, and "
    "keeps the changes that it cannot see.",
    "The gaps compare means and z compares ranks, so their signs can differ for a skewed column.",
)


@dataclass(frozen=True)
class Findings:
    assumption: Assumption
    figures: dict[str, float]
    lines: list[str]
    warnings: list[str]
    of_the_data: list[str]  # those that stand whatever is assumed about the shift


def examine(
    reference: Reference, assumption: Assumption, solution: Solution, means: Means
) -> Findings:
    """Judge the data by the default solver's fit, and then the solver that was used."""
    default, strength = solution.default or solution, reference.signal
    figures = {
        "r_squared": strength.r_squared,
        "gap": np.abs(assumption.gap(assumption.weighted)).max(initial=0),
        "outside": assumption.outside.max(initial=0),
        "effective_size": solution.effective_size,
        "prior_share": prior_share(means),
    }
    line, warnings = label_shift(assumption, default.problem)
    outcome = default.problem.outcome
    unidentified = (
        _classes(default, strength) if outcome.categorical else _signal(outcome, strength)
    )
    outside, few_rows = _outside(assumption, solution), _few_rows(solution)
    predicted = "what the strata leave" if reference.source.sample.strata else "the outcome"
    lines = [
        f"Label shift: {line}",
        f"Signal: {_grade(unidentified)}. The covariates predict {predicted} with a held-out "
        f"R-squared of {strength.r_squared:.2f}; the higher, the narrower the intervals.",
        f"Overlap: {_grade(outside + few_rows)}. {_share_outside(figures['outside'])} The weighted "
        f"source is worth {solution.effective_size:,.0f} rows (under {SMALL_EFFECTIVE_SIZE} is "
        "poor).",
    ]
    if solution.solver is not Solver.SHIFT_DEPENDENT:
        lines.append(
            f"Solver: {_grade(prior_warning(means) or not solution.settled)}. It "
            f"{'settled' if solution.settled else 'did NOT settle'}, and its assumptions about rho "
            f"make {figures['prior_share']:.0%} of the main estimate's variance (over "
            f"{PRIOR_SHARE:.0%} is poor)."
        )
    if outcome.categorical and outcome.counts.min() < RARE_CLASS:  # which has its own warning
        unidentified, weak = [], []
    else:
        weak = unidentified or prior_warning(means)
    warnings += weak + outside + few_rows + _long_tail(default, means)
    warnings += _solver(default, solution)
    return Findings(assumption, figures, lines, warnings, unidentified + outside)


def _grade(doubts: object) -> str:
    return "POOR" if doubts else "good"


def _share_outside(share: float) -> str:
    if not share:
        return "The target lies within the source's range in every covariate."
    return (
        f"At most {max(share, 0.001):.1%} of the target is past the source's range in a covariate "
        f"(over {OUTSIDE:.0%} is poor)."
    )


def prior_share(means: Means) -> float:
    shares = np.diag(means.bias) / np.maximum(np.diag(means.covariance), 1e-300)
    return float(np.clip(shares.max(), 0, 1))


def prior_warning(means: Means) -> list[str]:
    if prior_share(means) < PRIOR_SHARE:
        return []
    return [
        f"The data barely settle this estimate: regularisation accounts for "
        f"{prior_share(means):.0%} of its variance, so the interval leans on assumptions about "
        "rho. Use the default solver, and add informative covariates or source rows like the "
        "target's."
    ]


def verdict(test: ChiSquareTest) -> str:
    if not test.df:
        return "untested"
    return (
        "REJECTED" if test.pvalue < ALARM else "in doubt" if test.pvalue < 0.05 else "not rejected"
    )


def label_shift(assumption: Assumption, problem: Problem) -> tuple[str, list[str]]:
    test, gaps = assumption.test, assumption.gap(assumption.weighted)
    if not test.df:
        return "untested. The covariates are too few to leave degrees of freedom.", []
    reading = READINGS[verdict(test)]
    line = (
        f"{verdict(test)}, {test.figures}{reading}. The largest gap left in a "
        f"covariate's mean is {abs(gaps).max():.2f} sd."
    )
    if test.pvalue >= ALARM:
        return line, []
    worst = np.argsort(-np.abs(assumption.z))[:2]
    worst = worst[np.abs(assumption.z[worst]) >= min(2, np.abs(assumption.z).max())]
    listed = ", ".join(f"{assumption.labels[j]} ({gaps[j]:+.2f} sd)" for j in worst)
    reason = f"after weighting, the target still differs from the source in {listed}"
    if assumption.impossible:
        reason = f"only a negative share would explain the target, which differs in {listed}"
    return f"{line} {next_steps(problem, assumption.columns[worst[0]])}", [
        f"The data contradict label shift ({test.figures}): {reason}. The estimates may be far "
        "outside their intervals. To allow for the change, use fit.update(drift=True)."
    ]


def _classes(default: Solution, strength: signal.Signal) -> list[str]:
    """Name the classes that look too much like others for their shares to be pinned down."""
    outcome, shares = default.problem.outcome, class_shares(default)[0]
    lower, upper = shares.limits(Z95)
    least, most = ShareInterval(shares.values, 0 * shares.values, default.binomial_size)(Z95)
    loose = upper - lower > np.maximum(LOOSE, 2 * (most - least))  # against a labelled target
    if strength.strength < WEAK_F:
        loose[[strength.contrast.argmin(), strength.contrast.argmax()]] = True
    if not loose.any():
        return []
    names = [shown(shares.names[k]) for k in np.flatnonzero(loose)]
    listed = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if names[6:] else "")
    way_out = "Add covariates, or merge classes."
    if outcome.ordered and len(outcome.levels) > 2:
        way_out = (
            f"As the classes have an order, fit {outcome.name} as a number, and ask for "
            f'mean("C({outcome.name})").'
        )
    return [
        f"The covariates cannot tell the classes of {outcome.name} apart well enough, so the "
        f"shares of {listed} are not identified. {way_out}"
    ]


def _signal(outcome: Outcome, strength: signal.Signal) -> list[str]:
    if strength.patterns < min(len(outcome.support), 4):
        return [
            f"The working model makes only {count(strength.patterns, 'distinct prediction')}, too "
            f"few to tell the {len(outcome.support):,} values of {outcome.name} apart, so its "
            "distribution is not identified. The estimate assumes a simple rho. Add covariates, "
            "or change cond_model."
        ]
    if strength.r_squared < WEAK_R_SQUARED or strength.strength < WEAK_F:
        return [
            f"The covariates say little about {outcome.name} (held-out R-squared "
            f"{strength.r_squared:.2f}). The estimate then leans on the assumed smoothness of rho, "
            "and magnifies any departure from label shift. Add covariates that say more."
        ]
    return []


def _outside(assumption: Assumption, solution: Solution) -> list[str]:
    warnings: list[str] = []
    problem = solution.problem
    by_chance = 4 / problem.sizes[0] + 2 / problem.sizes[1]
    for shares, limit, how in (
        (assumption.outside, OUTSIDE + by_chance, "outside"),
        (assumption.far, max(FAR, by_chance), "far outside"),
    ):
        if shares.max(initial=0) > limit and not warnings:
            rows = round(shares.max() * problem.target.sampling.rows)
            warnings.append(
                f"{rows:,} rows of the target ({shares.max():.0%}) lie {how} the source's range in "
                f"{assumption.labels[shares.argmax()]}, where the source can say nothing. Check "
                "its units and its codes for missing values, or label rows like these."
            )
    return warnings


def _few_rows(solution: Solution) -> list[str]:
    warnings, problem = [], solution.problem
    if solution.effective_size < SMALL_EFFECTIVE_SIZE:
        warnings.append(
            f"The weighted source has an effective sample size of {solution.effective_size:.0f} "
            f"out of {problem.source.sampling.rows:,} rows. Few of them resemble the target, and "
            "the intervals may be too narrow. Label more rows like the target's."
        )
    return warnings


def _long_tail(default: Solution, means: Means) -> list[str]:
    """Warn where the target piles into a long tail, whose end the source has not seen."""
    outcome = default.problem.outcome
    share, error = default.ratio * outcome.shares, np.sqrt(means.covariance[0, 0])
    centred = outcome.support - share @ outcome.support
    for end, sign, word in (0, -1, "lowest"), (-1, 1, "highest"):
        if outcome.bounded[end]:
            continue
        inward = slice(None, None, -sign)
        counts = np.minimum(outcome.counts[inward][:6], 6)
        last = np.repeat(sign * centred[inward][:6], counts)[:6][::-1]
        # What one more row, past the last, would add to the mean.
        missed = default.ratio[end] / default.problem.sizes[0] * (last[1:].mean() - last[0])
        long = last[-1] > LONG_TAIL * np.sqrt(share @ centred**2)
        if long and default.ratio[end] > LEANING and missed > UNSEEN * error:
            return [
                f"The target leans into a long tail of {outcome.name}, and much of its mean may "
                f"lie past the source's {word} value, {outcome.support[end]:.4g}. The interval "
                "may be too narrow. Report quantiles, or the mean of a logarithm."
            ]
    return []


def _solver(default: Solution, solution: Solution) -> list[str]:
    warnings = []
    if not (solution.settled and default.settled):
        warnings.append(
            f"The solver did not settle ({solution.label}). No weighting that it found matches "
            "the target, whose outcomes may lie past the source's. See check() and plot('path')."
        )
    optimism = signal.optimism(default.problem.source) if solution.problem.source.literal else 0.0
    if optimism > OPTIMISM:
        warnings.append(
            f"With literal=True the working model predicts each source row from its own outcome, "
            f"which here makes {optimism:.0%} of its fit. That biases the "
            "estimate towards the guess. Drop literal=True, or use a smoother model."
        )
    return warnings


def against_default(default: Inference, own: Inference) -> list[str]:
    """Warn where a fixed rho or a fixed tolerance took an estimate away from the data."""

    def outside(values: Array, other: Inference) -> Array:
        lower, upper = other.limits(Z95)
        return np.asarray((values < lower) | (values > upper))

    return [
        f"The estimate {own.values[j]:.4g} for {shown(own.names[j])} is far from the default "
        f"solver's {default.values[j]:.4g}, so the given rho or the solver's settings decide it "
        "more than the data do. Its interval is not to be trusted; use the defaults."
        for j in np.flatnonzero(outside(own.values, default) & outside(default.values, own))[:1]
    ]
