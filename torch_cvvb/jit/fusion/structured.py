"""The ATen operators that reduce or move entries, as statements.

Each rule takes the result and then the operator's arguments, with arrays for tensors. One that does
not cover its arguments raises ``NoRuleError``, and torch runs that call.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch

from .errors import NoRuleError
from .expressions import Expression, step, where
from .picking import PICKS
from .pointwise import exp, log
from .products import multiply
from .statements import Array, Statement, assign

__all__ = ["RULES"]

Statements = Iterator[Statement]
Dims = Sequence[int] | int | None


class _Reduction:
    """Reduces over some dimensions of an array's shape."""

    def __init__(self, x: Array, dims: Dims) -> None:
        rank = len(x.shape)
        dims = [dims] if isinstance(dims, int) else dims or range(rank)
        self.x, self.dims = x, sorted({dim % rank for dim in dims}) if rank else []
        self.kept = tuple(1 if dim in self.dims else n for dim, n in enumerate(x.shape))

    def __call__(
        self, code: str, value: Expression, out: Array | None = None
    ) -> tuple[Array, Statement]:
        """Where the totals will be, always in float64, and the statement that puts them there."""
        total, shape = out or Array.scratch(self.kept, self.x.strides), self.x.shape
        initial = 0.0 if code == "sum" else -math.inf
        return total, Statement(shape, total.over(shape), value, code, initial)

    def keepdim(self, out: Array) -> Array:
        """A result with the reduced dimensions put back."""
        for dim in self.dims if len(out.shape) < len(self.kept) else ():
            out = out.unsqueeze(dim)
        if out.shape != self.kept:
            raise NoRuleError("it reduces over other dimensions")
        return out


def _reduce(
    code: str,
    before: Callable[[Expression], Expression] | None,
    after: Callable[[Expression, int], Expression] | None,
    out: Array,
    x: Array,
    dim: Dims = None,
    keepdim: bool = False,
    dtype: Any = None,
) -> Statements:
    reduction, value = _Reduction(x, dim), x.read(x.shape)
    out = reduction.keepdim(out)
    direct = after is None and out.buffer.dtype == torch.float64
    total, statement = reduction(code, before(value) if before else value, out if direct else None)
    yield statement
    if not direct:
        value, count = total.read(out.shape), math.prod(x.shape) // math.prod(out.shape)
        yield assign(out, after(value, count) if after else value)


def _exponentials(x: Array, dim: Dims) -> tuple[_Reduction, Array, Array, list[Statement]]:
    """The largest entries, or zero where those are infinite, and the sums of ``exp(x - that)``."""
    reduction = _Reduction(x, dim)
    peak, find = reduction("peak", x.read(x.shape))
    shift, top = Array.scratch(peak.shape, peak.strides), peak.read(peak.shape)
    tame = assign(shift, where(step("eq", abs(top), math.inf), 0, top))
    total, add = reduction("sum", exp(x.read(x.shape) - shift.read(x.shape)))
    return reduction, shift, total, [find, tame, add]


def _logsumexp(out: Array, x: Array, dim: Dims, keepdim: bool = False) -> Statements:
    reduction, shift, total, statements = _exponentials(x, dim)
    yield from statements
    yield assign(reduction.keepdim(out), log(total.read(total.shape)) + shift.read(total.shape))


def _softmax(logarithm: bool, out: Array, x: Array, dim: int, half_to_float: bool) -> Statements:
    _, shift, total, statements = _exponentials(x, dim)
    yield from statements
    scale, sums = Array.scratch(total.shape, total.strides), total.read(total.shape)
    sums = sums + 0 * sums  # an infinite entry makes them all NaN
    yield assign(scale, log(sums) if logarithm else sums)
    shifted, by = x.read(x.shape) - shift.read(x.shape), scale.read(x.shape)
    yield assign(out, shifted - by if logarithm else exp(shifted) / by)


def _softmax_backward(
    logarithm: bool, out: Array, grad: Array, result: Array, dim: int, input_dtype: Any
) -> Statements:
    g, y = grad.read(out.shape), result.read(out.shape)
    total, statement = _Reduction(result, dim)("sum", g if logarithm else g * y)
    yield statement
    sums = total.read(out.shape)
    yield assign(out, g - exp(y) * sums if logarithm else y * (g - sums))


def _cat(out: Array, parts: Sequence[Array], dim: int = 0) -> Statements:
    start = 0
    for part in parts:
        yield assign(out.narrow(dim, start, part.shape[dim]), part, piece=True)
        start += part.shape[dim]


def _stack(out: Array, parts: Sequence[Array], dim: int = 0) -> Statements:
    for index, part in enumerate(parts):
        yield assign(out.select(dim, index), part, piece=True)


def _flip(out: Array, x: Array, dims: Sequence[int]) -> Statements:
    for dim in dims if x.shape else ():
        x = x.narrow(dim, x.shape[dim] - 1, x.shape[dim], -1)
    yield assign(out, x)


def _select_backward(out: Array, grad: Array, sizes: Any, dim: int, index: int) -> Statements:
    yield assign(out, 0.0)
    yield assign(out.select(dim, index % out.shape[dim]), grad)


def _slice_backward(
    out: Array, grad: Array, sizes: Any, dim: int, start: int, end: int, stride: int
) -> Statements:
    picked = range(out.shape[dim])[start:end:stride]
    yield assign(out, 0.0)
    yield assign(out.narrow(dim, picked.start, len(picked), stride), grad)


def _pad(out: Array, x: Array, pad: Sequence[int], value: float = 0) -> Statements:
    yield assign(out, value)
    for i, (left, right) in enumerate(zip(pad[::2], pad[1::2], strict=True)):
        length = x.shape[-1 - i] + min(left, 0) + min(right, 0)
        if length <= 0:
            return
        x, out = x.narrow(-1 - i, max(-left, 0), length), out.narrow(-1 - i, max(left, 0), length)
    yield assign(out, x)


def _constant(value: float, out: Array, *_: Any, **__: Any) -> Statements:
    yield assign(out, value)


def _is_zero(x: Expression, _: int = 0) -> Expression:
    return step("eq", x, 0)


RULES: dict[str, Callable[..., Statements]] = {
    "sum": partial(_reduce, "sum", None, None),
    "mean": partial(_reduce, "sum", None, lambda total, count: total / count),
    "amax": partial(_reduce, "peak", None, None),
    "amin": partial(_reduce, "peak", lambda x: -x, lambda peak, _: -peak),
    "any": partial(_reduce, "sum", abs, None),
    "all": partial(_reduce, "sum", _is_zero, _is_zero),
    "_is_all_true": partial(_reduce, "sum", _is_zero, _is_zero),
    "logsumexp": _logsumexp,
    "_softmax": partial(_softmax, False),
    "_log_softmax": partial(_softmax, True),
    "_softmax_backward_data": partial(_softmax_backward, False),
    "_log_softmax_backward_data": partial(_softmax_backward, True),
    "mm": multiply,
    "cat": _cat,
    "stack": _stack,
    "flip": _flip,
    "select_backward": _select_backward,
    "slice_backward": _slice_backward,
    "constant_pad_nd": _pad,
    **PICKS,
}
RULES |= dict.fromkeys(("zeros", "zeros_like", "new_zeros"), partial(_constant, 0.0))
RULES |= dict.fromkeys(("ones", "ones_like", "new_ones"), partial(_constant, 1.0))
RULES |= dict.fromkeys(("empty", "empty_like", "new_empty"), lambda *_, **__: iter(()))
