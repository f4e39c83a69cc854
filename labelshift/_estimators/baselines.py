"""Two simple estimators: regression imputation, and weighting by a guess of rho."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from .._core.estimator import GUESS, LABEL_SHIFT, SOURCE, Estimator, Findings, Path, Wording
from .._core.features import expectations
from .._core.guess import Guess
from .._core.means import Means
from .._core.solution import Reweighting, Solution
from .._core.source import Canonical
from .._core.table import SourceTable
from .._core.target import Problem
from .._errors import LabelShiftError
from .._sampling.influence import Influence
from .._types import Array
from .default import OTHER_SOLVER, Default


@dataclass(frozen=True, kw_only=True)
class Imputation(Solution):
    """Regress u on the held-out predictions in the source, and average the fit in the target.

    It is right if Y given X is the same in both samples.
    """

    values: Array  # (entries, k): the features f in the source, centred and uncorrelated

    @classmethod
    def of(cls, problem: Problem, canonical: Canonical) -> "Imputation":
        in_target = problem.target.moments(canonical.predictors)
        size = len(in_target.mean)
        return cls(
            problem=problem,
            values=canonical.values,
            working_ratio=np.ones(len(problem.cells)),
            features=canonical.predictors,
            in_target=in_target,
            gain=np.eye(size),
            squared_bias=np.zeros((size, size)),
        )

    def reweigh(self) -> Reweighting:
        """The coefficients are  mean_source f u,  so  w = {1 + f' mean_target f} / n1."""
        loadings = self.values * self.table.weights[:, None]
        weights = self.table.weights + loadings @ self.in_target.mean
        return Reweighting(weights, np.ones(len(loadings)), loadings)

    def unseen_rows(self, influence: Influence) -> Array:
        return np.zeros((0, influence.coefficients.shape[1]))


@dataclass(frozen=True, kw_only=True)
class ShiftDependent(Solution):
    """The paper's baseline: mean_source rho*(y) u(y), which is right only if the guess is."""

    guess: Guess
    default: Default

    @classmethod
    def of(cls, default: Default, guess: Guess) -> "ShiftDependent":
        problem = default.problem
        features, nothing = expectations(np.zeros((len(problem.cells), 0))), np.zeros((0, 0))
        return cls(
            problem=problem,
            guess=guess,
            default=default,
            working_ratio=guess.at(problem.cells.points),
            features=features,
            in_target=problem.target.moments(features),
            gain=nothing,
            squared_bias=nothing,
        )

    @property
    def table(self) -> SourceTable:
        return self.problem.source.row_table

    def reweigh(self) -> Reweighting:
        ratio = self.guess.values[self.problem.outcome.codes]
        return Reweighting(self.problem.source.weights * ratio, ratio, np.zeros((len(ratio), 0)))

    def unseen_rows(self, influence: Influence) -> Array:
        return np.zeros((0, influence.coefficients.shape[1]))

    def augmentation_weights(self) -> None:
        return None

    def path(self) -> Path:
        raise LabelShiftError("A shift-dependent fit solves no equation, so it has no path.")

    @property
    def binomial_size(self) -> float:
        """The target's size plays no part."""
        return self.effective_size

    @property
    def assumptions(self) -> Collection[str]:
        return LABEL_SHIFT, SOURCE, GUESS

    def wording(self) -> Wording:
        facts = {
            "Estimator": "shift-dependent: valid only if rho is right",
            "Working rho": f"{self.guess.label}, held fixed",
            "Working model": f"{self.problem.source.model.label}, for the checks only",
            "Solver": "none",
        }
        return Wording(facts, notes=OTHER_SOLVER)

    def findings(self, means: Means) -> Findings:
        return Findings(doubts=self.default.findings(means).doubts)

    @property
    def cross_check(self) -> Estimator:
        return self.default
