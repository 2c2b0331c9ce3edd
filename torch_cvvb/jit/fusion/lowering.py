"""Turns the calls of a tape into statements, and leaves to torch those that have no rule."""

import copy
import ctypes
import inspect
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..operators import traits
from ..tape import Call, Tape, Value
from .errors import CannotFuseError, NoRuleError
from .expressions import expression, rounded
from .pointwise import FORMULAS
from .products import is_tall, transposed
from .statements import Array, Buffer, Statement, TorchCall, assign
from .structured import RULES

__all__ = ["Lowering"]

aten = torch.ops.aten

_WRITTEN = (torch.float64, torch.float32, torch.bool)
_KINDS = {torch.bool: 0, torch.int64: 1, torch.float32: 2, torch.float64: 2}  # all that are read
_CONVERSIONS = {"clone", "_to_copy", "copy", "fill"}  # which go straight to the result's dtype
_EXACT = 2**53  # the kernels compute in float64, which holds every integer below this
# The kernels take these one entry at a time, so torch is quicker on more than _FEW.
_UNVECTORISED = {"pow", "erf", "erfc", "sin", "cos"}
_FEW = 1024


def _rows_of(table: Tensor, indices: Tensor, *_: Any, out: Tensor) -> None:
    torch.index_select(table, 0, indices.reshape(-1), out=out.view(indices.numel(), -1))


# These can put their result into the workspace, which saves the page faults of new memory.
_WITH_OUT: dict[Any, Any] = {aten.mm.default: aten.mm.out, aten.bmm.default: aten.bmm.out}
_WITH_OUT |= {aten.addmm.default: aten.addmm.out, aten.embedding.default: _rows_of}


@cache
def _fits(name: str, count: int, keywords: tuple[str, ...]) -> bool:
    """Whether a rule or formula takes such arguments, as that of ``div`` takes no rounding mode."""
    rule, count = (RULES[name], count + 1) if name in RULES else (FORMULAS[name], count)
    try:
        inspect.signature(rule).bind(*range(count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def _common_dtype(name: str, call: Call, result: torch.dtype) -> torch.dtype:
    """The dtype to which ATen converts the operands of a call, before it computes anything.

    Floats go before integers, and these before booleans. Within the highest kind, tensors with
    dimensions decide, or else those without, or else Python's numbers.
    """
    if name in _CONVERSIONS:
        return torch.float64
    if result.is_floating_point and not call.writes:
        return result
    ranks = []
    for x in (*call.args, *call.kwargs.values()):
        if type(x) is Value:
            ranks.append((_KINDS[x.dtype], 1 + bool(x.shape), x.dtype.itemsize, x.dtype))
        elif type(x) in (float, int):
            dtype = torch.get_default_dtype() if type(x) is float else torch.int64
            ranks.append((_KINDS.get(dtype, 2), 0, 0, dtype))
    return max(ranks, key=lambda rank: rank[:3])[3]


def _by_columns(matrix: Value) -> Value:
    other = copy.copy(matrix)
    other.base, other.stride, other.memory = other, (1, matrix.shape[0]), id(other)
    return other


class Lowering:
    """The work of a tape as statements and calls of torch, in the order of the tape.

    Attributes:
        constants: The tensor behind each buffer that never changes.
    """

    def __init__(self, tape: Tape) -> None:
        self._arrays: dict[Value, Array] = {}
        self._padded: dict[Value, tuple[Value, int]] = {}
        self._written = {value.memory for call in tape.calls for value in call.writes}
        self._numbers: dict[Value, float] = {}
        self.constants: dict[Buffer, Tensor] = {}
        self.items: list[Statement | TorchCall] = []
        for value in (*tape.inputs, *tape.held):
            buffer = self._place(value, value).buffer
            if value.tensor is not None and value not in tape.live:
                self.constants[buffer] = value.tensor.detach()
        for call in tape.calls:
            if call.writes or any(v is not None and v.base is v for v in call.results):
                self.items += self._lower(call)

    def array(self, value: Value) -> Array:
        """Where a value lies."""
        if value not in self._arrays:
            base = self._arrays[value.base]
            if value.dtype != base.buffer.dtype:
                raise CannotFuseError("it views a tensor as another dtype")
            offset = base.offset + int(value.offset - value.base.offset)
            self._arrays[value] = Array(base.buffer, offset, tuple(value.shape), value.stride)
        return self._arrays[value]

    def _place(self, value: Value, owner: Value | None) -> Array:
        size = 1 + sum([(n - 1) * s for n, s in zip(value.shape, value.stride, strict=True)])
        buffer = Buffer(value.dtype, size, value.memory, owner)
        array = self._arrays[value] = Array(buffer, 0, tuple(value.shape), value.stride)
        return array

    def _lower(self, call: Call) -> Sequence[Statement | TorchCall]:
        try:
            return self._statements(call)
        except NoRuleError:
            pass
        reads = [self.array(value).buffer for value in call.reads]
        fresh = [value for value in call.results if value is not None and value.base is value]
        if call.op in _WITH_OUT and fresh[0].device.type == "cpu" and fresh[0].shape.numel():
            place, copies = self._place(out := fresh[0], None), []
            if call.op is aten.mm.default and is_tall(*call.reads):
                out = _by_columns(out)  # the copy joins the loop that reads it, and needs no memory
                copies = [assign(transposed(place), transposed(self._place(out, None)))]
            call = replace(call, op=_WITH_OUT[call.op], kwargs=call.kwargs | {"out": out})
            return [
                TorchCall(replace(call, results=[None]), reads, [self.array(out).buffer]),
                *copies,
            ]
        writes = [self.array(value).buffer for value in call.writes]
        return [TorchCall(call, reads, writes + [self._place(v, v).buffer for v in fresh])]

    def _statements(self, call: Call) -> list[Statement]:
        name = traits(call.op).name
        name = name.removesuffix("_") if call.writes else name
        if call.random or not (name in FORMULAS or name in RULES):
            raise NoRuleError("there is no rule")
        if not _fits(name, len(call.args), tuple(call.kwargs)):
            raise NoRuleError("the rule has other arguments")
        result = call.writes[0] if call.writes else call.results[0]
        if (
            result is None
            or result.dtype not in _WRITTEN
            or call.writes[:1] not in ([], call.reads[:1])
        ):
            raise NoRuleError("the result is beyond the kernels")
        for value in (result, *call.reads):
            if not (value.shape.numel() and value.dtype in _KINDS and value.device.type == "cpu"):
                raise NoRuleError("a tensor is beyond the kernels")
        out = self.array(result) if call.writes else self._place(result, None)
        others = [self._place(value, None) for value in filter(None, call.results[1:])]
        if call.op is aten.slice_backward.default:
            self._padded[result] = call.reads[0], call.args[2] % len(result.shape)
        elif call.op is aten.sum.dim_IntList and call.args[1]:
            call = replace(call, args=(self._unpadded(*call.args[:2]), *call.args[1:]))
        if name in RULES:
            kwargs = {key: self._structure(x) for key, x in call.kwargs.items()}
            return list(RULES[name](out, *map(self._structure, call.args), **kwargs))
        return self._pointwise(name, call, out, *others)

    def _pointwise(self, name: str, call: Call, out: Array, *others: Array) -> list[Statement]:
        dtype = _common_dtype(name, call, out.buffer.dtype)
        narrow = dtype == torch.float32
        if dtype not in _KINDS:
            raise NoRuleError("it computes in half precision")
        if dtype == torch.int64:
            tensors = sum(value.dtype == dtype for value in call.reads)
            if tensors > 1 or any(type(x) is int and abs(x) >= _EXACT for x in call.args):
                raise NoRuleError("float64 cannot tell large integers apart")

        def operand(argument: Any) -> Any:
            if type(argument) is Value:
                if (number := self._number(argument)) is not None:
                    return expression(operand(number))
                entries = self._compact(argument).read(out.shape)
                return rounded(entries) if narrow and argument.dtype.itemsize > 4 else entries
            if isinstance(argument, complex):
                raise NoRuleError("a number is complex")
            if narrow and type(argument) in (float, int):
                return ctypes.c_float(argument).value
            return argument

        args = [operand(x) for x in call.args]
        kwargs = {key: operand(x) for key, x in call.kwargs.items()}
        if name == "nan_to_num":
            if not out.buffer.dtype.is_floating_point:
                raise NoRuleError("it has nothing to replace")
            args, kwargs = (args + [None] * 3)[:4], {"largest": torch.finfo(dtype).max}
        values = FORMULAS[name](*args, **kwargs)
        statements = list(map(assign, (out, *others), values if others else [values]))
        if statements[0].value.code in _UNVECTORISED and out.buffer.size > _FEW:
            raise NoRuleError("torch is quicker")
        return statements

    def _unpadded(self, value: Value, dims: list[int]) -> Value:
        """Leaves out the zeros that the gradient of a slice has, if they are only summed over."""
        while value in self._padded and value.memory not in self._written:
            source, dim = self._padded[value]
            if not {dim, dim - len(value.shape)} & set(dims) or source.memory in self._written:
                break
            value = source
        return value

    def _structure(self, argument: Any) -> Any:
        if type(argument) is Value:
            return self._compact(argument)
        return [self._structure(x) for x in argument] if type(argument) is list else argument

    def _number(self, value: Value) -> float | None:
        """The one number in a constant, if it has only one."""
        if value not in self._numbers:
            array = self._compact(value)
            steps = zip(array.shape, array.strides, strict=True)
            if array.buffer not in self.constants or any(n > 1 and s for n, s in steps):
                return None
            self._numbers[value] = float(self.constants[array.buffer][(0,) * len(array.shape)])
        return self._numbers[value]

    def _compact(self, value: Value) -> Array:
        """A constant's array has a stride of zero wherever its numbers repeat.

        The backward pass starts from ones, and folding leaves many such tensors at full size.
        """
        array = self.array(value)
        if array.buffer not in self.constants or array.buffer.size <= _FEW:
            return array
        tensor, strides = self.constants[array.buffer], list(array.strides)
        for dim, n in enumerate(array.shape):
            first = tensor.narrow(dim, 0, 1)
            if n > 1 and strides[dim] and torch.equal(tensor, first.expand_as(tensor)):
                tensor, strides[dim] = first, 0
        return array._replace(strides=tuple(strides))
