"""Prediction-powered inference: the pilot's mean, corrected by predictions in the whole target.

    estimate = mean_pilot u + slope (mean_target f - mean_pilot f)

Here f(x) is the fit's prediction of u. The estimate is valid for any f, and a good one makes
it precise. The slope is tuned, as in Angelopoulos, Duchi and Zrnic's PPI++.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from .._checks.chisquare import ChiSquareTest, chi_square
from .._checks.samples import Copies, unmatched_clusters
from .._checks.verdicts import row_of_test, verdict_of
from .._core.equations import Estimating, guarded_root, trials_for
from .._core.estimator import Estimator, Findings, Weighting, Wording
from .._core.features import Features, cell_weights
from .._core.means import Means, OfOutcome, Scores, main_functions
from .._core.projection import Tried, finite
from .._core.roots import Equation
from .._core.solution import Solution
from .._core.target import Block, PredictedTarget, Predictor, Problem
from .._errors import Doubt, LabelShiftError, count, shown
from .._estimands.planning import costs_of_labels
from .._formula.encoding import Rows
from .._formula.outcome import FEW_VALUES
from .._models.base import Predictions
from .._models.training import row_keys
from .._samples.tally import respelt_clusters
from .._samples.target import Pilot
from .._sampling.design import Moments, SamplingDesign, joint_df
from .._sampling.sums import correlations, standard_errors
from .._types import Array

SLOPE_SPREAD = 0.5  # the slope is shrunk towards one, under a prior of this standard deviation
LEAST_RATIO = 0.1  # an outcome that the fit rules out must still be predicted
MATCHED = 0.9  # if the target has this share of the pilot's rows, the pilot is part of it
SOURCE_POINTS = 200
ROUNDING = 1e-14  # the variance that weighted sums can give a constant, against its square

JOINED = "The curve joins the pilot to the source, which counts less as drift grows."


@dataclass(frozen=True)
class Powered(Estimator):
    problem: Problem
    weighting: Solution  # the estimate under label shift alone
    copies: Copies
    sample: Pilot
    predictions: Predictions  # of the pilot's rows
    chances: Features  # of each cell, corrected for the shift
    in_target: Moments  # of those
    apart: bool  # the pilot's rows are not among the target's
    inside: bool  # they surely are, and do not merely have covariates that many rows have

    @classmethod
    def of(cls, plain: Solution, predictor: Weighting, sample: Pilot, copies: Copies) -> "Powered":
        problem, corrected = plain.problem, predictor.corrected_chances()
        _require_one_population(sample, problem.target.sampling)
        ratio = np.maximum(corrected.denominator, LEAST_RATIO)
        chances = replace(cell_weights(ratio, ratio), tilt=corrected.tilt)
        unlabelled = sample.rows.frame.drop(columns=problem.source.outcome_columns)
        predictions = Predictor.of(problem.source).predict(replace(sample.rows, frame=unlabelled))
        keys, pattern = np.unique(row_keys(sample.rows.matrix), return_inverse=True)
        own = np.bincount(pattern, sample.amounts.rows)
        found = problem.target.blocks.total(partial(_found, keys))
        apart = np.minimum(own, found).sum() < MATCHED * own.sum()
        inside = bool(not apart and found.sum() < 2 * own.sum())
        in_target = problem.target.moments(chances)
        problem = _with_every_class(problem)
        return cls(
            problem, plain, copies, sample, predictions, chances, in_target, bool(apart), inside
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
        both, in_target = (
            design.moments_of(self.sample.amounts, u, predicted).corrected,
            in_target.corrected,
        )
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
        sampling = (
            from_pilot + target.noise + self.beside_the_pilot(designs[1]) * residual.covariance
        )
        if self.apart:  # within the target, residuals are free of f
            sampling += design.covariance_with(designs[1], residual.scores, target.scores)
        return Means(
            values=residual.mean + target.mean,
            sampling=sampling,
            bias=np.zeros((size, size)),
            scores=partial(Scores, np.zeros((0, size)), tuple(clusters)),
            df=joint_df(
                (np.diag(from_pilot), min(design.df, max(n - parameters - 1, 1))),
                (np.diag(target.noise), designs[1].df),
            ),
            by_labels=np.diag(from_pilot),
        )

    def beside_the_pilot(self, target: SamplingDesign) -> float:
        """Return 1 / N if the pilot may be no part of a finite target, whose residuals differ."""
        elsewhere = not (self.inside or self.sample.sampling.fraction)
        return elsewhere * target.fraction / target.effective_size

    def predictor(self, tried: Tried) -> Callable[[Rows, Predictions, str], Array]:
        """Return the function that predicts an estimating function at some rows."""
        return partial(_predicted, tried, self.chances.times(tried.trials.of_cell))

    def solve(self, equation: Estimating) -> tuple[Means, list[Doubt]]:
        return self.solve_with_spread(equation)[0], []

    def solve_with_spread(self, estimating: Estimating) -> tuple[Means, Array]:
        """Find the root in the pilot, and correct it by one step. Return one row's variance too."""
        sample, source = self.sample, self.problem.source
        bind, size = estimating.bind, len(estimating.start)
        reported = np.eye(size) if estimating.reported is None else estimating.reported
        with np.errstate(all="ignore"):
            rows, masses = (
                bind(sample.rows.frame, "pilot"),
                sample.amounts.mass / sample.sampling.mass,
            )
            names = list(map(str, estimating.names))
            equation = Equation(rows, masses, names, np.zeros(size), np.zeros((size, size)))
            try:
                theta = guarded_root(equation, bind, sample.rows.frame, "pilot", estimating.start)
                bread = equation.inverse_jacobian(theta)
            except LabelShiftError as error:
                raise LabelShiftError(
                    f"In the pilot's {sample.sampling.rows:,} rows alone: {error}"
                ) from error
            at_source = finite(bind(source.rows.frame, "source")(theta), "source", theta)
            trials = trials_for(source, bind, theta, at_source)
            tried = Tried(trials, bind, theta, equation.steps(theta))

        # To first order theta is a mean, of -bread U, and the fit predicts that as it does any u.
        scale, predict = -(reported @ bread).T, self.predictor(tried)
        u, predicted = rows(theta) @ scale, predict(sample.rows, self.predictions, "pilot") @ scale
        means = self.corrected(
            u, predicted, predicted_in(self.problem.target, predict).times(scale), size
        )
        return replace(means, values=reported @ theta + means.values), masses @ u**2

    def label_costs(self, u: OfOutcome) -> tuple[Array, Array]:
        sample = self.sample
        # More rows of the same clusters add less, and a census of the target has no error to scale.
        if self.problem.target.sampling.clustered or sample.sampling.fraction:
            return costs_of_labels(
                u(sample.y).dense(), self.predicted(u)[0], sample.amounts.mass, self
            )
        means = self.means(u)
        by_labels = np.asarray(means.by_labels)
        rest = np.maximum(np.diag(means.covariance) - by_labels, 0)
        return by_labels * sample.sampling.rows, rest

    @property
    def rests_on(self) -> Collection[str]:
        return ()

    @property
    def further_samples(self) -> list[Pilot]:
        return [self.sample]

    def wording(self) -> Wording:
        notes = {
            "balance": ["The weights do not use the pilot."],
            "drift": [JOINED, "This fit, drawn at zero, rests on the pilot alone."],
        }
        return Wording(
            facts=self.weighting.wording().facts
            | {"Estimator": "prediction-powered, from the pilot"},
            qualifier=" with pilot",
            if_rejected="The estimates do not assume it: they use the pilot.",
            notes=notes,
        )

    def findings(self, means: Means) -> Findings:
        test, target = _against_label_shift(self.weighting, self), self.problem.target
        word = {"REJECTED": "CONTRADICTS", "in doubt": "casts doubt on"}.get(
            verdict_of(test), "agrees with"
        )
        line = f"Pilot: it {word} the estimate under label shift alone, {test.figures}."
        doubts = [
            *unmatched_clusters(target, self.sample, "pilot's clusters"),
            *respelt_clusters(target.sampling, self.sample.sampling, "pilot", "target"),
            *self.sample.doubts,
            *(_unweighted(self) or _unlike_the_target(self)),
            *_trained_on(self, self.copies),
            *_nearly_constant(self),
        ]
        rows, notes = [row_of_test("Label shift against the pilot", test)], []
        if verdict_of(test) == "REJECTED":
            notes = ["The pilot contradicts the estimate that label shift alone would give."]
        return Findings([line], {"pilot_pvalue": test.pvalue}, doubts, rows, notes)

    def rivals(self) -> dict[str, Estimator]:
        return {"pilot's labels only": self.labels_only(), "with pilot": self}

    def _for_shares(self, means: Means, indicators: Array) -> Means:
        """Give each share its effective sample size, for a score interval.

        A few events may all be predicted well by luck, or all fall in rows of little weight.
        So the variance allows for one more event, which neither the predictor nor the design
        foresaw.
        """
        design = self.sample.sampling
        alone = design.moments(design.sums(self.sample.amounts, indicators))
        events = np.minimum(alone.mean, 1 - alone.mean) * design.effective_size
        binomial, seen = alone.mean * (1 - alone.mean), events > 1e-9
        own = np.diag(means.sampling)
        labels = design.effective_size / design.unsampled
        unaided = np.maximum(np.diag(alone.corrected.noise), binomial / labels)
        added = np.maximum(unaided - own, 0) / (events + 1)
        size = np.where(seen, binomial / np.maximum(own + added, 1e-300), labels)
        unforeseen = correlations(alone.covariance) * np.sqrt(np.outer(added, added))
        return replace(means, sampling=means.sampling + unforeseen, binomial_size=size)


def _require_one_population(sample: Pilot, target: SamplingDesign) -> None:
    """A fraction of clusters says little of the rows, and one of rows may have been rounded."""
    pilot, units, tally = sample.sampling, sample.sampling.units, sample.tally
    if not pilot.fraction or (pilot.clustered and pilot.fraction < 1):
        return
    drawn = units.drawn if units.drawn.any() else tally.kept + tally.dropped + tally.weightless
    size = np.sum(drawn / units.fraction[units.stratum])
    if size < 0.9 * target.rows:
        raise LabelShiftError(
            f"The pilot's fpc makes its population {count(round(size))}, but the target alone has "
            f"{target.rows:,}. Both must be samples of one population: give the pilot that size as "
            "its fpc, or none."
        )


def _with_every_class(problem: Problem) -> Problem:
    """Code the source's classes as the pilot's are. No cell predicts a new one."""
    source, new = problem.source, problem.source.new_classes
    if new is None:
        return problem
    cells = replace(source.cells, points=new.places.astype(float))
    source = replace(source, response=new.response, outcome=new.outcome, cells=cells)
    return replace(problem, source=source)


def _found(keys: Array, block: Block) -> Array:
    """Count a block's rows that have each of some sorted keys."""
    own = row_keys(block.rows.matrix)
    nearest = np.minimum(np.searchsorted(keys, own), len(keys) - 1)
    return np.bincount(nearest, block.amounts.rows * (keys[nearest] == own), len(keys))


# An estimating equation with a pilot: its root in the pilot, and one correcting step.


def _predicted(
    tried: Tried, chances: Any, rows: Rows, predictions: Predictions, role: str
) -> Array:
    """Return E*{rho U | x} / E*{rho | x}."""
    weights = chances(predictions)
    return np.concatenate(
        [
            np.einsum("ij,ijk->ik", weights[part], u)
            for part, u, _ in tried.over(rows, role, weights)
        ]
    )


def predicted_in(target: PredictedTarget, predict: Any) -> Moments:
    return target.sampling.moments(target.blocks.total(partial(_sums, predict, target.sampling)))


def _sums(predict: Any, sampling: SamplingDesign, block: Block) -> Any:
    return sampling.sums(block.amounts, predict(block.rows, block.predictions, "target"))


# The test of the label-shift estimate against the pilot, which sees what `check` cannot.


def _against_label_shift(solution: Solution, pilot: Powered) -> ChiSquareTest:
    """Both use the target's covariates, so adding their variances errs on the safe side."""
    outcome = pilot.problem.outcome
    assumed, observed = (e.means(main_functions(e.problem.outcome)) for e in (solution, pilot))
    if new := solution.problem.source.new_classes:
        assumed = assumed.times(np.eye(len(outcome.levels))[new.places])
    noise = observed.covariance
    if outcome.categorical:  # a class that the pilot happens to lack is not known to be absent
        shares = np.clip((assumed.values + observed.values) / 2, 0, 1)
        size = np.median(np.asarray(observed.binomial_size))
        noise = (np.diag(shares) - np.outer(shares, shares)) / size
    hypothesis = "the label-shift estimate and the pilot's have the same value"
    difference, covariance = assumed.values - observed.values, assumed.covariance + noise
    kept = slice(1, None) if outcome.categorical else slice(None)  # the shares sum to one
    df = np.inf if outcome.categorical else observed.df
    return chi_square(hypothesis, difference[kept], covariance[kept, kept], df)


# A pilot needs no label shift, but it must be a fresh random sample. Does it look like one?


UNLIKE = 0.001  # the p-value under which the pilot is not taken for a sample of the target
FEW_ROWS = 5
TRAINED_ON = 0.05  # the share of the pilot that the source may have, beyond chance


def _unweighted(pilot: Powered) -> list[Doubt]:
    name, sample = pilot.problem.target.plan.weights, pilot.sample
    if name is None or sample.plan.weights is not None or name not in sample.rows.frame:
        return []
    if sample.rows.frame[name].nunique() < 2:
        return []
    return [
        Doubt(
            "unweighted pilot",
            f"The target is weighted by {shown(name)}, and the pilot has that column but was "
            "taken as unweighted.",
            "If its rows were drawn from the target's with equal probabilities, pass Sample(pilot, "
            f"weights={shown(name)}).",
        )
    ]


def _unlike_the_target(pilot: Powered) -> list[Doubt]:
    """Compare the two samples' mean predictions, on whose agreement the estimate rests."""
    problem, design = pilot.problem, pilot.sample.sampling
    predicted, target = pilot.predicted(main_functions(problem.outcome))
    own, rows = design.moments(design.sums(pilot.sample.amounts, predicted)), design.effective_size
    # A small sample of skewed values understates its own spread, so take the target's if larger.
    variances = np.maximum(np.diag(own.noise), np.diag(target.covariance) / rows)
    errors = standard_errors(np.diag(variances) + target.noise) + 1e-9 * np.abs(target.mean)
    z = np.abs(own.mean - target.mean) / (errors + 1e-300)
    worst, df = z.argmax(), min(design.df, problem.target.sampling.df, 1e9)
    if 2 * len(z) * special.stdtr(df, -z[worst]) >= UNLIKE:
        return []
    classes = problem.outcome.levels or problem.outcome.support
    what = f"share of {shown(classes[worst])}" if problem.outcome.categorical else "mean"
    return [
        Doubt(
            "unlike pilot",
            f"The pilot does not look like a random sample of the target: the predicted {what} is "
            f"{own.mean[worst]:.3g} in the pilot and {target.mean[worst]:.3g} in the target. The "
            "estimates may be far outside their intervals.",
            "Each target needs a pilot of its own, drawn at random, or weighted by its "
            "probabilities in a Sample.",
        )
    ]


def _trained_on(pilot: Powered, copies: Copies) -> list[Doubt]:
    """A flexible model knows the outcomes of its own rows, and so hides its errors in the pilot."""
    source, sample = pilot.problem.source, pilot.sample
    if not source.knows_its_rows:
        return []
    share = copies.mass_in_source(Block(sample.rows, sample.amounts, pilot.predictions))
    share /= sample.sampling.mass
    if share < TRAINED_ON:
        return []
    by_chance = copies.share_in_source(pilot.problem.target)
    error = np.sqrt(max(by_chance * (1 - by_chance), 0) / sample.sampling.effective_size)
    if share <= by_chance + TRAINED_ON + 3 * error:
        return []
    return [
        Doubt(
            "trained on the pilot",
            f"The source has {share:.0%} of the pilot's rows too, so the working model was "
            "trained on them and predicts them too well. That biases the estimates and narrows "
            "their intervals.",
            "Leave the pilot's rows out of the source.",
        )
    ]


def _nearly_constant(pilot: Powered) -> list[Doubt]:
    outcome, sample = pilot.problem.outcome, pilot.sample
    values, position = np.unique(sample.y, return_inverse=True)
    rows = np.bincount(position, sample.amounts.rows)
    others = round(rows.sum() - rows.max())
    if outcome.categorical or others >= FEW_ROWS:
        return []
    return [
        Doubt(
            "constant pilot",
            f"In the pilot, {outcome.name} is {values[rows.argmax()]:g} in all but "
            f"{count(others)}. So few other values say little about its spread, and the intervals "
            "may be far too narrow.",
            "Label more rows.",
        )
    ]
