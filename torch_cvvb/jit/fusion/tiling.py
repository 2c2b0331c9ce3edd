"""Chooses the order in which a loop goes through its entries, and cuts them into blocks.

On many rows the draws usually go fastest. A row's index is then read once for all the draws, and
their entries in a table of effects are neighbours, so that a gather or a scatter moves vectors.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch

__all__ = ["BLOCK", "Pattern", "Tiling", "offsets", "run_of", "tiling"]

BLOCK = 256  # entries, as in records.h
_WORTH_CHOOSING = 8 * BLOCK  # entries in a loop
# Rough cycles for moving an entry: within a vector, and by itself. Starting a run takes _PER_RUN.
_IN_VECTOR, _SINGLY, _PER_RUN = 0.25, 1.0, 1.0

Pattern = tuple[str, tuple[int, ...]]  # a step's code, and the strides of its access


class Tiling(NamedTuple):
    """How to go through a shape. All is listed fastest first.

    Attributes:
        dims: The dimensions, without those that continue the one before in every access.
        block: The shape of a block, whose last dimension may be a chunk.
        sizes: The sizes from that dimension on.
        lanes: How many consecutive entries have the same value of every index.
    """

    dims: tuple[int, ...]
    block: tuple[int, ...]
    sizes: tuple[int, ...]
    lanes: int


@lru_cache(maxsize=1024)
def tiling(shape: tuple[int, ...], patterns: tuple[Pattern, ...]) -> Tiling:
    """The tiling for a loop with these accesses."""
    if any(code == "matrix" for code, _ in patterns):
        return _in_order((0, 1), shape, patterns)
    leader = max((s for _, s in patterns), key=lambda s: sum(map(bool, s)), default=shape)
    order = sorted(range(len(shape)), key=lambda d: (abs(leader[d]) or math.inf, -d))
    if math.prod(shape) < _WORTH_CHOOSING:
        return _in_order(order, shape, patterns)
    orders = [[first, *(d for d in order if d != first)] for first in order]
    tilings = [_in_order(order, shape, patterns) for order in orders]
    return min(tilings, key=lambda tiles: sum(_cost(tiles, *pattern) for pattern in patterns))


def run_of(tiles: Tiling, code: str, strides: Sequence[int]) -> tuple[int, int]:
    """The length and the stride of the runs in which a block lies, given the strides of `dims`."""
    if code in ("gather", "scatter"):  # each run has a shift of its own
        return tiles.lanes, strides[0] if tiles.lanes > 1 else 1
    run = 1
    for size, stride in zip(tiles.block, strides, strict=False):
        if stride != strides[0] * run and size > 1:
            break
        run *= size
    return run, strides[0]


@lru_cache(maxsize=1024)
def offsets(block: tuple[int, ...], strides: tuple[int, ...], run: int) -> torch.Tensor:
    """Where each run of a block starts."""
    found = [0]
    for size, stride in zip(block, strides, strict=True):
        found = [i * stride + offset for i in range(size) for offset in found]
    return torch.tensor(found[::run], dtype=torch.int64, device="cpu")


def _in_order(order: Sequence[int], shape: Sequence[int], patterns: Sequence[Pattern]) -> Tiling:
    dims, sizes = list[int](), list[int]()
    for dim in order:
        if dims and all(s[dim] == s[dims[-1]] * sizes[-1] for _, s in patterns):
            sizes[-1] *= shape[dim]
        else:
            dims.append(dim)
            sizes.append(shape[dim])
    sizes, split, inner = sizes or [1], 0, 1
    while split < len(sizes) - 1 and 2 * inner * sizes[split] <= BLOCK:
        inner, split = inner * sizes[split], split + 1
    block = (*sizes[:split], min(sizes[split], BLOCK // inner))
    shared = split and not any(code == "position" and s[dims[0]] for code, s in patterns)
    return Tiling(tuple(dims), block, tuple(sizes[split:]), block[0] if shared else 1)


def _cost(tiles: Tiling, code: str, strides: tuple[int, ...]) -> float:
    if code == "position":
        return _SINGLY / tiles.lanes
    ordered = [strides[dim] for dim in tiles.dims]
    if code == "load" and not any(ordered[len(tiles.block) - 1 :]):
        return 0.0  # it is the same in every block
    run, unit = run_of(tiles, code, ordered)
    in_vectors = run > 1 and unit in (0, 1)
    return (_IN_VECTOR if in_vectors else _SINGLY) + _PER_RUN / run
