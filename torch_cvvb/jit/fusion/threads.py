"""Runs the parts of long loops on torch's own threads, for as long as that is quicker."""

import ctypes
import time
from collections.abc import Callable
from functools import cache

import torch

from ...private import extension_path

__all__ = ["Team", "thread_count"]

_CREDIT = 20  # the savings that are remembered, in runs on one thread
_ALLOWANCE = 0.05  # the share of the time that may be lost in trying the threads again


@cache
def _entry_point() -> int | None:
    """That of the OpenMP runtime which torch has loaded. A second pool would compete with it."""
    try:
        return ctypes.cast(ctypes.CDLL(extension_path()).GOMP_parallel, ctypes.c_void_p).value
    except (OSError, AttributeError):
        return None


def thread_count() -> int:
    """How many threads a loop can have."""
    return torch.get_num_threads() if _entry_point() else 1


class Team:
    """Calls ``run(entry point, threads)``, and leaves out the entry point while threads lose time.

    On busy cores the caller waits for a thread that is not running. The parts of a loop are the
    same whoever runs them, so this decision by the clock cannot change a result.
    """

    def __init__(self, run: Callable[[int | None, int], int], threads: int) -> None:
        self._run, self._threads = run, threads
        self._alone = float("inf")  # the shortest time on one thread
        self._saved = -1.0  # by the threads, in units of that

    def __call__(self) -> int:
        together, start = self._saved >= 0, time.perf_counter()
        result = self._run(_entry_point() if together else None, self._threads)
        seconds = max(time.perf_counter() - start, 1e-9)
        if together:
            self._saved = min(self._saved + 1 - seconds / self._alone, _CREDIT)
        else:
            self._saved = 0.0 if self._alone == float("inf") else self._saved + _ALLOWANCE
            self._alone = min(self._alone, seconds)
        return result
