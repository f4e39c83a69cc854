"""The target's means of formula terms, each by the route that `routes.py` gave it."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.augmentation import EvaluationPoints, with_outcomes
from .._core.domain import target_domain, with_domain_df
from .._core.equations import EstimatingFunction
from .._core.estimator import Estimator, Weighting
from .._core.means import Means, Observable, VarianceFunction
from .._core.target import Block
from .._errors import Doubt, LabelShiftError
from .._formula.averaged import Averaged, Code
from .._progress import chunks
from .._samples.blocks import added
from .._samples.sample import matches
from .._samples.tally import MIN_ROWS, few_draws
from .._sampling.design import Amounts, SamplingDesign
from .._sampling.influence import RowValues
from .._sampling.scores import Replicates
from .._types import Array
from .distribution import target_cdf
from .inference import Inference, Interval, LinearInterval, for_numbers, for_shares
from .joining import join_means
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
    replicates: Replicates | None = None


def target_means(estimator: Estimator, terms: Terms) -> tuple[Inference, Means]:
    """Estimate each term as if it stood alone. If no row meets `where`, all are NaN."""
    averaged, size = terms.averaged, len(terms.averaged.names)
    try:
        pieces = [(rows, _estimated(estimator, part)) for part, rows in terms.parts]
        means = pieces[0][1].means if len(pieces) == 1 else _joined(estimator, terms, pieces)
    except _NoRows as error:
        means = replace(_of_nothing(estimator, terms), values=np.full(size, np.nan))
        pieces = [(np.arange(size), _Piece(means, None, (Doubt("no estimate", str(error)),)))]
    by_piece = [
        (rows, Inference("", [], p.means.values, p.means.covariance, interval=p.interval))
        for rows, p in pieces
    ]
    inference = Inference(
        title=f"Means where {averaged.where.name}" if averaged.where else "Means",
        names=averaged.names,
        values=means.values,
        covariance=means.covariance,
        source_values=_in_the_source(estimator, terms),
        interval=_Gathered(tuple(by_piece), size) if any(p.interval for _, p in pieces) else None,
        doubts=(*terms.doubts, *(doubt for _, piece in pieces for doubt in piece.doubts)),
        df=means.df,
        replicates=Replicates.placed([(rows, piece.replicates) for rows, piece in pieces], size),
    )
    return inference, means


def _estimated(estimator: Estimator, terms: Terms) -> _Piece:
    """Estimate some terms that all take one route, and are all shares or all numbers."""
    route, are_shares = terms.routes[0], terms.averaged.terms[0].is_share
    if route in ("class", "step"):
        assert terms.u
        return _from_shares_or_cdf(estimator, terms.u, route)
    estimator = estimator.for_indicators if are_shares else estimator
    in_target, labelled = _sizes(estimator, terms)
    target_df, labelled_df, doubts = _domain(estimator, terms)
    if route == "observed":
        means = _observed_means(estimator, terms.averaged)
    elif route == "outcome":
        assert terms.u
        means = estimator.means(terms.u)
    else:
        means = _solved(estimator, terms)
    means = with_domain_df(means, target_df, labelled_df)
    replicates = means.in_target.replicates if route == "observed" and means.in_target else None
    if are_shares:
        piece = _as_shares(estimator, terms, means, in_target, labelled)
        doubts += () if route == "observed" else _never_varies(terms)
        return replace(piece, doubts=doubts, replicates=replicates)
    rows = in_target if route == "observed" else labelled
    few = Doubt(
        "few rows",
        f"The rows that meet the condition have an effective sample size of only "
        f"{round(min(rows, 1e9)):,}. So few "
        "say little about their spread, and the intervals may be far too narrow.",
        "Widen the condition.",
    )
    doubted = terms.averaged.where and rows < MIN_ROWS["target"]
    return _Piece(means, for_numbers(means), (*doubts, few) if doubted else doubts, replicates)


def _joined(estimator: Estimator, terms: Terms, pieces: list[tuple[Array, _Piece]]) -> Means:
    """Estimate all the terms once more by a single route, for the covariance between the pieces."""
    uses_source = np.repeat(np.array(terms.routes) != "observed", terms.sizes)
    if not uses_source.any():
        joint = _observed_means(estimator, terms.averaged)
    elif terms.of_outcome:
        assert terms.u
        joint = estimator.means(terms.u)
    elif "equation" in terms.routes or estimator.level or estimator is not estimator.weighting:
        joint = _solved(estimator, terms)
    else:
        joint = _means_with_observed(estimator.weighting, terms, uses_source)
    by_piece = [(rows, piece.means) for rows, piece in pieces]
    return join_means(estimator, by_piece, joint, uses_source)


def _means_with_observed(estimator: Weighting, terms: Terms, uses_source: Array) -> Means:
    """Estimate the terms in the outcome as u, and the others as the observable part k."""
    assert terms.u and terms.in_source
    target, features = estimator.problem.target, estimator.features
    design, pairs = target.sampling, zip(terms.averaged.terms, terms.routes, strict=True)
    observed = Averaged(tuple(term for term, route in pairs if route == "observed"), None)

    def sums(block: Block) -> Any:
        values = observed(block.rows.frame, "target")[0].toarray()
        return design.sums(block.amounts, values, features(block.predictions))

    in_source = RowValues(terms.in_source[0][:, ~uses_source].toarray())
    k = Observable(in_source, design.moments(target.blocks.total(sums)))
    k = k.times(np.eye(len(uses_source))[~uses_source])
    u = terms.u(estimator.problem.outcome.values).times(np.diag(1.0 * uses_source))
    return estimator.means_of_rows(u, k)


def _from_shares_or_cdf(estimator: Estimator, u: Lookup, route: str) -> _Piece:
    """Estimate terms that are  offset + slope * one class's share,  or the same of the CDF.

    They get the intervals that those have.
    """
    if route == "class":
        known, means = class_shares(estimator)
        offsets = usual_values(u.table)
        rises = u(estimator.support).dense() - offsets
        at, slopes = np.abs(rises).argmax(axis=0), rises.sum(axis=0)
    else:
        points = u.outcomes[np.abs(np.diff(u.table, axis=0)).argmax(axis=0)]
        known, means = target_cdf(estimator, points, list(points))
        at, offsets, slopes = np.arange(len(points)), u.table[-1], u.table[0] - u.table[-1]
    means = means.times(np.eye(len(known.values))[:, at] * slopes)
    means = replace(means, values=offsets + slopes * known.values[at])
    return _Piece(means, LinearInterval(known.limits_at, at, offsets, slopes), known.doubts)


def _observed_means(estimator: Estimator, averaged: Averaged) -> Means:
    """Return the target's own means, as ratios of totals, with their linearised covariance."""
    design = estimator.problem.target.sampling
    ratios = design.ratios(target_sums(estimator, averaged, design))
    scores, covariance = design.shared(ratios), ratios.sampling_variance
    return Means(
        values=ratios.mean,
        sampling_variance=covariance,
        squared_bias=0 * covariance,
        scores=lambda: scores,
        df=design.df,
        target_variance=covariance,
        in_target=ratios,
        residuals=lambda: 0 * covariance,
    )


def _share_of_target(estimator: Estimator, where: Code | None) -> float:
    design = estimator.problem.target.sampling
    return float(design.moments(target_sums(estimator, Averaged((), where), design)).mean[0])


def target_sums(estimator: Estimator, averaged: Averaged, design: SamplingDesign) -> Any:
    """Return the design's `sums` of the condition's indicator, and of the terms times that."""
    level = estimator.level

    def sums(block: Block) -> Any:
        values, inside = averaged(block.rows.frame, "target")
        if level:
            inside = inside & matches(level, block.rows.frame)

        def of_chunk(chunk: slice) -> Any:
            columns = inside[chunk, None] * np.c_[inside[chunk], values[chunk].toarray()]
            return design.sums(block.amounts[chunk], columns)

        # The columns of a factor for all the block's rows may not fit in memory.
        parts = chunks(len(inside), 1 + values.shape[1], "Averaging the terms")
        return reduce(added, map(of_chunk, parts))

    return estimator.problem.target.blocks.total(sums)


@dataclass(frozen=True)
class _Deviations:
    """The estimating function of conditional means on some rows:  inside * (values - theta)."""

    values: Array  # (n, m)
    inside: Array  # (n,): marks the rows that meet the condition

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

    def derivatives(self, theta: Array, directions: Array) -> Array:
        return np.asarray(-directions * self.inside[:, None])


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
    equation = EstimatingFunction(
        bind, start + offsets, terms.averaged.names, are_shares=are_shares
    )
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

    if terms.routes[0] != "observed":
        assert terms.in_source
        inside, ratio = terms.in_source[1], estimator.weighting.row_ratio
        if not inside.any():
            source.require_every_class("A condition that no row of the source meets")
        require(inside.any(), "source")
        share, labelled = _effective_size(source.amounts, ratio, inside)
        for pilot in estimator.pilots:
            inside = Averaged((), where)(pilot.rows.frame, pilot.role)[1]
            require(inside.any(), pilot.role)
            share, labelled = _effective_size(pilot.amounts, 1.0, inside)
        require(share > 0, "weighted source")
    if where and not set(where.columns) & set(source.outcome_columns):
        share = _share_of_target(estimator, where)
        require(share > 0, "target")
        if estimator.level:
            share /= _share_of_target(estimator, None)
    return share * estimator.binomial_size, labelled


def _domain(estimator: Estimator, terms: Terms) -> tuple[float, float, tuple[Doubt, ...]]:
    """Treat the rows that meet the condition as `by` treats a group.

    Return their degrees of freedom in the target and in the labelled sample, and any doubts.
    """
    source, target, where = estimator.problem.source, estimator.problem.target, terms.averaged.where
    condition, designs = Averaged((), where), {}
    if where or estimator.level:
        level, outcomes = estimator.level, None
        if where and set(where.columns) & set(source.outcome_columns):
            outcomes = EvaluationPoints.of(source).outcomes

        def inside(frame: pd.DataFrame) -> Array:
            """A row of the target is in the domain if it meets the condition with some outcome."""
            if outcomes is None:
                meets = condition(frame, "target")[1]
            else:
                lent = (with_outcomes(frame, outcomes.iloc[[j]]) for j in range(len(outcomes)))
                meets = np.any([condition(rows, "target")[1] for rows in lent], axis=0)
            return np.asarray(meets & matches(level, frame) if level else meets)

        designs["target"] = target_domain(target, inside)
    labelled: Any = next(iter(estimator.pilots), source)
    if where and terms.routes[0] != "observed":
        amounts = labelled.amounts[condition(labelled.rows.frame, labelled.role)[1]]
        designs[labelled.role] = labelled.sampling.domain(amounts)

    doubts = []
    for role, design in designs.items() if where else ():
        if design.one_draw:
            raise _NoRows(
                f"All the rows of the {role} that meet where={where and where.name!r} are in one "
                "cluster; at least two are needed. Widen the condition."
            )
        whole = target.sampling if role == "target" else labelled.sampling
        if design.independent_draws < whole.independent_draws:
            doubts += few_draws(design, f"part of the {role} that meets the condition")
    dfs = {role: design.df for role, design in designs.items()}
    return dfs.get("target", np.inf), dfs.get(labelled.role, np.inf), tuple(doubts)


def _effective_size(amounts: Amounts, ratio: Any, inside: Array) -> tuple[float, float]:
    """Return some rows' share of the importance weights, and their effective sample size."""
    weights = amounts.weight * ratio
    squares = max((amounts.squared_weight * ratio**2) @ inside, 1e-300)
    return weights @ inside / weights.sum(), (weights @ inside) ** 2 / squares


def _as_shares(
    estimator: Estimator, terms: Terms, means: Means, in_target: float, labelled: float
) -> _Piece:
    """Keep the shares in [0, 1], let a factor's sum to one, and give each a score interval.

    A share counts as a binomial one of as many rows as its variance implies. A few labelled
    events may all be predicted well by luck, so that variance allows for one more. A share near
    zero or one has no variance to go by, and counts as a binomial one from both samples.
    """
    averaged = terms.averaged
    shares, normalising = np.clip(means.values, 0, 1).round(14), np.eye(len(means.values))
    ends = np.cumsum([term.size for term in averaged.terms])
    for term, end in zip(averaged.terms, ends, strict=True):
        if term.sums_to_one:
            columns = slice(end - term.size, end)
            shares[columns] /= shares[columns].sum()
            normalising[columns, columns] -= shares[columns]

    binomial, variances = shares * (1 - shares), np.maximum(np.diag(means.covariance), 0)
    if np.isfinite(labelled):
        events = np.minimum(shares, 1 - shares) * labelled
        variances = variances + np.maximum(binomial / labelled - variances, 0) / (events + 1)
    both_samples = 1 / max(1 / in_target + 1 / labelled, 1e-300)
    implied = np.where(binomial > 1e-9, binomial / np.maximum(variances, 1e-300), 0)
    function = VarianceFunction(np.maximum(implied, both_samples))
    if (
        terms.routes[0] == "observed"
    ):  # all of its variance is the target's, and moves with the share
        function = VarianceFunction(np.where(implied > 0, implied, both_samples))
    else:
        slope = _slopes(estimator, terms, means) * estimator.binomial_size / max(in_target, 1e-300)
        function = replace(function, slope=slope)
    normalised = replace(
        means.times(normalising), values=shares, resolution=1 / estimator.problem.sizes[1]
    )
    return _Piece(normalised, for_shares(function, means, shares))


def _slopes(estimator: Estimator, terms: Terms, means: Means) -> Array:
    """Return the slope of each share's variance function, as it would be with no condition.

    An event is harder to count, the less the covariates show it. That is known for the events which
    the outcome alone decides, and the others get zero.
    """
    assert terms.in_source
    source, (values, inside) = estimator.problem.source, terms.in_source
    decided = [set(term.columns) <= set(source.outcome_columns) for term in terms.averaged.terms]
    decided_columns = np.repeat(decided, terms.sizes)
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
    weights = source.weights * inside
    if estimator.level:
        weights = weights * matches(estimator.level, source.rows.frame)
    return np.asarray(weights @ values / weights.sum()) if weights.any() else None


def _of_nothing(estimator: Estimator, terms: Terms) -> Means:
    """Return means of zero, whose scores have the lines that another group's would have."""
    zeros = np.zeros((1, len(terms.averaged.names)))
    if terms.u is None:
        return Means.unbiased(zeros[0], zeros.T @ zeros)
    return estimator.means(Lookup(terms.u.outcomes, terms.u.outcomes[:, None])).times(zeros)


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
