"""Random streams that leave the global one as it was."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

__all__ = ["reseed", "seeded"]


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
