"""Prediction-powered inference: the pilot's mean, corrected by predictions in the whole target.

    estimate = mean_pilot u + slope (mean_target f - mean_pilot f)

Here f(x) is the fit's prediction of u. The estimate is valid for any f, and a good one makes
it precise. The slope is tuned, as in Angelopoulos, Duchi and Zrnic's PPI++.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._fitted.features import Features
from .._fitted.target import Block, Predictor
from .._inputs.outcome import FEW_VALUES
from .._inputs.pilot import PilotSample
from .._models.base import Predictions
from .._models.patterns import row_keys
from .._sampling.design import Moments, joint_df
from .._sampling.sums import correlations
from .._solvers.means import Estimator, Means, OfOutcome, Scores, Weighting, cell_weights
from .._solvers.problem import Problem
from .._types import Array

SLOPE_SPREAD = 0.5  # the slope is shrunk towards one, under a prior of this standard deviation
LEAST_RATIO = 0.1  # an outcome that the fit rules out must still be predicted
MATCHED = 0.9  # if the target has this share of the pilot's rows, the pilot is part of it
SOURCE_POINTS = 200
ROUNDING = 1e-14  # the variance that weighted sums can give a constant, against its square


@dataclass(frozen=True)
class Powered(Estimator):
    problem: Problem
    sample: PilotSample
    predictions: Predictions  # of the pilot's rows
    chances: Features  # of each cell, corrected for the shift
    in_target: Moments  # of those
    apart: bool  # the pilot's rows are not among the target's

    @classmethod
    def of(cls, fit: Weighting, sample: PilotSample) -> "Powered":
        problem, corrected = fit.problem, fit.corrected_chances()
        ratio = np.maximum(corrected.denominator, LEAST_RATIO)
        chances = replace(cell_weights(ratio, ratio), tilt=corrected.tilt)
        unlabelled = sample.rows.frame.drop(columns=problem.source.sample.outcome_columns)
        predictions = Predictor.of(problem.source).predict(replace(sample.rows, frame=unlabelled))
        keys, pattern = np.unique(row_keys(sample.rows.matrix), return_inverse=True)
        own = np.bincount(pattern, sample.masses.rows)
        found = problem.target.blocks.total(partial(_found, keys))
        apart = np.minimum(own, found).sum() < MATCHED * own.sum()
        return cls(
            problem, sample, predictions, chances, problem.target.moments(chances), bool(apart)
        )

    def labels_only(self) -> "Powered":
        """Return the estimator with predictions that say nothing: the pilot's own means."""
        nothing = np.zeros((len(self.problem.cells),) * 2)
        return replace(
            self, chances=self.chances.times(nothing), in_target=self.in_target.times(nothing)
        )

    @cached_property
    def support(self) -> Array:
        """The pilot's outcomes, and enough of the source's to fill the gaps between them."""
        known = self.problem.outcome.support
        spaced = np.linspace(0, len(known) - 1, max(SOURCE_POINTS, FEW_VALUES)).round().astype(int)
        return np.union1d(self.sample.y, known[spaced])

    def predicted(self, u: OfOutcome) -> tuple[Array, Moments]:
        """Return f: the predictions of u at the pilot's rows, and their moments in the target."""
        at_cells = u(self.problem.outcome.nearest(self.problem.cells.points)).dense()
        return self.chances.times(at_cells)(self.predictions), self.in_target.times(at_cells)

    def means(self, u: OfOutcome) -> Means:
        means = self.corrected(u(self.sample.y).dense(), *self.predicted(u))
        return (
            self._for_shares(means, u(self.sample.y).dense())
            if u(self.support).groups is not None
            else means
        )

    def corrected(
        self, u: Array, predicted: Array, in_target: Moments, parameters: int = 1
    ) -> Means:
        """Estimate each column's mean, given its predictions in the pilot and the target."""
        design, size = self.sample.sampling, u.shape[1]
        both = design.moments(design.sums(self.sample.masses, u, predicted))
        n = design.effective_size
        varies = np.diag(both.covariance) > ROUNDING * both.mean**2
        spread = both.covariance * np.outer(varies, varies)
        variance_u, variance_f = np.split(np.diag(spread), 2)
        covariance = np.diag(spread, size)

        # The regression slope of u on f, and the variance of that slope.
        explained = covariance**2 / np.maximum(variance_f, 1e-300)
        doubt = np.maximum(variance_u - explained, 1e-12 * variance_u) / max(n - 2, 1)
        information = np.maximum(variance_f + doubt / SLOPE_SPREAD**2, 1e-300)
        slope = (covariance + doubt / SLOPE_SPREAD**2) / information
        slope_variance = doubt / information
        if self.apart:  # the target's mean of f is then the noisier, the smaller the target
            own, other = np.maximum([np.diag(both.noise)[size:], np.diag(in_target.noise)], 0)
            share = own / np.maximum(own + other, 1e-300)
            slope, slope_variance = slope * share, slope_variance * share**2

        residual = both.times(np.r_[np.eye(size), -np.diag(slope)])
        target = in_target.times(np.diag(slope))
        gap = in_target.mean - both.mean[size:]
        fitted = 1 - slope_variance / SLOPE_SPREAD**2  # the degree of freedom that the slope took
        scale = np.sqrt((n - 1) / np.maximum(n - parameters - np.clip(fitted, 0, 1), 1))
        moved = np.sqrt(slope_variance) * gap  # by the slope's own error
        alike = correlations(residual.covariance) * correlations(spread[size:, size:])
        from_pilot = residual.noise * np.outer(scale, scale) + alike * np.outer(moved, moved)
        designs = design, self.problem.target.sampling
        clusters = [
            (d.labels, m.scores)
            for d, m in zip(designs, (residual, target), strict=True)
            if d.clustered
        ]
        return Means(
            values=residual.mean + target.mean,
            sampling=from_pilot + target.noise + self._shared(residual, target),
            bias=np.zeros((size, size)),
            scores=partial(Scores, np.zeros((0, size)), tuple(clusters)),
            df=joint_df(
                (np.diag(from_pilot), min(design.df, max(n - parameters - 1, 1))),
                (np.diag(target.noise), designs[1].df),
            ),
            by_labels=np.diag(from_pilot),
        )

    def _shared(self, residual: Moments, target: Moments) -> Array | float:
        """Return the covariance through clusters that the pilot and the target both have."""
        in_pilot, in_target = self.sample.sampling.shared_with(self.problem.target.sampling)
        if not (self.apart and len(in_pilot)):  # within the target, residuals are free of f
            return 0.0
        products = residual.scores[in_pilot].T @ target.scores[in_target]
        return np.asarray(products + products.T)

    def _for_shares(self, means: Means, indicators: Array) -> Means:
        """Give each share the number of rows that it is worth, for a score interval.

        A few events may all be predicted well by luck, or all fall in rows of little weight.
        So the variance allows for one more event, which neither the predictor nor the design
        foresaw.
        """
        design = self.sample.sampling
        alone = design.moments(design.sums(self.sample.masses, indicators))
        events = np.minimum(alone.mean, 1 - alone.mean) * design.effective_size
        binomial, seen = alone.mean * (1 - alone.mean), events > 1e-9
        own = np.diag(means.sampling)
        unaided = np.maximum(np.diag(alone.noise), binomial / design.effective_size)
        added = np.maximum(unaided - own, 0) / (events + 1)
        size = np.where(seen, binomial / np.maximum(own + added, 1e-300), design.effective_size)
        unforeseen = correlations(alone.covariance) * np.sqrt(np.outer(added, added))
        return replace(means, sampling=means.sampling + unforeseen, binomial_size=size)


def _found(keys: Array, block: Block) -> Array:
    """Count a block's rows that have each of some sorted keys."""
    own = row_keys(block.rows.matrix)
    nearest = np.minimum(np.searchsorted(keys, own), len(keys) - 1)
    return np.bincount(nearest, block.masses.rows * (keys[nearest] == own), len(keys))
