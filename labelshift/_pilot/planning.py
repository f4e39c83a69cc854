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


def labels_needed(fit: Weighting, pilot: Powered | None, width: float, level: float) -> int:
    """Return the size of a pilot at which every interval of the main estimand is this wide."""
    outcome = fit.problem.outcome
    per_label, floor = _expected(fit) if pilot is None else _observed(pilot)
    if outcome.categorical and not outcome.levels:
        per_label, floor = (part * np.ptp(outcome.support) ** 2 for part in (per_label, floor))

    def labels(critical: float) -> float:
        room = (width / 2 / critical) ** 2 - floor
        return float(np.max(per_label / room)) if room.min() > 0 else np.inf

    z = special.ndtri((1 + level) / 2)
    if np.isinf(labels(z)):
        raise LabelShiftError(
            f"No number of labels gives a width of {width:g}: the target's own size leaves "
            f"{2 * z * np.sqrt(floor.max()):.3g}. Ask for a wider interval, or add rows to the "
            "target."
        )
    needed = max(int(labels(z)), MIN_ROWS["pilot"])
    if outcome.categorical:  # even a pilot with no case leaves Wilson's interval
        scale = 1 if outcome.levels else np.ptp(outcome.support)
        needed = max(needed, int(np.ceil(z**2 * (scale / width - 1))))
    while needed < labels(special.stdtrit(needed - 2, (1 + level) / 2)):
        needed += 1
    return needed


def _observed(pilot: Powered) -> tuple[Array, Array]:
    """Return the variance that one label leaves, and that which none can remove."""
    means = pilot.means(main_functions(pilot.problem.outcome))
    by_labels = np.asarray(means.by_labels)
    return by_labels * pilot.sample.sampling.rows, np.maximum(
        np.diag(means.covariance) - by_labels, 0
    )


def _expected(fit: Weighting) -> tuple[Array, Array]:
    """Return the same, supposing that the target is like the weighted source."""
    source, u = fit.problem.source, main_functions(fit.problem.outcome)
    predicted = fit.corrected_chances().times(
        u(source.outcome.nearest(source.cells.points)).dense()
    )
    values, shares = u(source.outcome.values).dense(), source.shares * fit.row_ratio
    covariance = moments(gram(values, shares, predicted(source.held_out)))[1]
    variance_u, variance_f = np.split(np.diag(covariance), 2)
    explained = np.diag(covariance, len(variance_u)) ** 2 / np.maximum(variance_f, 1e-300)
    return variance_u - explained, explained / fit.problem.sizes[1]
