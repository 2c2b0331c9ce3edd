"""Snapshots of the random state, and streams that leave the global one as it was."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from ..lock import exclusive

__all__ = ["RandomState", "reseed", "seeded"]

_ACCELERATOR: Any = torch.get_device_module(torch.accelerator.current_accelerator() or "cpu")


class RandomState:
    """A snapshot of torch's generators, on the CPU and on the accelerator.

    Arguments:
        foreign: Whether to include Python's and NumPy's, at ten times the cost.
        generators: Further generators of torch's to include.
    """

    def __init__(self, foreign: bool = True, generators: Sequence[torch.Generator] = ()) -> None:
        self.generators = generators
        self.states = [x.get_state() for x in (torch.default_generator, *generators)]
        self.devices = {device: _ACCELERATOR.get_rng_state(device) for device in _devices()}
        self.foreign: Any = (random.getstate(), np.random.get_state()) if foreign else None

    def restore(self) -> None:
        """Puts the generators back."""
        for x, state in zip((torch.default_generator, *self.generators), self.states, strict=True):
            x.set_state(state)
        for device, state in self.devices.items():
            _ACCELERATOR.set_rng_state(state, device)
        if self.foreign:
            random.setstate(self.foreign[0])
            np.random.set_state(self.foreign[1])

    def swap(self) -> "RandomState":
        """Goes back to this state, and returns the one that it replaces."""
        now = RandomState(self.foreign is not None, self.generators)
        self.restore()
        return now

    def is_current(self) -> bool:
        """Whether torch's generators on the CPU are in this state."""
        now = (x.get_state() for x in (torch.default_generator, *self.generators))
        return all(map(torch.equal, now, self.states))

    def foreign_draws(self) -> bool:
        """Whether Python or NumPy, of which vmap knows nothing, has been drawn from since."""
        if not self.foreign:
            return False
        numpy_same = all(map(np.array_equal, np.random.get_state(), self.foreign[1]))
        return not numpy_same or random.getstate() != self.foreign[0]


def _devices() -> range:
    """The accelerator's devices, once it is in use. Asking for a state sooner would start it."""
    if _ACCELERATOR is torch.cpu or not getattr(_ACCELERATOR, "is_initialized", lambda: True)():
        return range(0)
    return range(_ACCELERATOR.device_count())


def reseed(seed: int) -> None:
    """Like ``torch.manual_seed``, without queueing a seed for devices that are not in use."""
    torch.default_generator.manual_seed(int(seed))
    if _devices():
        getattr(_ACCELERATOR, "manual_seed_all", _ACCELERATOR.manual_seed)(int(seed))


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Runs on a random stream of its own, or with None on the global one."""
    if seed is None:
        yield
        return
    with exclusive:
        start = RandomState(foreign=False)
        try:
            reseed(seed)
            yield
        finally:
            start.restore()
