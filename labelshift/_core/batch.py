"""Several targets of one source, solved together so that Python's overhead is paid only once.

Each array then has a first axis with a place for each target. A single fit is a batch of one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass
from typing import Any, TypeVar, cast

import numpy as np

from .._models.training import SPLINES
from .._progress import chunks
from .._types import Array
from .source import FittedSource
from .target import Problem

Stacked = TypeVar("Stacked")


@dataclass(frozen=True)
class Batch:
    source: FittedSource
    problems: list[Problem]

    def __len__(self) -> int:
        return len(self.problems)

    def __getitem__(self, places: Array) -> "Batch":
        return Batch(self.source, [self.problems[place] for place in places])

    @property
    def sizes(self) -> tuple[float, Array]:
        """The effective n1, and a column of each target's n0."""
        n0 = [[problem.target.sampling.effective_size] for problem in self.problems]
        return self.source.sampling.effective_size, np.array(n0)


def batches(problems: list[Problem]) -> Iterator[Batch]:
    """Split the problems of one source into batches whose arrays stay small."""
    source = problems[0].source
    table, size = source.table, source.basis.size
    features = size - len(source.cells) + (size if source.outcome.categorical else SPLINES)
    width = features * (len(table.node_masses) + len(table.lines.predictions)) + 5 * size**2
    for part in chunks(len(problems), width, "Solving"):
        yield Batch(source, problems[part])


def picked(value: Stacked, places: Array | int) -> Stacked:
    """Return a dataclass of stacked arrays for some of its targets, or unstacked for one."""
    if isinstance(value, (np.ndarray, Batch)):
        return cast(Stacked, value[cast(Array, places)])
    if not is_dataclass(value):
        return value
    return cast(Any, type(value))(
        **{name: picked(part, places) for name, part in vars(value).items()}
    )
