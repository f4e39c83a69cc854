"""The target's means of formula terms, each by the route that `routes.py` gave it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.domain import target_domain, with_domain_df
from .._core.equations import Estimating
from .._core.estimator import Estimator, Weighting
from .._core.means import Means, Observable, Scores, VarianceFunction
from .._core.projection import Trials
from .._core.target import Block
from .._errors import Doubt, LabelShiftError
from .._formula.averaged import Averaged
from .._progress import chunks
from .._samples.blocks import added
from .._samples.sample import matches
from .._samples.tally import MIN_ROWS, few_draws
from .._sampling.design import Amounts, Moments, SamplingDesign
from .._sampling.influence import RowValues
from .._types import Array
from .distribution import target_cdf
from .inference import Inference, Interval, for_numbers, for_shares
from .joining import joined
from .mean import class_shares
from .routes import Lookup, Terms, usual_values


class _NoRows(LabelShiftError):
    """Too few rows meet the condition. A group then gets NaN, and the others go on."""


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
    target_df, labelled_df, doubts = _domain(estimator, terms)
    if route == "own":
        means = _own_means(estimator, terms.averaged)
    elif route == "outcome":
        assert terms.u
        means = estimator.means(terms.u)
    else:
        means = _solved(estimator, terms)
    means = with_domain_df(means, target_df, labelled_df)
    if are_shares:
        piece = _as_shares(estimator, terms, means, in_target, labelled)
        return replace(piece, doubts=doubts if route == "own" else doubts + _never_varies(terms))
    rows = in_target if route == "own" else labelled
    few = Doubt(
        "few rows",
        f"The rows that meet the condition have an effective sample size of only "
        f"{round(min(rows, 1e9)):,}. So few "
        "say little about their spread, and the intervals may be far too narrow.",
        "Widen the condition.",
    )
    doubted = terms.averaged.where and rows < MIN_ROWS["target"]
    return _Piece(means, for_numbers(means), (*doubts, few) if doubted else doubts)


def _joined(estimator: Estimator, terms: Terms, pieces: list[tuple[Array, _Piece]]) -> Means:
    """Estimate all the terms once more by a single route, for the covariance between the pieces."""
    borrows = np.repeat(np.array(terms.routes) != "own", [t.size for t in terms.averaged.terms])
    if not borrows.any():
        joint = _own_means(estimator, terms.averaged)
    elif terms.of_outcome:
        assert terms.u
        joint = estimator.means(terms.u)
    elif "equation" in terms.routes or estimator.level or estimator is not estimator.weighting:
        joint = _solved(estimator, terms)
    else:
        joint = _beside_own_means(estimator.weighting, terms, borrows)
    return joined(estimator, [(rows, piece.means) for rows, piece in pieces], joint, borrows)


def _beside_own_means(estimator: Weighting, terms: Terms, borrows: Array) -> Means:
    """Estimate the terms in the outcome as u, and the others as the observable part k."""
    assert terms.u and terms.in_source
    target = estimator.problem.target
    observed = tuple(
        t for t, route in zip(terms.averaged.terms, terms.routes, strict=True) if route == "own"
    )
    sums = target.blocks.total(
        partial(_with_features, Averaged(observed, None), estimator.features, target.sampling)
    )
    in_source = RowValues(terms.in_source[0][:, ~borrows].toarray())
    k = Observable(in_source, target.sampling.moments(sums)).times(np.eye(len(borrows))[~borrows])
    u = terms.u(estimator.problem.outcome.values).times(np.diag(1.0 * borrows))
    return estimator.means_of_rows(u, k)


def _with_features(averaged: Averaged, features: Any, design: SamplingDesign, block: Block) -> Any:
    values = averaged(block.rows.frame, "target")[0].toarray()
    return design.sums(block.amounts, values, features(block.predictions))


def _from_classes(estimator: Estimator, u: Lookup) -> _Piece:
    shares, means = class_shares(estimator)
    table, usual = u(estimator.support).dense(), usual_values(u.table)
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
    return Means(values, errors.noise, 0 * errors.noise, scores, design.df, by_target=errors.noise)


def _in_the_target(estimator: Estimator, averaged: Averaged) -> Moments:
    """Return the moments of the condition, and of the terms times it."""
    target = estimator.problem.target
    sums = target.blocks.total(partial(_sums, averaged, estimator.level, target.sampling))
    return target.sampling.moments(sums)


def _sums(
    averaged: Averaged, level: dict[Hashable, Any], design: SamplingDesign, block: Block
) -> Any:
    """Sum a block in parts, since the columns of a factor for all its rows may not fit."""
    values, inside = averaged(block.rows.frame, "target")
    inside = inside & matches(level, block.rows.frame) if level else inside

    def of_rows(part: slice) -> Any:
        columns = inside[part, None] * np.c_[inside[part], values[part].toarray()]
        return design.sums(block.amounts[part], columns)

    parts = chunks(len(inside), 1 + values.shape[1], "Averaging the terms")
    return reduce(added, map(of_rows, parts))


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
        return cls(values.toarray() + offsets, inside)

    def __call__(self, theta: Array) -> Array:
        return np.asarray(self.inside[:, None] * (self.values - theta))

    def jacobian(self, theta: Array, weights: Array) -> Array:
        return np.asarray(-(weights @ self.inside) * np.eye(len(theta)))


def _solved(estimator: Estimator, terms: Terms) -> Means:
    """Solve E{where * (term - theta)} = 0 for theta, in the target.

    The search for a root has a relative tolerance, which a root of zero, such as the share of an
    empty cell, would never meet. So each term gets a positive offset, which is then taken off.
    """
    assert terms.in_source
    values, inside = terms.in_source
    largest = abs(values).max(axis=0).toarray().ravel()
    offsets = np.where(largest > 0, 2 * largest, 1)
    bind, start = partial(_Deviations.of, terms.averaged, offsets), values[inside].mean(axis=0)
    are_shares = all(term.is_share for term in terms.averaged.terms)
    equation = Estimating(bind, start + offsets, terms.averaged.names, are_shares=are_shares)
    means = estimator.solve(equation)[0]
    return replace(means, values=means.values - offsets)


def _sizes(estimator: Estimator, terms: Terms) -> tuple[float, float]:
    """Return the effective sample sizes under the condition: the target's, and the labelled.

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
        share, labelled = _effective_size(source.amounts, ratio, inside)
        for pilot in estimator.further_samples:
            inside = Averaged((), where)(pilot.rows.frame, pilot.role)[1]
            require(inside.any(), pilot.role)
            share, labelled = _effective_size(pilot.amounts, 1.0, inside)
        require(share > 0, "weighted source")
    if where and not set(where.columns) & set(source.outcome_columns):
        share = _in_the_target(estimator, Averaged((), where)).mean[0]
        require(share > 0, "target")
        if estimator.level:
            share /= _in_the_target(estimator, Averaged((), None)).mean[0]
    return share * estimator.binomial_size, labelled


def _domain(estimator: Estimator, terms: Terms) -> tuple[float, float, tuple[Doubt, ...]]:
    """Treat the rows that meet the condition as `by` treats a group.

    Return their degrees of freedom in the target and in the labelled sample, and any doubts.
    """
    source, target, where = estimator.problem.source, estimator.problem.target, terms.averaged.where
    condition, designs = Averaged((), where), {}
    if target.sampling.clustered and (where or estimator.level):
        # A row of the target is in the domain if it meets the condition with some outcome.
        outcomes = None
        if where and set(where.columns) & set(source.outcome_columns):
            outcomes = Trials.of(source).outcomes
        inside = partial(_may_meet, condition, estimator.level, outcomes)
        designs["target"] = target_domain(target, inside) or target.sampling
    labelled: Any = next(iter(estimator.further_samples), source)
    if labelled.sampling.clustered and where and terms.routes[0] != "own":
        amounts = labelled.amounts[condition(labelled.rows.frame, labelled.role)[1]]
        designs[labelled.role] = SamplingDesign.of(labelled.sampling.units, amounts)

    doubts = []
    for role, design in designs.items() if where else ():
        if design.clusters == 1:
            raise _NoRows(
                f"All the rows of the {role} that meet where={where and where.name!r} are in one "
                "cluster; at least two are needed. Widen the condition."
            )
        whole = target.sampling if role == "target" else labelled.sampling
        if design.clusters < whole.clusters:
            doubts += few_draws(design, f"part of the {role} that meets the condition")
    dfs = {role: design.df for role, design in designs.items()}
    return dfs.get("target", np.inf), dfs.get(labelled.role, np.inf), tuple(doubts)


def _may_meet(
    condition: Averaged,
    level: dict[Hashable, Any],
    outcomes: pd.DataFrame | None,
    frame: pd.DataFrame,
) -> Array:
    """Mark the rows that are in the level, and meet the condition with any of the outcomes."""
    if outcomes is None:
        inside = condition(frame, "target")[1]
    else:
        trials = (Trials(outcomes.iloc[[j]], np.ones((1, 1))) for j in range(len(outcomes)))
        inside = np.any([condition(each.crossed(frame), "target")[1] for each in trials], axis=0)
    return np.asarray(inside & matches(level, frame) if level else inside)


def _effective_size(amounts: Amounts, ratio: Any, inside: Array) -> tuple[float, float]:
    """Return some rows' share of the mass under a ratio, and Kish's effective size of them."""
    masses = amounts.mass * ratio
    squares = max((amounts.square * ratio**2) @ inside, 1e-300)
    return masses @ inside / masses.sum(), (masses @ inside) ** 2 / squares


def _as_shares(
    estimator: Estimator, terms: Terms, means: Means, in_target: float, labelled: float
) -> _Piece:
    """Keep the shares in [0, 1], let a factor's sum to one, and give each a score interval.

    A share counts as a binomial one of as many rows as its variance implies. A few labelled
    events may all be predicted well by luck, so that variance allows for one more. A share near
    zero or one has no variance to go by, and counts as a plain one from both samples.
    """
    averaged = terms.averaged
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
    function = VarianceFunction(np.maximum(implied, plain))
    if terms.routes[0] == "own":  # all of its variance is the target's, and moves with the share
        function = VarianceFunction(np.where(implied > 0, implied, plain))
    else:
        slope = _slopes(estimator, terms, means) * estimator.binomial_size / max(in_target, 1e-300)
        function = replace(function, slope=slope)
    summed = replace(means.times(summing), values=shares, resolution=1 / estimator.problem.sizes[1])
    return _Piece(summed, for_shares(function, means, shares))


def _slopes(estimator: Estimator, terms: Terms, means: Means) -> Array:
    """Return the slope of each share's variance function, as it would be with no condition.

    An event is harder to count, the less the covariates show it. That is known for the events which
    the outcome alone decides, and the others get zero.
    """
    assert terms.in_source
    source, (values, inside) = estimator.problem.source, terms.in_source
    decided = [set(term.columns) <= set(source.outcome_columns) for term in terms.averaged.terms]
    decided_columns = np.repeat(decided, [term.size for term in terms.averaged.terms])
    if not any(decided):
        return np.zeros(len(decided_columns))
    u = terms.u
    if terms.averaged.where or u is None:
        outcomes, first = np.unique(source.outcome.values[inside], return_index=True)
        u = Lookup(outcomes, values[np.flatnonzero(inside)[first]].toarray(), are_shares=True)
    return np.asarray(estimator.variance_function(u, means).slope * decided_columns)


def _never_varies(terms: Terms) -> tuple[Doubt, ...]:
    """Doubt a comparison that always comes out alike, as a misspelt class makes it."""
    assert terms.in_source and terms.u
    values, inside = terms.in_source
    seen = sparse.csr_array(terms.u.table) if terms.routes[0] == "outcome" else values[inside]
    alone = [term.names[0] for term in terms.averaged.terms if term.size == 1]
    return tuple(
        Doubt(
            "constant term",
            f"{name} is {bool(share)} in every row of the source that counts, so the source "
            "cannot show how often it is otherwise.",
            "Check its values and their types.",
        )
        for name, share in zip(terms.averaged.names, seen.sum(axis=0) / seen.shape[0], strict=True)
        if name in alone and share in (0, 1)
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


# Intervals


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
