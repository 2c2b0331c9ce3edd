"""Strided arrays, and statements that compute one entry by entry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from ..tape import Call, Value
from .errors import NoRuleError
from .expressions import Expression, Operand, expression, step

__all__ = ["RANK", "Access", "Array", "Buffer", "Statement", "TorchCall", "assign"]

RANK = 6  # the most dimensions that a loop has, as in records.h


@dataclass(eq=False, slots=True)
class Buffer:
    """Memory that arrays lie in.

    Attributes:
        memory: The same for buffers that may overlap.
        owner: The value whose tensor provides the memory. Without one it is in the workspace.
    """

    dtype: torch.dtype
    size: int
    memory: object
    owner: Value | None = None


class Access(NamedTuple):
    """An array as a statement sees it: with a stride for each dimension of the statement."""

    buffer: Buffer
    offset: int
    strides: tuple[int, ...]


class Array(NamedTuple):
    """A strided view of a buffer. Strides may be negative."""

    buffer: Buffer
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def scratch(cls, shape: Sequence[int], like: Sequence[int]) -> "Array":
        """New float64 memory, whose dimensions are in the order of the strides ``like``."""
        strides, size = [0] * len(shape), 1
        for dim in sorted(range(len(shape)), key=lambda d: (like[d] or math.inf, -d)):
            strides[dim], size = size, size * shape[dim]
        return cls(Buffer(torch.float64, size, object()), 0, tuple(shape), tuple(strides))

    def over(self, shape: Sequence[int]) -> Access:
        """Broadcast to a shape, without that shape's dimensions of size one."""
        if shape == self.shape and 1 not in shape:
            return Access(self.buffer, self.offset, self.strides)
        pad = len(shape) - len(self.shape)
        strides = [
            self.strides[d - pad] if d >= pad and self.shape[d - pad] != 1 else 0
            for d, n in enumerate(shape)
            if n != 1
        ]
        return Access(self.buffer, self.offset, tuple(strides))

    def read(self, shape: Sequence[int]) -> Expression:
        """Its entries, in a statement of that shape."""
        return Expression("load", (), self.over(shape))

    def replace(
        self, dim: int, shape: Sequence[int], strides: Sequence[int], skip: int = 0
    ) -> "Array":
        """With other dimensions in the place of one, and starting ``skip`` entries along that."""
        dim %= len(self.shape)
        return Array(
            self.buffer,
            self.offset + skip * self.strides[dim],
            (*self.shape[:dim], *shape, *self.shape[dim + 1 :]),
            (*self.strides[:dim], *strides, *self.strides[dim + 1 :]),
        )

    def narrow(self, dim: int, start: int, length: int, step: int = 1) -> "Array":
        """``length`` entries of a dimension."""
        return self.replace(dim, [length], [step * self.strides[dim]], start)

    def select(self, dim: int, index: int) -> "Array":
        """One entry of a dimension."""
        return self.replace(dim, [], [], index)

    def unsqueeze(self, dim: int) -> "Array":
        """With a dimension of size one at a place counted from the left."""
        shape, strides = self.shape, self.strides
        return self._replace(
            shape=(*shape[:dim], 1, *shape[dim:]), strides=(*strides[:dim], 0, *strides[dim:])
        )


@dataclass(eq=False, slots=True)
class Statement:
    """For every index of ``shape``, puts the value of an expression into the target.

    Attributes:
        code: ``"store"``, or ``"sum"``, ``"peak"``, ``"scatter"`` or ``"outer"`` to combine with
            the target.
        initial: What the target's buffer is filled with first.
        shift: For a scatter, what is added to the target's offset. For an outer product, the rows.
        piece: Whether it writes a part of a buffer that no other statement writes.
        loads: The accesses that the expressions read entry by entry.
        gathers: The buffers that they read in any other order.
    """

    shape: tuple[int, ...]
    target: Access
    value: Expression
    code: str = "store"
    initial: float | None = None
    shift: Expression | None = None
    piece: bool = False
    loads: list[Access] = field(default_factory=list)
    gathers: list[Buffer] = field(default_factory=list)

    def __post_init__(self) -> None:
        if 1 in self.shape:
            self.shape = tuple([n for n in self.shape if n != 1])
        if len(self.shape) > RANK or 0 in self.shape:
            raise NoRuleError("the shape is beyond the kernels")
        pending = [self.value] if self.shift is None else [self.value, self.shift]
        for node in pending:
            if node.code == "load":
                self.loads.append(node.p)
            elif type(node.p) is Access:
                self.gathers.append(node.p.buffer)
            pending += node.operands


@dataclass(eq=False, slots=True)
class TorchCall:
    """A call that is left to torch, with the buffers that it reads and writes."""

    call: Call
    reads: list[Buffer]
    writes: list[Buffer]


def assign(out: Array, value: Operand | Array, piece: bool = False) -> Statement:
    """``out[...] = value``."""
    value = value.read(out.shape) if isinstance(value, Array) else expression(value)
    if out.buffer.dtype == torch.bool and value.code not in ("lt", "le", "eq", "ne"):
        value = step("ne", value, 0)
    return Statement(out.shape, out.over(out.shape), value, piece=piece)
