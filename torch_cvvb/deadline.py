"""A time limit that interrupts work as Ctrl-C does. It is the one thing that reads the clock."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

__all__ = ["OutOfTime", "check", "expired", "time_limit"]

_END: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(KeyboardInterrupt):
    """The time limit has passed."""


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Makes :func:`check` raise once this many seconds have passed."""
    token = _END.set(math.inf if seconds is None else time.monotonic() + seconds)
    try:
        yield
    finally:
        _END.reset(token)


def expired() -> bool:
    """Whether there is a limit, and it has passed."""
    return (end := _END.get()) < math.inf and time.monotonic() > end


def check() -> None:
    """Raises :class:`OutOfTime` if the limit has passed."""
    if expired():
        raise OutOfTime
