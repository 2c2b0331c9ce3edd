"""Serves any number of draws from one recording of a model's density."""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...jit import Compile, Recorded
from ...jit.trees import flatten
from .runner import OVERHEAD, concatenate, count_of
from .sites import Tensors

__all__ = ["Evaluation", "Passes", "join", "tile_width", "total"]

# A tile's own overhead is that of _PER_TILE numbers, and of _PER_OPERATION for each operation. It
# takes as many draws as hold that much: no fewer than _NARROW, which matrix products need, and no
# more than _WIDE, so that padding costs little. But its work must stay in the cache.
_PER_TILE, _PER_OPERATION, _NARROW, _WIDE, _CACHE = 100_000, 250, 16, 256, 1_000_000
# On many rows the fused loops hold little, and are quickest with _VECTOR draws side by side. Then
# the limit is the memory of the ordinary run that is recorded.
_VECTOR, _MEMORY = 8, 16_000_000
_FUSED_GAIN = 8  # a fused tile does about this many times the work of an ordinary run in its time
_SETUP = 8  # recording, checking and fusing cost about as much as this many runs of the model
_DECIDED = 1000  # calls to announce to the recorder, enough to make it record at once
_TRIALS = 8  # after this many tiles in a row that were not fused, or not replayed, it stops trying
_LISTED_TILES = 3  # without fusion, so many tiles are still quicker than one ordinary run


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


def tile_width(work: int, operations: int) -> int:
    """The draws in a tile, a power of two, if each holds that many numbers in that many tensors."""
    wanted = min(max((_PER_TILE + _PER_OPERATION * operations) // work, _NARROW), _WIDE)
    width = max(min(wanted, _CACHE // work), min(_VECTOR, _MEMORY // work), 1)
    return 1 << (width.bit_length() - 1)


@lru_cache(maxsize=32)
def _padded(count: int, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The draw in each place of whole tiles, and whether it counts there."""
    with torch.inference_mode(False):
        places = torch.arange(count + -count % width, device=device)
        return places.clamp(max=count - 1), places < count


def _packed(x: Tensor) -> Tensor:
    """The same numbers at the strides of a new tensor. Even a dimension of size one has those."""
    if x.stride() == _strides(x.shape):
        return x
    return x.clone(memory_format=torch.contiguous_format)


@lru_cache(maxsize=256)
def _strides(shape: torch.Size) -> tuple[int, ...]:
    return torch.empty(shape, device="meta").stride()


class Passes:
    """Decides how to run ``fn(draws, weights, *rest)``, which treats every draw on its own.

    A fit asks for many different numbers of draws, most of them only a few times. So once the work
    repays a fused recording, the draws are cut into tiles of one width. The last is padded, and
    ``weights``, if they are asked for, are zero for the padding and one elsewhere. Where the
    padding of a few draws has cost as much as a recording, they get narrower tiles. Where fusing
    fails, many tiles cost too much, and each larger number that recurs is recorded for itself.
    """

    def __init__(self, fn: Callable[..., Evaluation], compile: Compile) -> None:
        name = "fit" if compile is True else None
        self.recorded = Recorded(fn, compile, name=name, frozen=True, capacity=16)
        self._runs: Counter[Hashable] = Counter()
        self._tiers: dict[Hashable, str] = {}  # how the last tile ran
        self._ordinary: Counter[Hashable] = Counter()  # how many in a row ran that way
        self._listed: Counter[Hashable] = Counter()
        self._padding: Counter[Hashable] = Counter()  # the work lost to it, by key and width
        self._announced = 0
        self._end = 0  # of the last tile's values and gradients, among its results

    def __reduce__(self) -> tuple:
        """A copy records for itself."""
        return Passes, (self.recorded.fn, self.recorded.compile)

    def expect(self, calls: int) -> None:
        """Announces about that many calls like the next one."""
        self._announced = calls

    def clear(self) -> None:
        """Forgets every recording."""
        self.recorded.clear()
        for table in (self._runs, self._tiers, self._ordinary, self._listed, self._padding):
            table.clear()

    def tiling(self, key: Hashable) -> bool:
        """Whether tiles are in use under that key, or on their way."""
        return key in self._tiers and self._ordinary[key] < _TRIALS

    def whole(self, draws: Tensors, *rest: Any, key: Hashable) -> Evaluation:
        """Runs the draws as they are."""
        draws = {name: x.contiguous() for name, x in draws.items()}
        if key in self._tiers:
            return self.recorded(draws, None, *rest, key=key)
        return self.recorded.fn(draws, None, *rest)

    def tiled(
        self, draws: Tensors, *rest: Any, key: Hashable, work: int, width: int, weigh: bool
    ) -> Evaluation | None:
        """Runs the draws in tiles, unless that does not pay. One draw holds ``work`` numbers."""
        count = count_of(draws)
        if 2 * count <= width and self._tiers.get(key) == "fused":
            key, width = self._narrowed(key, count, work, width)
        if not self._pays(key, 1 + count * work / OVERHEAD, -(-count // width)):
            return None
        columns = list(draws.values())
        if count % width or weigh:
            rows, counts = _padded(count, width, columns[0].device)
            columns = [x.index_select(0, rows) for x in columns] + [counts] * weigh
        else:
            columns = list(map(_packed, columns))
        tiles = zip(*(x.split(width) for x in columns), strict=True) if count > width else [columns]
        shared: list[Tensor] = []
        call = key, tuple(draws), flatten(rest, shared), weigh
        results: list[Sequence[Tensor]] = []
        for tile in tiles:
            if not (result := self.recorded.again([*tile, *shared], call)):
                if self._tiers.get(key) != "fused":
                    self.recorded.expect(_DECIDED)
                part, weights = dict(zip(draws, tile, strict=False)), tile[-1] if weigh else None
                values, gradients, sums = self.recorded(part, weights, *rest, key=call)
                self._note(key, self.recorded.tier)
                if self._ordinary[key] >= _TRIALS:
                    return None
                self._end = 1 + len(gradients)
                result = [values, *gradients, *sums]
            results.append(result)
        joined, end = list(results[0]), self._end
        if len(results) > 1:
            parts = list(zip(*results, strict=True))
            joined = [*map(concatenate, parts[:end]), *(sum(x[1:], x[0]) for x in parts[end:])]
        values, *gradients = [x[:count] for x in joined[:end]] if count % width else joined[:end]
        return Evaluation(values, gradients, joined[end:])

    def _narrowed(self, key: Hashable, count: int, work: int, width: int) -> tuple[Hashable, int]:
        """The key and the width for draws that fill at most half of a tile."""
        narrow = 1 << (count - 1).bit_length()
        own, lost = (key, narrow), (width - narrow) * work // _FUSED_GAIN
        self._padding[own] += lost
        expected = self._padding[own] + max(0, self._announced - 1) * lost
        if own not in self._tiers and expected >= _SETUP * (OVERHEAD + narrow * work):
            self._tiers[own] = "ordinary"
        usable = own in self._tiers and max(self._ordinary[own], self._listed[own]) < _TRIALS
        return (own, narrow) if usable else (key, width)

    def _pays(self, key: Hashable, runs: float, tiles: int) -> bool:
        """Whether to use that many tiles for what would take as long as that many ordinary runs."""
        calls, self._announced = max(1, self._announced), 0
        if key not in self._tiers:
            self._runs[key] += round(runs)
            return self._runs[key] + (calls - 1) * runs >= _SETUP or self.recorded.compile is True
        if self._tiers[key] == "listing" and self._listed[key] >= _TRIALS:
            return tiles <= _LISTED_TILES
        return self._ordinary[key] < _TRIALS

    def _note(self, key: Hashable, tier: str) -> None:
        self._tiers[key] = tier
        self._ordinary[key] = self._ordinary[key] + 1 if tier == "ordinary" else 0
        self._listed[key] = self._listed[key] + 1 if tier == "listing" else 0
