"""What to do about a rejected check, as calls that can be pasted."""

from collections.abc import Hashable

from .._inputs.blocks import InMemory
from .._solvers.problem import Problem

NO_PRUNING = "Leaving out covariates until the test passes voids the test."


def next_steps(problem: Problem, suspect: Hashable) -> str:
    """`suspect` is the column that differs most."""
    design, site = problem.source.sample.design, _likely_sites(problem)
    steps = [
        "fit.update(drift=True), which allows for the change",
        f"fit.update(drift={site!r}), if that column marks the source's sites or periods"
        if site
        else "drift= with the name of the source's column of sites or periods, if it has one",
        "fit.update(pilot=labelled_rows), if you can label some rows of the target at random",
    ]
    if suspect in design.covariates and (formula := design.with_stratum(suspect)):
        steps.append(
            f"fit.update({formula!r}), only if you know that {suspect} shifts for reasons of its "
            "own, and is no sign or measurement of the outcome"
        )
    return f"Next steps: {'; '.join(steps[:-1])}; or {steps[-1]}. {NO_PRUNING}"


def _likely_sites(problem: Problem) -> str | None:
    """Return a spare column of labels whose values in the target are new, or that it lacks."""
    blocks = problem.target.sample.blocks  # a group's own rows, where `raw` is the whole target
    if not isinstance(blocks, InMemory):
        return None
    labels, frame = problem.source.sample.spare_labels, blocks.block[0].frame
    new = [n for n in labels if n in frame and not frame[[n]].isin(labels[n]).to_numpy().any()]
    return next(iter(new + [name for name in labels if name not in frame]), None)
