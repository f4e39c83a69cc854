"""One BLAS thread for the length of a `with` block, from any number of Python threads."""

import threading
from functools import cached_property
from typing import Any

from ._errors import optional


class _SingleThreaded:
    """The limit belongs to the process, so the first to enter sets it and the last lifts it.

    If each restored what it had found, two that overlap would leave the limit in place.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0

    @cached_property
    def _pools(self) -> Any:
        return optional("threadpoolctl", "simulate").ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._pools.limit(limits=1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


single_threaded = _SingleThreaded()
