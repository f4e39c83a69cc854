"""Nadaraya-Watson regression with the product Gaussian kernel."""

from dataclasses import dataclass, replace

import numpy as np

from .._errors import LabelShiftError, between, whole
from .._formula.encoding import Rows
from .._progress import chunks
from .._samples.source import Source
from .._sampling.design import Amounts
from .._sampling.sums import membership
from .._types import Array
from .base import Cells, Predictions
from .training import Training, standardizer

MAX_PAIRS = 10**10  # a few minutes of work


@dataclass(frozen=True)
class Kernel:
    """Estimate E(. | x) by Nadaraya-Watson: the paper's singly flexible estimator.

    Parameters
    ----------
    bandwidth : float, optional
        Of the product Gaussian kernel, in standard deviations of the source's model-matrix
        columns. The default is 2 n1 ** (-1 / (4 + d)) for d columns or components.
    components : int, optional
        Smooth on this many principal components, as the paper's application does.
    standardize : bool
        False keeps the columns in their own units, and the bandwidth with them.

    References
    ----------
    Lee, Ma and Zhao (2025). Doubly flexible estimation under label shift.
    https://arxiv.org/abs/2307.04250

    Examples
    --------
    >>> from labelshift import Kernel, datasets, labelshift
    >>> source, target = datasets.paper_design(1000, seed=0)
    >>> fit = labelshift("y ~ x1 + x2 + x3", source, target, cond_model=Kernel(components=2))
    >>> fit.params.round(1).to_dict()
    {'mean': 0.9}
    """

    bandwidth: float | None = None
    components: int | None = None
    standardize: bool = True

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            between("bandwidth", self.bandwidth, 0)
        if self.components is not None:
            whole("components", self.components, 1)


@dataclass(frozen=True)
class NadarayaWatson:
    label: str
    centre: Array
    projection: Array  # to coordinates in which the bandwidth is one
    source_points: Array  # in those coordinates
    amounts: Amounts
    clustered: bool
    settings: Kernel  # with the bandwidth that was used
    parametric: bool = False

    def predict(self, cells: Cells, rows: Rows, exact: bool = False) -> Predictions:
        return self._smooth(cells, (rows.matrix - self.centre) @ self.projection, False)

    def predict_without(self, cells: Cells, rows: Rows, clusters: Array) -> Predictions:
        """Predict each row without the source's cluster that is given for it."""
        return self._smooth(cells, (rows.matrix - self.centre) @ self.projection, False, clusters)

    def predict_source(self, cells: Cells, held_out: bool, exact: bool = False) -> Predictions:
        clusters = self.amounts.unit if held_out and self.clustered else None
        return self._smooth(cells, self.source_points, held_out, clusters)

    def fitted_model(self, source: Source) -> Kernel:
        return self.settings

    def _smooth(
        self, cells: Cells, points: Array, leave_out: bool, clusters: Array | None = None
    ) -> Predictions:
        n, amounts = len(self.source_points), self.amounts
        adding = membership(
            cells.members, len(cells), amounts.weight / amounts.weight.mean()
        ).T.tocsr()
        with np.errstate(divide="ignore"):
            others_on_line = np.log1p(-1 / amounts.rows)
        half_norms = (self.source_points**2).sum(axis=1, keepdims=True) / 2
        table = np.empty((len(points), len(cells)))
        for part in chunks(len(points), n, "Kernel smoothing"):
            weights = self.source_points @ points[part].T
            weights -= half_norms
            if clusters is not None:
                weights[amounts.unit[:, None] == clusters[part]] = -np.inf
            elif leave_out:
                np.fill_diagonal(weights[part], weights[part].diagonal() + others_on_line[part])
            weights -= weights.max(axis=0)  # a far row keeps its nearest neighbours
            sums = adding @ np.exp(np.maximum(weights, -200, out=weights), out=weights)
            table[part] = (sums / sums.sum(axis=0)).T
        return Predictions.per_row(table)


def refuse_large_kernel(cond_model: object, source_lines: int, target_lines: int) -> None:
    pairs = source_lines * (source_lines + target_lines)
    named = isinstance(cond_model, str) and cond_model == "kernel"
    if (named or isinstance(cond_model, Kernel)) and pairs > MAX_PAIRS:
        raise LabelShiftError(
            f"The kernel model would compare {pairs:.1e} pairs of rows, and the limit is "
            f"{MAX_PAIRS:.0e}. Use cond_model='auto' or a scikit-learn model, or sample rows."
        )


def fit_kernel(kernel: Kernel, training: Training) -> NadarayaWatson:
    matrix, weights = training.matrix, training.weights
    centre, spread = standardizer(matrix, weights)
    varies = np.isfinite(spread)
    projection = np.diag(1 / spread if kernel.standardize else np.ones(len(spread)))[:, varies]
    label = "kernel"
    if kernel.components is not None:
        if kernel.components > varies.sum():
            raise LabelShiftError(
                f"components={kernel.components} is more than the {varies.sum()} model-matrix "
                "columns that vary in the source."
            )
        standard = (matrix - centre) @ projection
        axes = np.linalg.eigh((standard.T * weights) @ standard)[1][:, ::-1]
        projection = projection @ axes[:, : kernel.components]
        label += f" on {kernel.components} components"
    bandwidth = kernel.bandwidth
    if bandwidth is None:
        unit = 1 if kernel.standardize else spread[varies].mean()
        bandwidth = 2 * unit * weights.sum() ** (-1 / (4 + projection.shape[1]))
    projection = projection / bandwidth
    label += f", bandwidth {bandwidth:.3g}"
    points = (matrix - centre) @ projection
    settings = replace(kernel, bandwidth=float(bandwidth))
    return NadarayaWatson(
        label, centre, projection, points, training.amounts, training.clustered, settings
    )
