"""Minibatches without replacement, so that each local parameter gets a step in every epoch."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

__all__ = ["Epochs"]


@dataclass(frozen=True)
class Epochs:
    """Random reshuffling of the guide's plates. Each batch alone is a uniform subsample.

    Attributes:
        seed: Of the shuffles, or -1 before one has been needed.
        batches: How many have been taken.
    """

    seed: int = -1
    batches: int = 0

    def next(self, needed: bool) -> "Epochs":
        """The state for one more step."""
        seed = (
            int(torch.randint(2**31, (), device="cpu")) if needed and self.seed < 0 else self.seed
        )
        return Epochs(seed, self.batches + 1)

    def batch(self, place: int, size: int, count: int) -> Tensor | None:
        """This step's indices for the guide's plate number ``place``, if there is a seed."""
        if self.seed < 0:
            return None
        epoch, turn = divmod(self.batches, size // count)
        return _shuffled(hash((self.seed, place, epoch)), size)[turn * count :][:count].clone()


@lru_cache(maxsize=4)
def _shuffled(seed: int, size: int) -> Tensor:
    return torch.randperm(size, generator=torch.Generator().manual_seed(seed), device="cpu")
