"""Snapshots of the random state, and streams that leave the global one as it was."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

__all__ = ["RandomState", "reseed", "seeded"]


class RandomState:
    """A snapshot of torch's generators and, at ten times the cost, of Python's and NumPy's."""

    def __init__(self, foreign: bool = True) -> None:
        self.torch = torch.get_rng_state()
        self.cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
        self.foreign: Any = (random.getstate(), np.random.get_state()) if foreign else None

    def restore(self) -> None:
        """Puts the generators back."""
        torch.set_rng_state(self.torch)
        torch.cuda.set_rng_state_all(self.cuda)
        if self.foreign:
            random.setstate(self.foreign[0])
            np.random.set_state(self.foreign[1])

    def foreign_draws(self) -> bool:
        """Whether Python or NumPy, of which vmap knows nothing, has been drawn from since."""
        if not self.foreign:
            return False
        numpy_same = all(map(np.array_equal, np.random.get_state(), self.foreign[1]))
        return not numpy_same or random.getstate() != self.foreign[0]


def reseed(seed: int) -> None:
    """Like ``torch.manual_seed``, without queueing a seed for devices that are not in use."""
    torch.default_generator.manual_seed(int(seed))
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(int(seed))


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Runs on a random stream of its own, or with None on the global one."""
    if seed is None:
        yield
        return
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices):
        reseed(seed)
        yield
