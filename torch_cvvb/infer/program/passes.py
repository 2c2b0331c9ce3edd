"""Serves any number of draws from one recording of a model's density."""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .recording import Compile, Recorded
from .runner import OVERHEAD, concatenate
from .sites import Tensors

__all__ = ["Evaluation", "Passes", "join", "tile_width", "total"]

# A tile has as many draws as hold this many numbers, so that its work stays in the cache, and no
# more than _WIDE, so that padding costs little: or twice that, where a call's Python costs more.
_TILE, _WIDE = 1_000_000, 32
_SETUP = 10  # recording, checking and fusing cost about as much as this many runs of the model
_TRIALS = 12  # after this many tiles in a row that were not fused, none will be


class Evaluation(NamedTuple):
    """``log p`` at each draw, its gradients to some sites, and the sums of those to some leaves."""

    values: Tensor
    gradients: list[Tensor]
    sums: list[Tensor]


def join(parts: Sequence[Evaluation]) -> Evaluation:
    """The evaluation of all the parts' draws."""
    if len(parts) == 1:
        return parts[0]
    values, gradients, sums = zip(*parts, strict=True)
    return Evaluation(
        concatenate(values),
        [concatenate(site) for site in zip(*gradients, strict=True)],
        [torch.stack(leaf).sum(0) for leaf in zip(*sums, strict=True)],
    )


def total(parts: Iterator[Evaluation]) -> Evaluation:
    """The sum of densities that are evaluated at the same draws. It is taken in float64."""
    first = next(parts)
    if (second := next(parts, None)) is None:
        return first
    like = [first.values, *first.gradients, *first.sums]
    totals = [x.to(torch.float64, copy=True) for x in like]
    for values, gradients, sums in itertools.chain([second], parts):
        for so_far, x in zip(totals, (values, *gradients, *sums), strict=True):
            so_far += x
    values, *rest = (x.to(kind.dtype) for x, kind in zip(totals, like, strict=True))
    return Evaluation(values, rest[: len(first.gradients)], rest[len(first.gradients) :])


def tile_width(work: int) -> int:
    """The draws in a tile, a power of two, if each holds that many numbers."""
    if 2 * _WIDE * work <= OVERHEAD:
        return 2 * _WIDE
    return min(_WIDE, 1 << max(0, (_TILE // work).bit_length() - 1))


class Passes:
    """Decides how to run ``fn(draws, weights, *rest)``, which treats every draw on its own.

    A fit asks for many different numbers of draws, most of them only a few times. So once the work
    repays a fused recording, the draws are cut into tiles of one width. The last is padded, and
    ``weights``, if they are asked for, are zero for the padding and one elsewhere. Where fusing
    fails, a tile costs too much, and each number of draws that recurs is recorded for itself.
    """

    def __init__(self, fn: Callable[..., Evaluation], compile: Compile) -> None:
        name = "fit" if compile is True else None
        self.recorded = Recorded(fn, compile, name=name, frozen=True, capacity=16)
        self._runs: Counter[Hashable] = Counter()
        self._unfused: dict[Hashable, int] = {}
        self._announced = 0

    def __reduce__(self) -> tuple:
        """A copy records for itself."""
        return Passes, (self.recorded.fn, self.recorded.compile)

    def expect(self, calls: int) -> None:
        """Announces about that many calls like the next one."""
        self._announced = calls

    def clear(self) -> None:
        """Forgets every recording."""
        self.recorded.clear()
        self._runs.clear()
        self._unfused.clear()

    def fused(self, key: Hashable) -> bool:
        """Whether the last tile under that key ran as fused loops."""
        return self._unfused.get(key) == 0

    def whole(self, draws: Tensors, *rest: Any, key: Hashable) -> Evaluation:
        """Runs the draws as they are."""
        draws = {name: x.contiguous() for name, x in draws.items()}
        if key in self._unfused:
            return self.recorded(draws, None, *rest, key=key)
        return self.recorded.fn(draws, None, *rest)

    def tiled(
        self, draws: Tensors, *rest: Any, key: Hashable, work: int, width: int, weigh: bool
    ) -> Evaluation | None:
        """Runs the draws in tiles, unless that does not pay. One draw holds ``work`` numbers."""
        first = next(iter(draws.values()))
        count, calls = len(first), max(1, self._announced)
        runs = 1 + count * work / OVERHEAD
        self._runs[key] += round(runs)
        repaid = self._runs[key] + (calls - 1) * runs >= _SETUP or self.recorded.compile is True
        self._announced = 0
        if not (repaid or key in self._unfused) or self._unfused.get(key, 0) >= _TRIALS:
            return None
        padded = -(-count // width) * width
        columns: list[Any] = [x.contiguous() for x in draws.values()]
        if padded != count:
            rows = torch.arange(padded, device=first.device).clamp_(max=count - 1)
            columns = [x.index_select(0, rows) for x in columns]
        if weigh:
            columns.append(torch.arange(padded, device=first.device) < count)
        tiles = (
            zip(*(x.split(width) for x in columns), strict=True) if padded > width else [columns]
        )
        parts = []
        for tile in tiles:
            if not self.fused(key):
                self.recorded.expect(
                    1000
                )  # it is decided: all that remains is to go through with it
            part, weights = dict(zip(draws, tile, strict=False)), tile[-1] if weigh else None
            parts.append(self.recorded(part, weights, *rest, key=key))
            slow = self.recorded.tier != "fused"
            self._unfused[key] = self._unfused.get(key, 0) + 1 if slow else 0
            if self._unfused[key] >= _TRIALS:
                return None
        values, gradients, sums = join(parts)
        if padded != count:
            values, gradients = values[:count], [gradient[:count] for gradient in gradients]
        return Evaluation(values, gradients, sums)
