"""A pilot needs no label shift, but it must be a fresh random sample. Does it look like one?"""

import numpy as np
from scipy import special

from .._checks.copies import Copies
from .._errors import count, shown
from .._estimands.inference import standard_errors
from .._estimands.mean import main_functions
from .._fitted.target import Block
from .powered import Powered

UNLIKE = 0.001  # the p-value under which the pilot is not taken for a sample of the target
FEW_ROWS = 5
TRAINED_ON = 0.05  # the share of the pilot that the source may have, beyond chance


def doubts(pilot: Powered, copies: Copies) -> list[str]:
    found = _unweighted(pilot) or _unlike_the_target(pilot)
    return pilot.sample.warnings + found + _trained_on(pilot, copies) + _nearly_constant(pilot)


def _unweighted(pilot: Powered) -> list[str]:
    name, sample = pilot.problem.target.sample.plan.weights, pilot.sample
    if name is None or sample.plan.weights is not None or name not in sample.rows.frame:
        return []
    if sample.rows.frame[name].nunique() < 2:
        return []
    return [
        f"The target is weighted by {shown(name)}, and the pilot has that column but was taken as "
        "unweighted. If its rows were drawn from the target's with equal chances, pass "
        f"Sample(pilot, weights={shown(name)})."
    ]


def _unlike_the_target(pilot: Powered) -> list[str]:
    """Compare the two samples' mean predictions, on whose agreement the estimate rests."""
    problem, design = pilot.problem, pilot.sample.sampling
    predicted, target = pilot.predicted(main_functions(problem.outcome))
    own, rows = design.moments(design.sums(pilot.sample.masses, predicted)), design.effective_size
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
        f"The pilot does not look like a random sample of the target: the predicted {what} is "
        f"{own.mean[worst]:.3g} in the pilot and {target.mean[worst]:.3g} in the target. The "
        "estimates may be far outside their intervals. Each target needs a pilot of its own, "
        "drawn at random, or weighted by its chances in a Sample."
    ]


def _trained_on(pilot: Powered, copies: Copies) -> list[str]:
    """A flexible model knows the outcomes of its own rows, and so hides its errors in the pilot."""
    source, sample = pilot.problem.source, pilot.sample
    if not source.knows_its_rows:
        return []
    share = copies.mass_in_source(Block(sample.rows, sample.masses, pilot.predictions))
    share /= sample.sampling.mass
    if share < TRAINED_ON:
        return []
    by_chance = copies.share_in_source(pilot.problem.target)
    error = np.sqrt(max(by_chance * (1 - by_chance), 0) / sample.sampling.effective_size)
    if share <= by_chance + TRAINED_ON + 3 * error:
        return []
    return [
        f"The source has {share:.0%} of the pilot's rows too, so the working model was trained on "
        "them and predicts them too well. That biases the estimates and narrows their intervals. "
        "Leave the pilot's rows out of the source."
    ]


def _nearly_constant(pilot: Powered) -> list[str]:
    outcome, sample = pilot.problem.outcome, pilot.sample
    values, position = np.unique(sample.y, return_inverse=True)
    rows = np.bincount(position, sample.masses.rows)
    others = round(rows.sum() - rows.max())
    if outcome.categorical or others >= FEW_ROWS:
        return []
    return [
        f"In the pilot, {outcome.name} is {values[rows.argmax()]:g} in all but {count(others)}. So "
        "few other values say little about its spread, and the intervals may be far too narrow. "
        "Label more rows."
    ]
