"""Evaluates a subsampled model on all its data, by sweeping over the batches."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..mapping import Mapper
from .sites import Plate, Tensors

__all__ = ["Chunk", "Locate", "Rows", "Sweep"]

# Given the indices of each plate, returns results that have the draws on dimension 0.
Evaluate = Callable[[Tensors], Tensors]
# Given all the batches of a result, the dimension (from the right) along which the plate runs.
Locate = Callable[[str, Tensor, Plate], int | None]

# Batches are mapped together up to this many indices, which bounds the memory of a sweep.
_AT_ONCE = 32_768
# A chunk has as many rows as hold this many numbers for one draw, so that a few draws' work stays
# in the cache. The data of a row may be wide though it holds few, so the rows are bounded too.
_CHUNK_NUMBERS, _CHUNK_ROWS = 50_000, 8192


class Sweep:
    """Runs every batch of every subsampled plate, and joins the results to full size."""

    def __init__(self, plates: Mapping[str, Plate], device: torch.device) -> None:
        self.plates, self.device = list(plates.values()), device
        self.mappers = {plate.name: Mapper() for plate in self.plates}

    def __len__(self) -> int:
        return math.prod(map(_count, self.plates))

    def __iter__(self) -> Iterator[Tensors]:
        """Indices that together cover every plate."""
        for choice in itertools.product(*(range(_count(plate)) for plate in self.plates)):
            batches = zip(self.plates, choice, strict=True)
            yield {plate.name: self._batches(plate, i, 1)[0] for plate, i in batches}

    def __call__(self, evaluate: Evaluate, locate: Locate) -> Tensors:
        def sweep(depth: int, chosen: Tensors) -> Tensors:
            if depth == len(self.plates):
                return evaluate(chosen)
            plate, parts = self.plates[depth], []

            def deeper(batch: Tensors) -> Tensors:
                return sweep(depth + 1, chosen | batch)

            step = max(2, _AT_ONCE // plate.batch)
            for first in range(0, _count(plate), step):
                batches = self._batches(plate, first, min(step, _count(plate) - first))
                parts.append(self.mappers[plate.name](deeper, {plate.name: batches}, len(batches)))
            results = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
            return {name: _join(x, locate(name, x, plate), plate) for name, x in results.items()}

        return sweep(0, {})

    def _batches(self, plate: Plate, first: int, count: int) -> Tensor:
        """The last batch wraps around, and what it repeats is cut off the results."""
        places = torch.arange(
            first * plate.batch, (first + count) * plate.batch, device=self.device
        )
        return places.view(count, -1) % plate.size


class Chunk(NamedTuple):
    """Some batches ``(batches, rows)`` of one plate, and how often each row counts."""

    indices: Tensor
    weights: Tensor


class Rows:
    """A plate of data, in chunks of one shape whose weights add up to its size.

    Arguments:
        plate: The plate.
        numbers: How many numbers the gradient at one draw holds for one batch.
        device: Where the indices go.

    Attributes:
        work: The same for one chunk.
    """

    def __init__(self, plate: Plate, numbers: int, device: torch.device) -> None:
        self.plate, self.device = plate, device
        most = max(1, min(_CHUNK_NUMBERS // numbers, _CHUNK_ROWS // plate.batch))
        self._chunks = -(-_count(plate) // most)
        self._shape = -(-_count(plate) // self._chunks), plate.batch
        self.work = numbers * self._shape[0]

    def __len__(self) -> int:
        return self._chunks

    def __iter__(self) -> Iterator[Chunk]:
        """Every row once. The last chunk wraps around, with no weight on what it repeats."""
        first = torch.arange(math.prod(self._shape), device=self.device).view(self._shape)
        ones = torch.ones_like(first, dtype=torch.float64)
        for start in range(0, self.plate.size, first.numel()):
            places = first + start
            if start + first.numel() <= self.plate.size:
                yield Chunk(places, ones)
            else:
                yield Chunk(places % self.plate.size, ones * (places < self.plate.size))

    def sample(self, count: int, generator: torch.Generator) -> list[Chunk]:
        """Chunks of rows that are drawn independently, so that the data may be in any order."""
        shape = count, *self._shape
        indices = torch.randint(self.plate.size, shape, generator=generator, device="cpu")
        weight = self.plate.size / indices.numel()
        weights = torch.full(self._shape, weight, dtype=torch.float64, device=self.device)
        return [Chunk(part.to(self.device), weights) for part in indices]


def _count(plate: Plate) -> int:
    return -(-plate.size // plate.batch)


def _join(results: Tensor, dim: int | None, plate: Plate) -> Tensor:
    if dim is None:
        return results.mean(0) if results.is_floating_point() else results[0]
    return results.movedim(0, dim - 1).flatten(dim - 1, dim).narrow(dim, 0, plate.size)
