"""Restrictions, estimated as contrasts or tested."""

import numbers
from dataclasses import replace

import numpy as np

from .._checks.chisquare import ChiSquareTest, referred
from .._errors import Doubt, LabelShiftError, shown, warn
from .._estimands.inference import Z95, Inference
from .._estimands.stacking import Part, Stack
from .._sampling.sums import standard_errors, whitening
from .._types import Array
from .combine import cautious_covariance, combine, divide, is_fixed
from .inversion import statistics
from .names import printed
from .parse import Restrictions


def contrast(inference: Inference, stated: Restrictions) -> Inference:
    """Estimate the left side of each restriction."""
    inference, stated = _narrowed(inference, stated)
    if inference.levels:
        _require_steps(inference, stated)
    found = _left_sides(inference, stated)
    doubts = [f"{absent} Whatever uses it is NaN." for absent in _absent(inference, stated)]
    doubts += _open_ended(inference, stated.numerators[~stated.is_ratio, :-1])
    doubts += [
        f"The 95% interval of {stated.words[line]} is unbounded: the denominator may be zero, or "
        "a part is open-ended. Report the interval and not the estimate, or take a difference."
        for line in np.flatnonzero(stated.is_ratio & _is_open_ended(found))[:3]
    ]
    if inference.levels and not _steps_are_units(inference):
        doubts.append(
            "A difference of quantiles of categories counts the steps between them, and ignores "
            "the categories' values. To use those, fit the outcome as a number."
        )
    warn(doubts)
    return replace(found, doubts=(*inference.doubts, *(Doubt("contrast", each) for each in doubts)))


def wald_test(inference: Inference, stated: Restrictions) -> ChiSquareTest:
    """Test the restrictions jointly. If they amount to one, its interval decides."""
    hypothesis, (inference, stated) = str(stated), _narrowed(inference, stated)
    for absent in _absent(inference, stated):
        raise LabelShiftError(f"{absent} Leave it out of the test.")
    if inference.levels:
        stated = _in_positions(inference, stated)
    lines = stated.numerators - stated.values[:, None] * stated.denominators
    if len(lines) > 1:
        standard = _standardised(inference, lines, stated)
        if len(standard) > max(inference.df, 1):
            raise LabelShiftError(
                f"{len(standard)} restrictions cannot be tested jointly on the design's "
                f"{inference.df:g} degrees of freedom. Test fewer at a time."
            )
        if len(standard) > 1:
            warn(_open_ended(inference, lines[:, :-1], least=1))
            return referred(hypothesis, float(standard @ standard), len(standard), inference.df)
    left_side = _left_sides(inference, stated[:1])
    z = separate_tests(inference, left_side, stated[:1])[0]
    warn(_open_ended(inference, lines[:1, :-1]))
    return referred(hypothesis, float(z**2), 1, left_side.df)


def separate_tests(inference: Inference, left_sides: Inference, stated: Restrictions) -> Array:
    """Return the signed statistic of each restriction on its own."""
    weights = stated.numerators[:, :-1]
    alone = ((weights != 0).sum(axis=1) == 1) & (inference.interval is not None)
    lower, upper = left_sides.limits_at(Z95)
    with np.errstate(invalid="ignore"):
        fixed = is_fixed(inference, weights, ((upper - lower) / (2 * Z95)) ** 2)
    fixed &= ~alone & ~stated.is_ratio  # those have intervals of their own
    if fixed.any():
        raise _untestable(stated.words[fixed.argmax()])
    return statistics(left_sides, stated.values)


def _left_sides(inference: Inference, stated: Restrictions) -> Inference:
    if isinstance(inference, Stack):
        return _part_by_part(inference, stated)
    if stated.is_ratio.any():
        return divide(inference, stated.numerators, stated.denominators, stated.words)
    return combine(inference, stated.numerators, stated.words)


def _part_by_part(stack: Stack, stated: Restrictions) -> Stack:
    """A line within one group is that group's own. One across groups has the least of their df."""
    owners = stack.owners()
    alike: dict[tuple[str, float], list[int]] = {}
    for line, used in enumerate(_uses(stated)):
        groups = np.unique(owners[used])
        if groups[0] >= 0:  # a line that uses a group with no estimate is in no part
            df = min(stack.parts[group].df for group in groups)
            kind = ("within", groups[0]) if len(groups) == 1 else ("across", df)
            alike.setdefault(kind, []).append(line)
    parts = []
    for lines in alike.values():
        own = _cut(stated, lines, np.arange(len(owners)))
        narrow, rows = stack.narrowed(np.any(_uses(own), axis=0), owners)
        found = _left_sides(narrow.as_one(), _cut(stated, lines, rows))
        parts.append(Part.held(np.array(lines), found))
    joint = _left_sides(replace(stack.as_one(), interval=None), stated)
    return Stack.of(joint, parts, wald=stack.interval is None and joint.interval is None)


def _narrowed(inference: Inference, stated: Restrictions) -> tuple[Inference, Restrictions]:
    """Set aside the groups that no restriction names, so that they decide nothing."""
    if not isinstance(inference, Stack):
        return inference, stated
    narrow, rows = inference.narrowed(np.any(_uses(stated), axis=0), inference.owners())
    return narrow, _cut(stated, list(range(len(stated.values))), rows)


def _uses(stated: Restrictions) -> Array:
    """Mark the estimates that each line names."""
    return np.asarray((stated.numerators[:, :-1] != 0) | (stated.denominators[:, :-1] != 0))


def _cut(stated: Restrictions, lines: list[int], estimates: Array) -> Restrictions:
    """Return some lines, as restrictions on some of the estimates."""
    cells = np.ix_(lines, np.r_[estimates, -1])
    return replace(
        stated,
        numerators=stated.numerators[cells],
        denominators=stated.denominators[cells],
        values=stated.values[lines],
        words=[stated.words[line] for line in lines],
    )


def _absent(inference: Inference, stated: Restrictions) -> list[str]:
    """Name the first estimate that is used, though it is NaN."""
    absent = np.flatnonzero(_uses(stated).any(axis=0) & np.isnan(inference.values))
    more = f", nor for {len(absent) - 1:,} more" if len(absent) > 1 else ""
    return [f"There is no estimate for {printed(inference.names[j])}{more}." for j in absent[:1]]


def _standardised(inference: Inference, lines: Array, stated: Restrictions) -> Array:
    """Return independent standard normals: one for each restriction that the rest do not imply."""
    weights, used = lines[:, :-1], lines[:, :-1].any(axis=0)
    covariance = cautious_covariance(inference, weights)
    unusable = is_fixed(inference, weights, np.diag(covariance)) | np.isnan(np.diag(covariance))
    if unusable.any():
        raise _untestable(stated.words[unusable.argmax()])
    errors = standard_errors(covariance)
    z = (weights[:, used] @ inference.values[used] + lines[:, -1]) / errors
    correlation = covariance / np.outer(errors, errors)
    whiten = whitening(correlation)
    if not np.allclose(correlation @ (whiten @ (z @ whiten)), z, atol=1e-4):
        raise _untestable(stated.words[-1])
    return np.asarray(z @ whiten)


def _untestable(words: str) -> LabelShiftError:
    return LabelShiftError(
        f"{words} cannot be tested: it has no variance, or contradicts another restriction. "
        "Shares sum to one, and a quantile's interval may be a single point."
    )


def _is_open_ended(inference: Inference) -> Array:
    return np.asarray(np.isinf(inference.limits(Z95)).any(axis=0))


def _open_ended(inference: Inference, weights: Array, least: int = 2) -> list[str]:
    """Warn of open-ended estimates, in the lines that combine at least this many."""
    used = weights[(weights != 0).sum(axis=1) >= least].any(axis=0)
    return [
        f"The interval of {printed(inference.names[j])} is open-ended, so this combination's "
        "standard error is too small."
        for j in np.flatnonzero(used & _is_open_ended(inference))[:3]
    ]


def _in_positions(inference: Inference, stated: Restrictions) -> Restrictions:
    """Quantiles of categories are held as positions, so turn "quantile = category" into one."""
    values = stated.values.copy()
    for line, weights in enumerate(stated.numerators):
        category = values[line] / weights.sum() if np.count_nonzero(weights) == 1 else None
        if category is not None and category in inference.levels and not stated.is_ratio[line]:
            values[line] = inference.levels.index(category) * weights.sum()
        else:
            _require_steps(inference, stated[line : line + 1])
    return replace(stated, values=values)


def _require_steps(inference: Inference, stated: Restrictions) -> None:
    """Refuse all but differences of quantiles of categories, which count steps."""
    senseless = stated.is_ratio | ~np.isclose(stated.numerators.sum(axis=1), 0)
    senseless |= (stated.values != 0) & (not _steps_are_units(inference))
    if senseless.any():
        raise LabelShiftError(
            f"{stated.words[senseless.argmax()]} treats quantiles as numbers, but they are "
            f"categories, from {shown(inference.levels[0])} to {shown(inference.levels[-1])}. "
            "Read confint(), test cdf() at a category, or fit the outcome as a number."
        )


def _steps_are_units(inference: Inference) -> bool:
    """Say whether a number of steps cannot be mistaken for another difference of values."""
    numeric = all(isinstance(level, numbers.Real) for level in inference.levels)
    return not numeric or bool(np.all(np.diff(np.array(inference.levels, dtype=float)) == 1))
