"""Prediction-powered inference: the pilot's mean, corrected by predictions in the whole target.

    estimate = mean_pilot u + slope (mean_target f - mean_pilot f)

Here f(x) is the working model's prediction of u, corrected by the rho that allows for drift,
whether or not the call asks for that. The estimate is valid for any f, and a good one makes it
precise. The slope is tuned, as in Angelopoulos, Duchi and Zrnic's PPI++. Start at
`PredictionPowered.regression_estimate`. Pooled groups take only f from here: see `few_labels.py`.

In the shapes below, the pilot has n rows, and there are m functions u.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from .._checks.chisquare import ChiSquareTest, chi_square
from .._checks.samples import Copies, unmatched_clusters
from .._checks.verdicts import row_of_test, verdict_of
from .._core.augmentation import Bind, finite
from .._core.equations import EstimatingFunction, checked_root, evaluation_points
from .._core.estimator import Estimator, Findings, Weighting, Wording
from .._core.features import Features, cell_weights
from .._core.means import Means, OfOutcome, Scores, main_functions
from .._core.roots import Equation
from .._core.solution import Solution
from .._core.target import Block, PredictedTarget, Predictor, Problem
from .._errors import Doubt, LabelShiftError, count, shown
from .._estimands.planning import planned_variance
from .._formula.encoding import Rows
from .._formula.outcome import FEW_VALUES
from .._models.base import Predictions
from .._models.training import row_keys
from .._samples.tally import respelt_clusters
from .._samples.target import Pilot
from .._sampling.design import Moments, SamplingDesign, joint_df
from .._sampling.sums import correlations, standard_errors
from .._types import Array

SLOPE_SD = 0.5  # the slope is shrunk towards one, under a prior of this standard deviation
LEAST_RATIO = 0.1  # an outcome that the fit rules out must still be predicted
MATCHED = 0.9  # if the target has this share of the pilot's rows, the pilot is part of it
SOURCE_POINTS = 200
ROUNDING = 1e-14  # the variance that weighted sums can give a constant, against its square

JOINED = "The curve joins the pilot to the source, which counts less as drift grows."


@dataclass(frozen=True)
class PredictionPowered(Estimator):
    problem: Problem
    weighting: Solution  # the estimate under label shift alone
    copies: Copies  # knows which rows the source has, for a check
    sample: Pilot
    predictions: Predictions  # of the pilot's rows
    probabilities: Features  # of each cell given x, corrected for the shift
    in_target: Moments  # of those
    independent: bool  # the pilot's rows are not among the target's
    nested: bool  # they surely are, and do not merely have covariates that many rows have

    @classmethod
    def of(
        cls, label_shift: Solution, predictor: Weighting, sample: Pilot, copies: Copies
    ) -> "PredictionPowered":
        """`predictor` is the estimator by whose rho the predictions are corrected."""
        problem, source = label_shift.problem, label_shift.problem.source
        _require_one_population(sample, problem.target.sampling)

        # The predictions, which must not see the pilot's outcome
        corrected = predictor.corrected_probabilities()
        ratio = np.maximum(corrected.denominator, LEAST_RATIO)
        probabilities = replace(cell_weights(ratio, ratio), tilt=corrected.tilt)
        unlabelled = sample.rows.frame.drop(columns=source.outcome_columns)
        predictions = Predictor.of(source).predict(replace(sample.rows, frame=unlabelled))
        in_target = problem.target.moments(probabilities)

        # Is the pilot part of the target? Count the rows that have each of its sets of covariates.
        keys, position = np.unique(row_keys(sample.rows.matrix), return_inverse=True)

        def matching_rows(block: Block) -> Array:
            of_rows = row_keys(block.rows.matrix)
            nearest = np.minimum(np.searchsorted(keys, of_rows), len(keys) - 1)
            return np.bincount(nearest, block.amounts.rows * (keys[nearest] == of_rows), len(keys))

        pilot_rows = np.bincount(position, sample.amounts.rows)
        target_rows = problem.target.blocks.total(matching_rows)
        independent = bool(np.minimum(pilot_rows, target_rows).sum() < MATCHED * pilot_rows.sum())

        # If the pilot has classes that the source lacks, code the source's as the pilot's are.
        if new := source.new_classes:
            cells = replace(source.cells, points=new.places.astype(float))
            source = replace(source, response=new.response, outcome=new.outcome, cells=cells)
            problem = replace(problem, source=source)
        return cls(
            problem=problem,
            weighting=label_shift,
            copies=copies,
            sample=sample,
            predictions=predictions,
            probabilities=probabilities,
            in_target=in_target,
            independent=independent,
            nested=bool(not independent and target_rows.sum() < 2 * pilot_rows.sum()),
        )

    @cached_property
    def support(self) -> Array:
        """The pilot's outcomes, and enough of the source's to fill in between them."""
        known = self.problem.outcome.support
        spaced = np.linspace(0, len(known) - 1, max(SOURCE_POINTS, FEW_VALUES)).round().astype(int)
        return np.union1d(self.sample.y, known[spaced])

    # Functions of the outcome

    def means(self, u: OfOutcome) -> Means:
        labels = u(self.sample.y).dense()
        means = self.regression_estimate(labels, *self.predicted(u))
        return self._for_shares(means, labels) if u(self.support).are_indicators else means

    def predicted(self, u: OfOutcome) -> tuple[Array, Moments]:
        """Return  f = E*(rho u | x) / E*(rho | x)  in the pilot: (n, m), and its target moments."""
        at_cells = u(self.problem.outcome.nearest(self.problem.cells.points)).dense()
        return self.probabilities.times(at_cells)(self.predictions), self.in_target.times(at_cells)

    def regression_estimate(
        self, u: Array, f: Array, in_target: Moments, parameters: int = 1
    ) -> Means:
        """Return  mean_pilot (u - slope f) + mean_target (slope f),  with a slope for each column.

        The variance has a term for each of those means, and one for the error of the slope.

        u, f: (n, m), in the pilot. in_target: the moments of f.
        parameters: how many were fitted to the pilot, for the degrees of freedom.
        """
        design, target_design = self.sample.sampling, self.problem.target.sampling
        n, size = design.effective_size, u.shape[1]
        in_pilot = design.moments_of(self.sample.amounts, u, f).corrected  # of u, and then of f
        in_target = in_target.corrected

        # The slope: the posterior mean of the regression of u on f, under a prior about one
        varies = np.diag(in_pilot.covariance) > ROUNDING * in_pilot.mean**2
        of_rows = in_pilot.covariance * np.outer(varies, varies)
        variance_u, variance_f = np.split(np.diag(of_rows), 2)
        covariance = np.diag(of_rows, size)
        explained = covariance**2 / np.maximum(variance_f, 1e-300)
        error_variance = np.maximum(variance_u - explained, 1e-12 * variance_u) / max(n - 2, 1)
        penalty = error_variance / SLOPE_SD**2
        information = np.maximum(variance_f + penalty, 1e-300)
        slope, slope_variance = (covariance + penalty) / information, error_variance / information
        if self.independent:  # the target's mean of f then has an error of its own
            of_pilot = np.maximum(np.diag(in_pilot.sampling_variance)[size:], 0)
            of_target = np.maximum(np.diag(in_target.sampling_variance), 0)
            share = of_pilot / np.maximum(of_pilot + of_target, 1e-300)
            slope, slope_variance = slope * share, slope_variance * share**2

        # The estimate's two means
        residual = in_pilot.times(np.r_[np.eye(size), -np.diag(slope)])
        predicted = in_target.times(np.diag(slope))

        # The pilot's part of the variance: the residuals' mean, and the slope's error
        slope_df = np.clip(1 - slope_variance / SLOPE_SD**2, 0, 1)
        scale = np.sqrt((n - 1) / np.maximum(n - parameters - slope_df, 1))
        from_slope = np.sqrt(slope_variance) * (in_target.mean - in_pilot.mean[size:])
        correlation = correlations(residual.covariance) * correlations(of_rows[size:, size:])
        from_pilot = residual.sampling_variance * np.outer(scale, scale)
        from_pilot = from_pilot + correlation * np.outer(from_slope, from_slope)

        sampling = from_pilot + predicted.sampling_variance
        sampling += self.finite_target_factor(target_design) * residual.covariance
        if self.independent:  # or else the residuals are uncorrelated with f, in the same rows
            sampling += design.covariance_with(target_design, residual.scores, predicted.scores)

        clusters = []
        if design.clustered:
            clusters.append((design.labels, residual.scores))
        if target_design.clustered:
            clusters.append((target_design.labels, predicted.scores))
        return Means(
            values=residual.mean + predicted.mean,
            sampling_variance=sampling,
            squared_bias=np.zeros((size, size)),
            scores=partial(Scores, np.zeros((0, size)), tuple(clusters)),
            df=joint_df(
                (np.diag(from_pilot), min(design.df, max(n - parameters - 1, 1))),
                (np.diag(predicted.sampling_variance), target_design.df),
            ),
            pilot_variance=np.diag(from_pilot),
        )

    def finite_target_factor(self, target: SamplingDesign) -> float:
        """Return 1 / N if the pilot may be no part of a finite population of N, and otherwise 0.

        That population's mean residual then differs from the pilot's expectation.
        """
        if self.nested or self.sample.sampling.fraction:
            return 0.0
        return target.fraction / target.effective_size

    def _for_shares(self, means: Means, indicators: Array) -> Means:
        """Give each share its effective sample size, for a score interval. indicators: (n, m).

        A few events may all be predicted well by luck, or all fall in rows of little weight. So
        the variance allows for one more event, which neither the predictor nor the design foresaw:
        it gets back  1 / (events + 1)  of what the predictions saved.
        """
        design = self.sample.sampling
        alone = design.moments_of(self.sample.amounts, indicators)
        events = np.minimum(alone.mean, 1 - alone.mean) * design.effective_size
        binomial, labels = alone.mean * (1 - alone.mean), design.effective_size / design.unsampled
        with_predictions = np.diag(means.sampling_variance)
        without = np.maximum(np.diag(alone.corrected.sampling_variance), binomial / labels)
        added = np.maximum(without - with_predictions, 0) / (events + 1)
        size = binomial / np.maximum(with_predictions + added, 1e-300)
        correction = correlations(alone.covariance) * np.sqrt(np.outer(added, added))
        return replace(
            means,
            sampling_variance=means.sampling_variance + correction,
            binomial_size=np.where(events > 1e-9, size, labels),
        )

    # An estimating equation: its root in the pilot, and one correcting step

    def solve(self, function: EstimatingFunction) -> tuple[Means, list[Doubt]]:
        return self.one_step(function)[0], []

    def one_step(self, function: EstimatingFunction) -> tuple[Means, Array]:
        """Return the estimate, and the variance of one row's influence value: (d,).

        To first order the root is the mean of -bread U, which is corrected as that of any u is.
        """
        sample, bind, size = self.sample, function.bind, len(function.start)
        weights = sample.amounts.weight / sample.sampling.total_weight
        with np.errstate(all="ignore"):
            u_at, names = bind(sample.rows.frame, "pilot"), list(map(str, function.names))
            equation = Equation(u_at, weights, names, np.zeros(size), np.zeros((size, size)))
            try:
                theta = checked_root(equation, bind, sample.rows.frame, "pilot", function.start)
                bread = equation.inverse_jacobian(theta)
            except LabelShiftError as error:
                raise LabelShiftError(
                    f"In the pilot's {sample.sampling.rows:,} rows alone: {error}"
                ) from error
            steps = equation.steps(theta)
        f, (in_target,) = self.predicted_equation(bind, theta, steps, [self.problem.target])

        reported = np.eye(size) if function.reported is None else function.reported
        scale = -(reported @ bread).T
        u = u_at(theta) @ scale
        step = self.regression_estimate(u, f @ scale, in_target.times(scale), size)
        return replace(step, values=reported @ theta + step.values), weights @ u**2

    def predicted_equation(
        self, bind: Bind, theta: Array, steps: Array, targets: list[PredictedTarget]
    ) -> tuple[Array, list[Moments]]:
        """Return  E*(rho U | x) / E*(rho | x)  in the pilot: (n, d), and its moments in targets."""
        source = self.problem.source
        with np.errstate(all="ignore"):
            at_source = finite(bind(source.rows.frame, "source")(theta), "source", theta)
            points = evaluation_points(source, bind, theta, at_source)
        probabilities = self.probabilities.times(points.of_cell)

        def predict(rows: Rows, predictions: Predictions, role: str) -> Array:
            weights = probabilities(predictions)
            evaluated = points.evaluate(bind, theta, steps, rows, role, weights)
            return np.concatenate(
                [np.einsum("ij,ijk->ik", weights[chunk], u) for chunk, u, _ in evaluated]
            )

        def sums(design: SamplingDesign, block: Block) -> Any:
            return design.sums(block.amounts, predict(block.rows, block.predictions, "target"))

        in_pilot = predict(self.sample.rows, self.predictions, "pilot")
        return in_pilot, [
            target.sampling.moments(target.blocks.total(partial(sums, target.sampling)))
            for target in targets
        ]

    # What it says of itself

    def variance_per_label(self, u: OfOutcome) -> tuple[Array, Array]:
        sample = self.sample
        # More rows of the same clusters add less, and a census of the target has no error to scale.
        if self.problem.target.sampling.clustered or sample.sampling.fraction:
            labels, f = u(sample.y).dense(), self.predicted(u)[0]
            return planned_variance(labels, f, sample.amounts.weight, self)
        means = self.means(u)
        from_pilot = np.asarray(means.pilot_variance)
        rest = np.maximum(np.diag(means.covariance) - from_pilot, 0)
        return from_pilot * sample.sampling.rows, rest

    @property
    def assumptions(self) -> Collection[str]:
        return ()

    @property
    def pilots(self) -> list[Pilot]:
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
        words = {"REJECTED": "CONTRADICTS", "in doubt": "casts doubt on"}
        word = words.get(verdict_of(test), "agrees with")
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

    def comparisons(self) -> dict[str, Estimator]:
        nothing = np.zeros((len(self.problem.cells),) * 2)  # predictions that are always zero
        labels_only = replace(
            self,
            probabilities=self.probabilities.times(nothing),
            in_target=self.in_target.times(nothing),
        )
        return {"pilot's labels only": labels_only, "with pilot": self}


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


# The test of the label-shift estimate against the pilot, which sees what `check` cannot.


def _against_label_shift(solution: Solution, pilot: PredictionPowered) -> ChiSquareTest:
    """Both use the target's covariates, so adding their variances errs on the safe side."""
    outcome = pilot.problem.outcome
    assumed = solution.means(main_functions(solution.problem.outcome))
    observed = pilot.means(main_functions(outcome))
    if new := solution.problem.source.new_classes:
        assumed = assumed.times(np.eye(len(outcome.levels))[new.places])
    hypothesis = "the label-shift estimate and the pilot's have the same value"
    difference = assumed.values - observed.values
    if not outcome.categorical:
        covariance = assumed.covariance + observed.covariance
        return chi_square(hypothesis, difference, covariance, observed.df)

    # A class that the pilot happens to lack is not known to be absent, so take the multinomial
    # covariance at the average of the two estimates. The shares sum to one, so leave out the first.
    shares = np.clip((assumed.values + observed.values) / 2, 0, 1)
    size = np.median(np.asarray(observed.binomial_size))
    covariance = assumed.covariance + (np.diag(shares) - np.outer(shares, shares)) / size
    return chi_square(hypothesis, difference[1:], covariance[1:, 1:], np.inf)


# A pilot needs no label shift, but it must be a fresh random sample. Does it look like one?


UNLIKE = 0.001  # the p-value under which the pilot is not taken for a sample of the target
FEW_ROWS = 5
TRAINED_ON = 0.05  # the share of the pilot that the source may have, beyond chance


def _unweighted(pilot: PredictionPowered) -> list[Doubt]:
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


def _unlike_the_target(pilot: PredictionPowered) -> list[Doubt]:
    """Compare the two samples' mean predictions, on whose agreement the estimate rests."""
    problem, design = pilot.problem, pilot.sample.sampling
    f, target = pilot.predicted(main_functions(problem.outcome))
    in_pilot = design.moments_of(pilot.sample.amounts, f)
    # A small sample of skewed values understates its own spread, so take the target's if larger.
    as_in_target = np.diag(target.covariance) / design.effective_size
    variances = np.maximum(np.diag(in_pilot.sampling_variance), as_in_target)
    errors = standard_errors(np.diag(variances) + target.sampling_variance)
    z = np.abs(in_pilot.mean - target.mean) / (errors + 1e-9 * np.abs(target.mean) + 1e-300)
    worst, df = z.argmax(), min(design.df, problem.target.sampling.df, 1e9)
    if 2 * len(z) * special.stdtr(df, -z[worst]) >= UNLIKE:
        return []
    classes = problem.outcome.levels or problem.outcome.support
    what = f"share of {shown(classes[worst])}" if problem.outcome.categorical else "mean"
    return [
        Doubt(
            "unlike pilot",
            f"The pilot does not look like a random sample of the target: the predicted {what} is "
            f"{in_pilot.mean[worst]:.3g} in the pilot and {target.mean[worst]:.3g} in the target. "
            "The estimates may be far outside their intervals.",
            "Each target needs a pilot of its own, drawn at random, or weighted by its "
            "probabilities in a Sample.",
        )
    ]


def _trained_on(pilot: PredictionPowered, copies: Copies) -> list[Doubt]:
    """A flexible model knows the outcomes of its own rows, and so hides its errors in the pilot."""
    source, sample = pilot.problem.source, pilot.sample
    if not source.may_overfit:
        return []
    share = copies.weight_in_source(Block(sample.rows, sample.amounts, pilot.predictions))
    share /= sample.sampling.total_weight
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


def _nearly_constant(pilot: PredictionPowered) -> list[Doubt]:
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
