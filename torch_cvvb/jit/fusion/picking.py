"""The ATen operators that pick entries by an index, or add to those, as statements.

What is picked is described by an array that has a stride of zero where it is indexed, and a shift.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from .errors import NoRuleError
from .expressions import Expression
from .statements import Array, Statement, assign

__all__ = ["PICKS"]

# A table is copied into a better layout if this many entries are picked, and each twice on average.
_MANY, _REUSE = 2048, 2

# The picked entries, their shift, and the dimensions of the table along which an index varies.
Picked = tuple[Array, Expression, set[int]]


def _position(
    index: Array, shape: Sequence[int], x: Array, dim: int, wraps: bool, *earlier: Expression
) -> Expression:
    size = x.shape[dim]
    return Expression("position", earlier, index.over(shape), (size, -size * wraps, x.strides[dim]))


def _along(x: Array, dim: int, index: Array) -> Picked:
    """As in ``gather``."""
    if not index.shape or len(x.shape) != len(index.shape):
        raise NoRuleError("it picks from a scalar")
    spread = x.replace(dim, [1], [0])._replace(shape=index.shape)
    varying = {dim % len(x.shape), *(d for d, stride in enumerate(index.strides) if stride)}
    return spread, _position(index, index.shape, x, dim, False), varying


def _indexed(x: Array, indices: Sequence[Array | None], wraps: bool = True) -> Picked:
    """As in ``x[indices]``."""
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    if any(index.buffer.dtype != torch.int64 for index in given.values()):
        raise NoRuleError("it is indexed by a mask")
    picked = np.broadcast_shapes(*(index.shape for index in given.values()))  # torch's loads SymPy
    rest = [dim for dim in range(len(x.shape)) if dim not in given]
    place = min(given) if max(given) - min(given) < len(given) else 0
    shape, strides = [x.shape[dim] for dim in rest], [x.strides[dim] for dim in rest]
    shape[place:place], strides[place:place] = picked, [0] * len(picked)
    shift: list[Expression] = []
    for dim, index in given.items():
        for _ in rest[place:]:
            index = index.unsqueeze(len(index.shape))
        shift = [_position(index, shape, x, dim, wraps, *shift)]
    return Array(x.buffer, x.offset, tuple(shape), tuple(strides)), shift[0], set(given)


def _selected(x: Array, dim: int, index: Array) -> Picked:
    """As in ``index_select``."""
    if not x.shape or len(index.shape) != 1:
        raise NoRuleError("it picks from or by a scalar")
    return _indexed(x, [*[None] * (dim % len(x.shape)), index], wraps=False)


def _side_by_side(x: Array, picked: Picked) -> Array | None:
    """Memory for a copy of a table in which the entries that one index picks are neighbours."""
    spread, _, varying = picked
    shared = [d for d, n in enumerate(x.shape) if n > 1 and d not in varying]
    if not shared or math.prod(spread.shape) < max(_MANY, _REUSE * math.prod(x.shape)):
        return None
    shared.sort(key=lambda d: -x.shape[d])
    if x.strides[shared[0]] in (0, 1):
        return None
    return Array.scratch(
        x.shape, [shared.index(d) + 1 if d in shared else 0 for d in range(len(x.shape))]
    )


def _take(locate: Callable[..., Picked], out: Array, x: Array, *how: Any) -> Iterator[Statement]:
    if not x.buffer.dtype.is_floating_point:
        raise NoRuleError("it picks integers")
    picked = locate(x, *how)
    if (table := _side_by_side(x, picked)) is not None:
        yield assign(table, x)
        picked = locate(table, *how)
    yield assign(out, Expression("gather", (picked[1],), picked[0].over(out.shape)))


def _add_at(
    locate: Callable[..., Picked], out: Array, x: Array, how: tuple, values: Array
) -> Iterator[Statement]:
    picked = locate(out, *how)
    total = _side_by_side(out, picked) or out
    if total.buffer.dtype != torch.float64:
        total = Array.scratch(out.shape, out.strides)
    spread, shift, _ = picked if total is out else locate(total, *how)
    if total != x:
        yield assign(total, x)
    shape = spread.shape
    if len(values.shape) > len(shape):
        raise NoRuleError("the values have dimensions to spare")
    yield Statement(shape, spread.over(shape), values.read(shape), "scatter", shift=shift)
    if total is not out:
        yield assign(out, total)


def _index_put(
    out: Array, x: Array, indices: Any, values: Array, accumulate: bool = False
) -> Iterator[Statement]:
    if not accumulate:
        raise NoRuleError("it overwrites")
    return _add_at(_indexed, out, x, (indices,), values)


def _add_along(
    locate: Callable[..., Picked], out: Array, x: Array, dim: int, index: Array, values: Array
) -> Iterator[Statement]:
    return _add_at(locate, out, x, (dim, index), values)


PICKS: dict[str, Callable[..., Iterator[Statement]]] = {
    "gather": partial(_take, _along),
    "index": partial(_take, _indexed),
    "index_select": partial(_take, _selected),
    "scatter_add": partial(_add_along, _along),
    "index_add": partial(_add_along, _selected),
    "index_put": _index_put,
}
