"""Tells from a step's arguments whether the loss is the same function as at the last step."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..program.guide.tracing import Program

__all__ = ["ArgumentHistory"]

_SAMPLED = 1024  # entries of an array, which tell one minibatch from another
_DEPTH = 4  # of containers and objects


@dataclass(frozen=True)
class ArgumentHistory:
    """What the arguments have been.

    Attributes:
        checksum: Of the last step's arrays, integers and strings.
        same_data: Whether that was the same at the step before, or there are none.
        bounds: The least and greatest value so far of each floating-point scalar.
        ramping: Whether the last step widened those, as an annealing schedule does. A factor that
            goes with the size of a minibatch soon stops doing so.
    """

    checksum: int = 0
    same_data: bool = True
    bounds: tuple[tuple[float, float], ...] = ()
    ramping: bool = False

    def after(self, program: Program) -> "ArgumentHistory":
        """The history with one more step."""
        checksum, scalars = 0, []
        for x in _leaves([program.args, program.kwargs], _DEPTH):
            if isinstance(x, Tensor):
                x = x.detach()
                if x.layout is not torch.strided or x.is_complex():
                    x = str(x.shape)
                elif x.dim() or not x.is_floating_point():
                    x = x.flatten()[:: x.numel() // _SAMPLED + 1].cpu().double().numpy()
            if isinstance(x, float | np.floating | Tensor):
                scalars.append(float(x))
            elif isinstance(x, np.ndarray):
                checksum = zlib.crc32(x.ravel()[:: x.size // _SAMPLED + 1].tobytes(), checksum)
            else:
                checksum = zlib.crc32(str(x).encode(), checksum)
        history = replace(self, checksum=checksum, same_data=checksum == self.checksum)
        if len(scalars) != len(self.bounds):
            return replace(history, bounds=tuple((x, x) for x in scalars), ramping=False)
        pairs = zip(self.bounds, scalars, strict=True)
        bounds = tuple((min(low, x), max(high, x)) for (low, high), x in pairs)
        return replace(history, bounds=bounds, ramping=bounds != self.bounds)


def _leaves(thing: object, depth: int) -> Iterator[object]:
    if isinstance(thing, Tensor | np.ndarray | np.number | float | int | str | slice | range):
        yield thing
    elif depth and not callable(thing):
        if not isinstance(thing, list | tuple | Mapping):
            thing = getattr(thing, "__dict__", {})
        items = list(thing.values()) if isinstance(thing, Mapping) else thing
        for item in items[:: len(items) // _SAMPLED + 1]:
            yield from _leaves(item, depth - 1)
