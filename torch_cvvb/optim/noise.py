"""Standard normal noise for a network's weights: cheap, resumable, and the same on every rank."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["NoiseStream", "standard_noise"]

_TABLE = 2**16  # entries, which stay in the processor's cache
_WINDOW = 64  # entries copied for each random index, which makes the index's cost negligible
_LARGE = 2**12  # entries from which copying windows is faster than drawing


class NoiseStream(NamedTuple):
    """Seeds each draw from its position in the run, so that ranks agree without communicating.

    Attributes:
        seed: Drawn from torch's generator at first use, or zero if there are several ranks.
        steps: The steps taken.
        draws: The draws since the last step.
        may_rewind: Whether those were all for evaluation, and have not been rewound before.
    """

    seed: int | None = None
    steps: int = 0
    draws: int = 0
    may_rewind: bool = True

    def advanced(self, attempt: int) -> tuple["NoiseStream", int]:
        """The stream after a draw, and that draw's seed, which differs with each attempt."""
        seed, steps, draws, may_rewind = self
        if seed is None:
            ranks = torch.distributed
            shared = ranks.is_available() and ranks.is_initialized() and ranks.get_world_size() > 1
            seed = 0 if shared else int(torch.randint(2**62, (), device="cpu"))
        return NoiseStream(seed, steps, draws + 1, may_rewind), hash((seed, steps, draws, attempt))

    def rewound(self) -> "NoiseStream":
        """The stream without its draws for evaluation, which one rank alone may have made.

        That happens once between steps, or a loop that rewinds would repeat one draw for ever.
        """
        return self._replace(draws=0, may_rewind=False) if self.may_rewind and self.draws else self


def standard_noise(like: Tensor, generator: torch.Generator) -> Tensor:
    """Noise with mean zero and identity covariance, in the size and dtype of a vector.

    On a CPU, fresh normal draws cost twice as much as Adam's step. So a long vector gets windows
    of one table at independent offsets, as in evolution strategies (arXiv:1703.03864).
    """
    size = like.numel()
    if size < _LARGE or not like.is_cpu:
        return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)
    offsets = torch.randint(_TABLE, (-(-size // _WINDOW),), generator=generator, device="cpu")
    return _windows(like.dtype).index_select(0, offsets).view(-1)[:size]


@functools.cache
def _windows(dtype: torch.dtype) -> Tensor:
    """Every window of a circular table of normal values, ``(_TABLE, _WINDOW)``, as a view.

    The table has a flat spectrum with random phases, so its autocorrelation is zero at every lag,
    and not merely small. Correlated noise would leak one weight's curvature into another's.
    """
    generator = torch.Generator().manual_seed(0)
    phases = torch.rand(_TABLE // 2 + 1, generator=generator, dtype=torch.double, device="cpu")
    spectrum = torch.exp(2j * math.pi * phases)
    spectrum[0], spectrum[-1] = 0, 1  # these two must be real, and the first is the mean
    table = torch.fft.irfft(spectrum, norm="ortho").to(dtype)
    return torch.cat([table, table[: _WINDOW - 1]]).unfold(0, _WINDOW, 1)
