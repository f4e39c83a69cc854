"""The target's means of formula terms. `read_terms` reads them, and `target_means` estimates.

Each term takes the first of these routes that is open to it:

    own       It lacks the outcome, so the target shows its mean.
    class     It tells one class from the rest, so it follows from that class's share.
    step      It tells low outcomes from high ones, so it follows from the CDF.
    outcome   It is some other u(y).
    equation  Its mean is the root of  where * (term - theta).
"""

from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from .._core.equations import Estimating
from .._core.estimator import Estimator
from .._core.means import Means, Scores
from .._core.projection import Trials
from .._core.source import FittedSource
from .._core.target import Block
from .._errors import Doubt, LabelShiftError, count, shown
from .._formula import frames
from .._formula.averaged import Averaged, Code, Term, Variable, refuse_many, term_codes
from .._formula.columns import Column, learn_column
from .._formula.encoding import declared_factors
from .._formula.names import parse_averaged
from .._samples.sample import matches
from .._samples.tally import MIN_ROWS
from .._sampling.design import Amounts, Moments, SamplingDesign
from .._sampling.influence import RowValues
from .._sampling.sums import standard_errors, whitening
from .._types import Array
from .distribution import target_cdf
from .inference import Inference, Interval, for_numbers, for_shares
from .mean import class_shares


@dataclass(frozen=True, eq=False)
class Lookup:
    """u(y), from a table with a line for each outcome that the source or the pilot has.

    A pilot takes values that are grouped for indicators, so those of numbers are written out.
    """

    outcomes: Array
    table: Array
    are_shares: bool = False

    def __call__(self, y: Array) -> RowValues:
        values = RowValues(self.table, np.searchsorted(self.outcomes[:-1], y))
        return values if self.are_shares else RowValues(values.dense())


@dataclass(frozen=True)
class Terms:
    """What `mean` was asked for. It serves the whole target, and each of its groups."""

    averaged: Averaged
    routes: tuple[str, ...]  # of each term
    u: Lookup | None  # all the columns; it is right for the terms in the outcome alone
    in_source: tuple[Array, Array] | None  # what `averaged` gives there, if it can
    further_columns: list[Column]  # for which label shift must hold

    @property
    def of_outcome(self) -> bool:
        """Whether all is a function of the outcome alone, so that no frame need be read."""
        return not {"own", "equation"} & set(self.routes)

    @cached_property
    def parts(self) -> list[tuple["Terms", Array]]:
        """The shares and the numbers of each route, with their rows among all."""
        kinds = list(zip(self.routes, (t.is_share for t in self.averaged.terms), strict=True))
        return [self._only([k == kind for k in kinds], kind[1]) for kind in dict.fromkeys(kinds)]

    def _only(self, chosen: list[bool], are_shares: bool) -> tuple["Terms", Array]:
        terms = self.averaged.terms
        rows = np.flatnonzero(np.repeat(chosen, [term.size for term in terms]))
        kept = [j for j, wanted in enumerate(chosen) if wanted]
        return replace(
            self,
            averaged=replace(self.averaged, terms=tuple(terms[j] for j in kept)),
            routes=tuple(self.routes[j] for j in kept),
            u=self.u and Lookup(self.u.outcomes, self.u.table[:, rows], are_shares),
            in_source=self.in_source and (self.in_source[0][:, rows], self.in_source[1]),
        ), rows


# Reading the terms


def read_terms(
    estimator: Estimator,
    terms: Any,
    where: Any,
    scope: Mapping[str, Any],
    target_columns: Collection[Hashable],
) -> Terms:
    """Learn the terms' levels and routes, and refuse any that cannot be estimated."""
    source, target = estimator.problem.source, estimator.problem.target
    frame, outcome = source.rows.frame, set(source.outcome_columns)
    columns = dict.fromkeys([*frame.columns, *target_columns])
    formula, condition = parse_averaged(terms, where, source.encoding.formula, columns, scope)
    products = term_codes(formula)
    used = [set(formula.columns_in(" ".join([*each, condition])).values()) for each in products]
    if set().union(*used) & outcome:
        _require_in_source(used, source)

    labelled = {"source": frame} | {s.role: s.rows.frame for s in estimator.further_samples}
    texts = dict.fromkeys(
        [*(code for each in products for code in each), *filter(None, [condition])]
    )
    codes = {text: Code.of(formula, text, frame, source.amounts.rows) for text in texts}
    observed = [code for code in codes.values() if not outcome & set(code.columns)]
    in_target = target.encoded.total(partial(_examples, observed)) if observed else {}

    def examples(text: str, with_outcome: bool) -> list[pd.Series]:
        found = [codes[text].examples(f, role) for role, f in labelled.items() if with_outcome]
        return [series for each in (*found, in_target.get(text, [])) for series in each]

    if condition and condition not in in_target:
        examples(condition, True)  # which refuses one that depends on other rows
    learnt = [
        Term(tuple(Variable.of(codes[t], examples(t, bool(names & outcome))) for t in each))
        for each, names in zip(products, used, strict=True)
    ]
    refuse_many(learnt)
    averaged = Averaged(tuple(learnt), codes.get(condition))
    if not set().union(*used) & outcome:
        in_source = None
        with suppress(LabelShiftError):  # the source is only shown for contrast
            in_source = averaged(frame, "source")
        return Terms(averaged, ("own",) * len(used), None, in_source, [])

    in_source, u = _on_labelled_rows(estimator, averaged)
    if set().union(*used) - outcome:
        lent = Trials(frame[source.outcome_columns].iloc[[in_source[1].argmax()]], np.ones((1, 1)))
        target.encoded.total(partial(_screen_target, averaged, lent))
    tables = np.split(u.table, np.cumsum([term.size for term in learnt])[:-1], axis=1)
    routes = [_route(source, *each, bool(condition)) for each in zip(used, tables, strict=True)]
    further = set().union(*(names for names in used if names & outcome)) - outcome
    declared = declared_factors(" ".join(codes))
    kinds = [
        learn_column(frame[name], name, alias in declared, keep_order=True)
        for alias, name in formula.columns.items()
        if name in further and name not in source.encoding.covariates
    ]
    return Terms(averaged, tuple(routes), u, in_source, kinds)


def _require_in_source(used: list[set[Hashable]], source: FittedSource) -> None:
    outcome = set(source.outcome_columns)
    for names in used:
        if names & outcome and not outcome <= names:
            raise _finer_than(source.outcome.name)
        for name in sorted(names - set(source.rows.frame.columns), key=str):
            if names & outcome:
                raise LabelShiftError(
                    f"Only the target has the column {shown(name)}, and a column that is used "
                    "with the outcome must be in the source too. To compare the target's groups, "
                    f"use fit.by({name!r})."
                )
            raise LabelShiftError(
                f"Only the target has the column {shown(name)}, so the covariance of its mean "
                "with the outcome's is unknown. Ask for it in a call of its own."
            )
    frames.require_columns(source.rows.frame, set().union(*used), "source")


def _finer_than(outcome: str) -> LabelShiftError:
    return LabelShiftError(
        f"The fit's outcome is {outcome}, and these terms tell apart rows in which that is the "
        "same. The fit does not show how such rows have shifted. Put the column itself on the left "
        "of the formula, or write the terms in that outcome."
    )


def _examples(codes: list[Code], block: tuple[Any, Any]) -> dict[str, list[pd.Series]]:
    return {code.code: code.examples(block[0].frame, "target") for code in codes}


def _screen_target(averaged: Averaged, lent: Trials, block: tuple[Any, Any]) -> int:
    """Look for missing values in a block of the target, which is lent an outcome."""
    averaged(lent.crossed(block[0].frame), "target")
    return 0


def _on_labelled_rows(
    estimator: Estimator, averaged: Averaged
) -> tuple[tuple[Array, Array], Lookup]:
    """Return the terms at the source's rows, and at the first row that has each outcome."""
    source, pilots = estimator.problem.source, estimator.further_samples
    frame, outcome = source.rows.frame, source.outcome
    in_source = averaged(frame, "source")
    if source.response.formula.left not in source.response.kinds:  # it may merge values
        alike = np.unique(outcome.codes, return_index=True)[1][outcome.codes]
        swapped = frame.copy()
        for name in source.outcome_columns:
            swapped[name] = frame[name].array.take(alike)
        if not all(map(np.allclose, in_source, averaged(swapped, "source"))):
            raise _finer_than(outcome.name)
    values = [in_source[0], *(averaged(pilot.rows.frame, pilot.role)[0] for pilot in pilots)]
    y = np.concatenate([outcome.values, *(pilot.y for pilot in pilots)])
    outcomes, first = np.unique(y, return_index=True)
    return in_source, Lookup(outcomes, np.vstack(values)[first])


def _route(source: FittedSource, used: set[Hashable], table: Array, conditional: bool) -> str:
    if not used & set(source.outcome_columns):
        return "own"
    if conditional or used - set(source.outcome_columns):
        return "equation"
    if source.outcome.categorical and np.all(np.sum(table != _usual(table), axis=0) == 1):
        return "class"
    steps = np.count_nonzero(np.diff(table, axis=0), axis=0)
    return "step" if source.outcome.ordered and np.all(steps == 1) else "outcome"


def _usual(table: Array) -> Array:
    """Return the value that all lines but one have in each column, if there is one."""
    return np.asarray(np.sort(table, axis=0)[(len(table) - 1) // 2])


# Estimating them


class _NoRows(LabelShiftError):
    """No row meets the condition. A group then gets NaN, and the others go on."""


@dataclass(frozen=True)
class _Piece:
    """The estimates of some terms that take one route."""

    means: Means
    interval: Interval | None = None
    doubts: tuple[Doubt, ...] = ()


def target_means(estimator: Estimator, terms: Terms) -> tuple[Inference, Means]:
    """Estimate each term as if it stood alone. If no row meets `where`, all are NaN."""
    averaged, size = terms.averaged, len(terms.averaged.names)
    try:
        pieces = [(rows, _estimated(estimator, part)) for part, rows in terms.parts]
        means = pieces[0][1].means if len(pieces) == 1 else _joined(estimator, terms, pieces)
    except _NoRows as error:
        means = replace(_of_nothing(estimator, terms), values=np.full(size, np.nan))
        pieces = [(np.arange(size), _Piece(means, None, (Doubt("no estimate", str(error)),)))]
    own = [
        (rows, Inference("", [], p.means.values, p.means.covariance, interval=p.interval))
        for rows, p in pieces
    ]
    inference = Inference(
        title=f"Means where {averaged.where.name}" if averaged.where else "Means",
        names=averaged.names,
        values=means.values,
        covariance=means.covariance,
        source_values=_in_the_source(estimator, terms),
        interval=_Gathered(tuple(own), size) if any(p.interval for _, p in pieces) else None,
        doubts=tuple(doubt for _, piece in pieces for doubt in piece.doubts),
        df=means.df,
    )
    return inference, means


def _estimated(estimator: Estimator, terms: Terms) -> _Piece:
    route, are_shares = terms.routes[0], terms.averaged.terms[0].is_share
    if route in ("class", "step"):
        assert terms.u
        return (_from_classes if route == "class" else _from_cdf)(estimator, terms.u)
    estimator = estimator.for_steps if are_shares else estimator
    in_target, labelled = _sizes(estimator, terms)
    if route == "own":
        means = _own_means(estimator, terms.averaged)
    elif route == "outcome":
        assert terms.u
        means = estimator.means(terms.u)
    else:
        means = _solved(estimator, terms)
    if are_shares:
        piece = _as_shares(estimator, terms.averaged, means, in_target, labelled)
        return replace(piece, doubts=() if route == "own" else _never_varies(terms))
    rows = in_target if route == "own" else labelled
    few = Doubt(
        "few rows",
        f"The rows that meet the condition are worth only {count(round(min(rows, 1e9)))}. So few "
        "say little about their spread, and the intervals may be far too narrow.",
        "Widen the condition.",
    )
    doubted = terms.averaged.where and rows < MIN_ROWS["target"]
    return _Piece(means, for_numbers(means), (few,) if doubted else ())


def _from_classes(estimator: Estimator, u: Lookup) -> _Piece:
    shares, means = class_shares(estimator)
    table, usual = u(estimator.support).dense(), _usual(u.table)
    rises = table - usual
    return _read_off(shares, means, np.abs(rises).argmax(axis=0), usual, rises.sum(axis=0))


def _from_cdf(estimator: Estimator, u: Lookup) -> _Piece:
    points = u.outcomes[np.abs(np.diff(u.table, axis=0)).argmax(axis=0)]
    cdf, means = target_cdf(estimator, points, list(points))
    return _read_off(cdf, means, np.arange(len(points)), u.table[-1], u.table[0] - u.table[-1])


def _read_off(known: Inference, means: Means, at: Array, offsets: Array, slopes: Array) -> _Piece:
    """Return offsets + slopes * some known estimates, with the intervals that those have."""
    moved = means.times(np.eye(len(known.values))[:, at] * slopes)
    interval = _Moved(known.limits_at, at, offsets, slopes)
    return _Piece(
        replace(moved, values=offsets + slopes * known.values[at]), interval, known.doubts
    )


def _own_means(estimator: Estimator, averaged: Averaged) -> Means:
    """Return the target's own means, as ratios of totals, with the design's covariance."""
    design, found = estimator.problem.target.sampling, _in_the_target(estimator, averaged)
    share, values = found.mean[0], found.mean[1:] / found.mean[0]
    errors = found.corrected.times(np.r_[-values[None], np.eye(len(values))] / share)
    by_unit = ((design.labels, errors.scores),) * (not design.independent)
    shared = (by_unit, ()) if design.clustered else ((), by_unit)
    scores = partial(Scores, np.zeros((0, len(values))), *shared)
    return Means(values, errors.noise, 0 * errors.noise, scores, design.df)


def _in_the_target(estimator: Estimator, averaged: Averaged) -> Moments:
    """Return the moments of the condition, and of the terms times it."""
    target = estimator.problem.target
    sums = target.blocks.total(partial(_sums, averaged, estimator.level, target.sampling))
    return target.sampling.moments(sums)


def _sums(
    averaged: Averaged, level: dict[Hashable, Any], design: SamplingDesign, block: Block
) -> Any:
    values, inside = averaged(block.rows.frame, "target")
    inside = inside & matches(level, block.rows.frame) if level else inside
    return design.sums(block.amounts, inside[:, None] * np.c_[np.ones(len(values)), values])


@dataclass(frozen=True)
class _Deviations:
    """The estimating function of conditional means, on some rows."""

    values: Array
    inside: Array

    @classmethod
    def of(
        cls, averaged: Averaged, offsets: Array, frame: pd.DataFrame, role: str
    ) -> "_Deviations":
        values, inside = averaged(frame, role)
        return cls(values + offsets, inside)

    def __call__(self, theta: Array) -> Array:
        return np.asarray(self.inside[:, None] * (self.values - theta))

    def jacobian(self, theta: Array, weights: Array) -> Array:
        return np.asarray(-(weights @ self.inside) * np.eye(len(theta)))


def _solved(estimator: Estimator, terms: Terms) -> Means:
    """The search judges rounding against the root, so an empty cell's is moved away from zero."""
    assert terms.in_source
    values, inside = terms.in_source
    offsets = np.where(values.any(axis=0), 2 * np.abs(values).max(axis=0), 1)
    bind, start = partial(_Deviations.of, terms.averaged, offsets), values[inside].mean(axis=0)
    means = estimator.solve(Estimating(bind, start + offsets, terms.averaged.names))[0]
    return replace(means, values=means.values - offsets)


def _sizes(estimator: Estimator, terms: Terms) -> tuple[float, float]:
    """Return what the rows that meet the condition are worth: the target's, and the labelled.

    A mean that needs no labels is as good as one that has infinitely many.
    """
    source, where = estimator.problem.source, terms.averaged.where
    share, labelled = 1.0, np.inf

    def require(found: Any, role: str) -> None:
        if not found:
            raise _NoRows(
                f"No row of the {role} meets where={where and where.name!r}, so there is nothing "
                "to average. Check its values and their types, or widen it."
            )

    if terms.routes[0] != "own":
        assert terms.in_source
        inside, ratio = terms.in_source[1], estimator.weighting.row_ratio
        if not inside.any():
            source.require_every_class("A condition that no row of the source meets")
        require(inside.any(), "source")
        share, labelled = _worth(source.amounts, ratio, inside)
        for pilot in estimator.further_samples:
            inside = Averaged((), where)(pilot.rows.frame, pilot.role)[1]
            require(inside.any(), pilot.role)
            share, labelled = _worth(pilot.amounts, 1.0, inside)
        require(share > 0, "weighted source")
    if where and not set(where.columns) & set(source.outcome_columns):
        share = _in_the_target(estimator, Averaged((), where)).mean[0]
        require(share > 0, "target")
        if estimator.level:
            share /= _in_the_target(estimator, Averaged((), None)).mean[0]
    return share * estimator.binomial_size, labelled


def _worth(amounts: Amounts, ratio: Any, inside: Array) -> tuple[float, float]:
    """Return some rows' share of the mass under a ratio, and Kish's effective size of them."""
    masses = amounts.mass * ratio
    squares = max((amounts.square * ratio**2) @ inside, 1e-300)
    return masses @ inside / masses.sum(), (masses @ inside) ** 2 / squares


def _as_shares(
    estimator: Estimator, averaged: Averaged, means: Means, in_target: float, labelled: float
) -> _Piece:
    """Keep the shares in [0, 1], let a factor's sum to one, and give each a score interval.

    A share counts as a binomial one of as many rows as its variance implies. A few labelled
    events may all be predicted well by luck, so that variance allows for one more. A share near
    zero or one has no variance to go by, and counts as a plain one from both samples.
    """
    shares, summing = np.clip(means.values, 0, 1).round(14), np.eye(len(means.values))
    ends = np.cumsum([term.size for term in averaged.terms])
    for term, end in zip(averaged.terms, ends, strict=True):
        if term.sums_to_one:
            own = slice(end - term.size, end)
            shares[own] /= shares[own].sum()
            summing[own, own] -= shares[own]

    binomial, variances = shares * (1 - shares), np.maximum(np.diag(means.covariance), 0)
    if np.isfinite(labelled):
        events = np.minimum(shares, 1 - shares) * labelled
        variances = variances + np.maximum(binomial / labelled - variances, 0) / (events + 1)
    plain = 1 / max(1 / in_target + 1 / labelled, 1e-300)
    implied = np.where(binomial > 1e-9, binomial / np.maximum(variances, 1e-300), 0)
    sized = replace(means, binomial_size=np.maximum(implied, plain))
    return _Piece(
        replace(means.times(summing), values=shares), for_shares(estimator, sized, shares)
    )


def _never_varies(terms: Terms) -> tuple[Doubt, ...]:
    """Doubt a comparison that always comes out alike, as a misspelt class makes it."""
    assert terms.in_source and terms.u
    values, inside = terms.in_source
    seen = terms.u.table if terms.routes[0] == "outcome" else values[inside]
    alone = [term.names[0] for term in terms.averaged.terms if term.size == 1]
    return tuple(
        Doubt(
            "constant term",
            f"{name} is {bool(column[0])} in every row of the source that counts, so the source "
            "cannot show how often it is otherwise.",
            "Check its values and their types.",
        )
        for name, column in zip(terms.averaged.names, seen.T, strict=True)
        if name in alone and np.ptp(column) == 0
    )


def _in_the_source(estimator: Estimator, terms: Terms) -> Array | None:
    if terms.in_source is None or estimator.problem.source.accuracy:
        return None
    source, (values, inside) = estimator.problem.source, terms.in_source
    masses = source.masses * inside
    if estimator.level:
        masses = masses * matches(estimator.level, source.rows.frame)
    return np.asarray(masses @ values / masses.sum()) if masses.any() else None


def _of_nothing(estimator: Estimator, terms: Terms) -> Means:
    """Return means of zero, whose scores have the lines that another group's would have."""
    zeros = np.zeros((1, len(terms.averaged.names)))
    if terms.u is None:
        return Means.unbiased(zeros[0], zeros.T @ zeros)
    return estimator.means(Lookup(terms.u.outcomes, terms.u.outcomes[:, None])).times(zeros)


# Joining the estimates of several routes


def _joined(estimator: Estimator, terms: Terms, pieces: list[tuple[Array, _Piece]]) -> Means:
    """Each piece keeps its own errors. One estimate of all the terms gives those between them.

    There, a term without the outcome borrows from the source, which the target's own mean does
    not. So it shares the target's part of the error alone. That is approximate.
    """
    if set(terms.routes) == {"own"}:
        joint = _own_means(estimator, terms.averaged)
    else:
        assert terms.u
        joint = estimator.means(terms.u) if terms.of_outcome else _solved(estimator, terms)
    size, done = len(joint.values), np.zeros(0, dtype=int)
    placed = [piece.means.times(np.eye(size)[rows]) for rows, piece in pieces]
    covariance = joint.covariance
    borrows = np.repeat(np.array(terms.routes) != "own", [t.size for t in terms.averaged.terms])
    if "own" in terms.routes:
        in_target = joint.sampling - _from_the_source(estimator, joint.scores())
        alone = standard_errors(np.sum([each.sampling for each in placed], axis=0))
        kept = np.where(borrows, 1, np.minimum(alone / (standard_errors(in_target) + 1e-150), 1))
        covariance = np.where(
            np.outer(borrows, borrows), covariance, in_target * np.outer(kept, kept)
        )
    for rows, piece in pieces:
        own = covariance[np.ix_(rows, rows)] = piece.means.covariance
        between = _possible(covariance[np.ix_(done, rows)], covariance[np.ix_(done, done)], own)
        covariance[np.ix_(done, rows)], covariance[np.ix_(rows, done)] = between, between.T
        done = np.r_[done, rows]
    values, bias = (
        np.sum([getattr(m, part) for m in placed], axis=0) for part in ("values", "bias")
    )
    # Between groups, the joint estimate's errors stand in for those of the pieces that borrow.
    scale = standard_errors(covariance) / (standard_errors(joint.covariance) + 1e-150)
    parts = [each for each, (rows, _) in zip(placed, pieces, strict=True) if not borrows[rows[0]]]
    parts.append(joint.times(np.diag(scale * borrows)))
    scores = partial(_all_scores, [each.scores for each in parts])
    return Means(values, covariance - bias, bias, scores, min(each.df for each in placed))


def _from_the_source(estimator: Estimator, scores: Scores) -> Array:
    labels = estimator.problem.source.sampling.labels
    by_cluster = np.sum([part for at, part in scores.clusters if at is labels], axis=0)
    lines = np.r_[scores.rows, by_cluster] if np.ndim(by_cluster) else scores.rows
    return np.asarray(lines.T @ lines)


def _possible(between: Array, first: Array, second: Array) -> Array:
    """Return a covariance between two sets of estimates, with no correlation left above one."""

    def whitened(covariance: Array) -> Array:
        errors = standard_errors(covariance)
        errors = np.where(errors > 0, errors, np.inf)
        return np.asarray(whitening(covariance / np.outer(errors, errors)) / errors[:, None])

    a, b = whitened(first), whitened(second)
    left, correlations, right = np.linalg.svd(a.T @ between @ b, full_matrices=False)
    return np.asarray(first @ a @ (left * np.minimum(correlations, 1)) @ right @ b.T @ second)


def _all_scores(recipes: list[Any]) -> Scores:
    def added(a: Scores, b: Scores) -> Scores:
        lines = max(len(a.rows), len(b.rows))
        rows = np.add(*(np.pad(s.rows, ((0, lines - len(s.rows)), (0, 0))) for s in (a, b)))
        return Scores(rows, a.clusters + b.clusters, a.strata + b.strata, a.bias or b.bias)

    return reduce(added, [recipe() for recipe in recipes])


@dataclass(frozen=True)
class _Moved:
    """The intervals of offsets + slopes * some other estimates."""

    known: Interval
    at: Array
    offsets: Array
    slopes: Array

    def __call__(self, z: float) -> tuple[Array, Array]:
        limits = self.offsets + self.slopes * np.array(self.known(z))[:, self.at]
        return limits.min(axis=0), limits.max(axis=0)


@dataclass(frozen=True)
class _Gathered:
    """The intervals of all pieces, each in its rows."""

    pieces: tuple[tuple[Array, Inference], ...]
    size: int

    def __call__(self, z: float) -> tuple[Array, Array]:
        lower, upper = np.empty((2, self.size))
        for rows, piece in self.pieces:
            lower[rows], upper[rows] = piece.limits_at(z)
        return lower, upper
