"""How many labels would a wanted width take?"""

import numpy as np
from scipy import special

from .._errors import LabelShiftError
from .._estimands.mean import main_functions
from .._inputs.tally import MIN_ROWS
from .._sampling.sums import gram, moments
from .._solvers.means import Weighting
from .._types import Array
from .powered import Powered


def labels_needed(
    fit: Weighting, plain: Weighting, pilot: Powered | None, width: float, level: float
) -> int:
    """Return the size of a pilot at which every interval of the main estimand is this wide.

    `plain` is the fit under label shift, whose b(x) shows what the target's design costs.
    """
    outcome, design = fit.problem.outcome, fit.problem.target.sampling
    if pilot is None or design.clustered:
        per_label, floor = _expected(fit, plain, pilot)
    else:
        per_label, floor = _observed(pilot)
    if outcome.categorical and not outcome.levels:
        per_label, floor = (part * np.ptp(outcome.support) ** 2 for part in (per_label, floor))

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


def _observed(pilot: Powered) -> tuple[Array, Array]:
    """Return the variance that one label leaves, and that which none can remove."""
    means = pilot.means(main_functions(pilot.problem.outcome))
    by_labels = np.asarray(means.by_labels)
    return by_labels * pilot.sample.sampling.rows, np.maximum(
        np.diag(means.covariance) - by_labels, 0
    )


def _expected(fit: Weighting, plain: Weighting, pilot: Powered | None) -> tuple[Array, Array]:
    """Return the same for labels drawn from the target's rows with equal chances.

    Without a pilot, suppose that the target is like the weighted source.
    """
    source, u = fit.problem.source, main_functions(fit.problem.outcome)
    if pilot is None:
        at_cells = u(source.outcome.nearest(source.cells.points)).dense()
        predicted = fit.corrected_chances().times(at_cells)(source.held_out)
        y, masses = source.outcome.values, source.shares * fit.row_ratio
    else:
        predicted, y, masses = pilot.predicted(u)[0], pilot.sample.y, pilot.sample.masses.mass
    covariance = moments(gram(u(y).dense(), masses, predicted))[1]
    variance_u, variance_f = np.split(np.diag(covariance), 2)
    explained = np.diag(covariance, len(variance_u)) ** 2 / np.maximum(variance_f, 1e-300)

    # Labels keep their rows' weights, and cannot undo the way in which the clusters fell.
    design, floor = fit.problem.target.sampling, explained / fit.binomial_size
    if design.clustered:
        b = plain.means(u).in_target
        assert b is not None
        floor += np.maximum(np.diag(b.noise) - np.diag(b.covariance) / design.effective_size, 0)
    return (variance_u - explained) * design.rows / design.effective_size, floor
