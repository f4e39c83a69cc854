"""Progress for long work, shown only where a person is watching."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

PATIENCE = 2.0  # seconds of silence before progress appears


def watched() -> bool:
    """Say whether output goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield the items, and keep a line of progress once they prove slow.

    tqdm would do, but it is an extra and a plain install runs long fits too.
    """
    due, line = time.monotonic() + PATIENCE, ""
    for done, item in enumerate(items):
        if time.monotonic() >= due and watched():
            line = f"{label}: {done / total:4.0%}"
            print("\r" + line, end="", file=sys.stderr, flush=True)
            due = time.monotonic() + 0.2
        yield item
    if line:
        print("\r" + " " * len(line), end="\r", file=sys.stderr, flush=True)


def chunks(rows: int, width: int, label: str) -> Iterator[slice]:
    """Yield slices of rows that hold about half a million numbers each."""
    size = max(1, 500_000 // width)
    starts = range(0, rows, size)
    return progress((slice(start, start + size) for start in starts), len(starts), label)
