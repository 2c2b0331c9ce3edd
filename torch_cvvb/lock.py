"""Makes calls from several threads take turns.

Pyro's handlers, its validation and torch's generators belong to the whole process, and a fused
recording has one workspace.
"""

import os
import threading
from contextlib import ContextDecorator

__all__ = ["exclusive"]


class _Exclusive(ContextDecorator):
    """A re-entrant lock, for ``with exclusive:`` and ``@exclusive``."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()

    def _after_fork(self) -> None:
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:  # the thread that holds it does not exist in the child
            self._lock = threading.RLock()


exclusive = _Exclusive()
