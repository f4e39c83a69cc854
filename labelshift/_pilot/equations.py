"""An estimating equation with a pilot: its root in the pilot, and one correcting step."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import LabelShiftError
from .._estimands import equations
from .._estimands.inference import Inference
from .._estimands.projection import Bind, Tried, finite
from .._estimands.roots import Equation
from .._fitted.target import Block
from .._inputs.design import Rows
from .._models.base import Predictions
from .._sampling.design import SamplingDesign
from .._solvers.means import Means
from .._types import Array
from .borrowing import Borrowing, borrowed
from .powered import Powered


def solve(
    estimator: Powered | Borrowing,
    bind: Bind,
    start: Array,
    names: list[Any],
    reported: Array | None = None,
) -> tuple[Inference, Means]:
    """Return theta, or `reported` @ theta."""
    pilot = estimator if isinstance(estimator, Powered) else estimator.pilot
    sample, source, size = pilot.sample, pilot.problem.source, len(start)
    reported = np.eye(size) if reported is None else reported
    with np.errstate(all="ignore"):
        rows, shares = bind(sample.rows.frame, "pilot"), sample.masses.mass / sample.sampling.mass
        equation = Equation(
            rows, shares, list(map(str, names)), np.zeros(size), np.zeros((size, size))
        )
        try:
            theta = equations.guarded_root(equation, bind, sample.rows.frame, "pilot", start)
            bread = equation.inverse_jacobian(theta)
        except LabelShiftError as error:
            raise LabelShiftError(
                f"In the pilot's {sample.sampling.rows:,} rows alone: {error}"
            ) from error
        at_source = finite(bind(source.sample.rows.frame, "source")(theta), "source", theta)
        trials = equations.trials_for(source, bind, theta, at_source)
        tried = Tried(trials, bind, theta, equation.steps(theta))

    # To first order theta is a mean, of -bread U, and the fit predicts that as it does any u.
    scale = -(reported @ bread).T
    predict = partial(_predicted, tried, pilot.chances.times(trials.of_cell))
    target = pilot.problem.target
    in_target = target.sampling.moments(
        target.blocks.total(partial(_sums, predict, target.sampling))
    )
    u, predicted = rows(theta) @ scale, predict(sample.rows, pilot.predictions, "pilot") @ scale
    means = pilot.corrected(u, predicted, in_target.times(scale), parameters=size)
    means = replace(means, values=reported @ theta + means.values)
    if isinstance(estimator, Borrowing):
        prior = equations.solve(estimator.drift, bind, start, names, reported)[1]
        means = borrowed(prior, means, shares @ u**2)
    return equations.inference_of(names, means), means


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


def _sums(predict: Any, sampling: SamplingDesign, block: Block) -> Any:
    return sampling.sums(block.masses, predict(block.rows, block.predictions, "target"))
