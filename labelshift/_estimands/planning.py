"""How many labels would a wanted width take?"""

import numpy as np
from scipy import special

from .._core.estimator import Estimator, Weighting
from .._core.means import main_functions
from .._errors import LabelShiftError
from .._samples.tally import MIN_ROWS
from .._sampling.sums import gram, moments
from .._types import Array


def labels_needed(
    estimator: Estimator, drifting: Weighting, label_shift: Weighting, width: float, level: float
) -> int:
    """Return the size of a pilot at which every interval of the main estimand is this wide.

    A pilot of n rows gives each estimate the variance  per_label / n + floor.  Until there are
    labels, suppose that the target is like the source as `drifting` weights it. The b(x) of
    `label_shift` shows the design effect of the target's clusters.
    """
    source, design = drifting.problem.source, drifting.problem.target.sampling
    outcome, u = source.outcome, main_functions(source.outcome)
    variances = estimator.variance_per_label(main_functions(estimator.problem.outcome))
    if variances is None:
        at_cells = u(outcome.nearest(source.cells.points)).dense()
        predicted = drifting.corrected_probabilities().times(at_cells)(source.held_out)
        weights = source.weights * drifting.row_ratio
        variances = planned_variance(u(outcome.values).dense(), predicted, weights, drifting)
    per_label, floor = variances
    if design.clustered:  # no labels can undo the way in which the clusters fell
        b = label_shift.means(u).in_target
        assert b is not None
        if source.new_classes:
            b = b.times(np.eye(len(floor))[source.new_classes.places])
        by_rows = np.diag(b.covariance) / design.effective_size
        floor = floor + np.maximum(np.diag(b.sampling_variance) - by_rows, 0)
    if outcome.categorical and not outcome.levels:
        per_label, floor = (part * np.ptp(outcome.support) ** 2 for part in (per_label, floor))

    # Labelling a finite target uses it up.
    floor = floor - per_label * design.fraction / design.rows

    # A clustered target's part has few degrees of freedom, however many rows are labelled.
    tail = (1 + level) / 2
    z = special.ndtri(tail)
    floor = floor * (special.stdtrit(min(design.df, 1e9), tail) / z) ** 2

    def labels(critical: float) -> float:
        room = (width / 2 / critical) ** 2 - floor
        return float(np.max(per_label / room)) if room.min() > 0 else np.inf

    if np.isinf(labels(z)):
        raise LabelShiftError(
            f"No number of labels gives a width of {width:g}: the target's own sampling error "
            f"leaves {2 * z * np.sqrt(floor.max()):.3g}. Ask for a wider interval, or draw a "
            "larger target."
        )
    needed = max(int(labels(z)), MIN_ROWS["pilot"])
    if outcome.categorical:  # even a pilot with no case leaves Wilson's interval
        scale = 1 if outcome.levels else np.ptp(outcome.support)
        needed = max(needed, int(np.ceil(z**2 * (scale / width - 1))))
    while needed < labels(special.stdtrit(needed - 2, tail)):
        needed += 1
    return needed


def planned_variance(
    u: Array, predicted: Array, weights: Array, estimator: Estimator
) -> tuple[Array, Array]:
    """Return  var(u) (1 - R^2)  for each label, and the floor  var(u) R^2 / n0:  twice (m,).

    The labels are drawn from the target's rows with equal probabilities, and keep their weights.

    u, predicted: (n, m), at some rows whose `weights`: (n,), make them like the target.
    """
    design, covariance = estimator.problem.target.sampling, moments(gram(u, weights, predicted))[1]
    variance_u, variance_f = np.split(np.diag(covariance), 2)
    explained = np.diag(covariance, len(variance_u)) ** 2 / np.maximum(variance_f, 1e-300)
    per_label = (variance_u - explained) * design.rows / design.effective_size
    return per_label, explained / estimator.binomial_size
