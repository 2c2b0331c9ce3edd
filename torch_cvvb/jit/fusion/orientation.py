"""Stores tall, thin matrices by columns.

vmap makes ``features @ beta`` a product with a row for each datum and a column for each draw. BLAS
fills its transpose two or three times sooner, and the loops then run along the data.
"""

import math

import torch

from ..operators import traits
from ..tape import Call, Tape, Value
from .pointwise import FORMULAS

__all__ = ["by_columns", "place_by_columns"]

aten = torch.ops.aten

_WIDEST, _THIN = 64, 4  # columns, and how many times as many rows


def by_columns(tape: Tape) -> set[Value]:
    """The results to store that way. All that reads them must take any strides."""
    chosen = {value for call in tape.calls if (value := _thin_result(call))}
    chosen -= {value.base for value in tape.returned}
    for call in tape.calls if chosen else ():
        makes = any(value and value.base is value for value in call.results)
        takes_any = call.op is aten.mm.default or traits(call.op).name in FORMULAS
        for value in call.reads if makes or call.writes else ():
            if value.base in chosen and (
                call.writes or not (takes_any and place_by_columns(value))
            ):
                chosen.remove(value.base)
    return chosen


def place_by_columns(value: Value) -> tuple[int, tuple[int, ...]] | None:
    """A view's offset and strides if its base is stored by columns, unless it has none then."""
    width = value.base.shape[-1]
    height = value.base.shape.numel() // width
    row, column = divmod(int(value.offset), width)
    steps = list(zip(value.shape, value.stride, strict=True))
    if column + sum((n - 1) * s for n, s in steps if s % width) >= width:
        return None  # it runs on from one row to the next
    return column * height + row, tuple(s * height if s % width else s // width for _, s in steps)


def _thin_result(call: Call) -> Value | None:
    """That of a product, or of a copy that would have to transpose its source."""
    transposes = call.op is aten.clone.default and call.reads[0].stride[-1:] > (1,)
    if not (call.op is aten.mm.default or transposes) or (value := call.results[0]) is None:
        return None
    shape = value.shape
    dense = all(n == 1 or value.stride[d] == math.prod(shape[d + 1 :]) for d, n in enumerate(shape))
    thin = 1 < shape[-1] <= _WIDEST and shape[:-1].numel() >= _THIN * shape[-1]
    return value if dense and thin and value.device.type == "cpu" else None
