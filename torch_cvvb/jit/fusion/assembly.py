"""Writes loops of statements as the records that kernels.cpp reads."""

import ctypes
import math
import struct
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

import torch

from .expressions import Expression
from .statements import RANK, Access, Buffer, Statement

__all__ = ["Assembly", "Loop"]

# All as in kernels.cpp.
_BLOCK = 256
_CODES = """load gather store sum peak scatter clear position fill affine add sub mul div max min
lt le eq ne where abs sqrt exp expm1 log log1p floor pow lgamma erf erfc sin cos"""
_CODE = {name: number for number, name in enumerate(_CODES.split())}
_TYPE = {torch.float64: 0, torch.float32: 1, torch.bool: 2, torch.int64: 3}
_LOOP = struct.Struct(f"{3 + RANK}q")
_STEP = struct.Struct("6i2d")
_ACCESS = struct.Struct(f"6i{1 + RANK}q")

_WRITES = ("store", "sum", "peak", "scatter", "clear")
_SHORTEST_RUN = 8  # one vector: for less, a table of every entry is quicker

# The code, the numbers of the steps that give its operands, p, q, and whether it rounds to float32.
Step = tuple[str, tuple[int, ...], Any, float, bool]


class Loop:
    """Statements of one shape as steps, in which nothing is computed or loaded twice.

    Attributes:
        loaded: The buffers that it reads from memory.
    """

    def __init__(self, statements: Sequence[Statement]) -> None:
        self.shape = statements[0].shape
        self.steps: list[Step] = []
        self.loaded: set[Buffer] = set()
        self._known: dict[Any, int] = {}
        for statement in statements:
            target = statement.target
            if statement.initial is not None:
                self.steps.append(("clear", (), target, statement.initial, False))
            operands = [self._emit(statement.value, target.buffer.dtype == torch.float32)]
            if statement.shift is not None:
                operands.append(self._emit(statement.shift))
            self.steps.append((statement.code, tuple(operands), target, 0.0, False))
            if statement.code == "store":
                self._known[target] = operands[0]
            else:
                self.loaded.add(target.buffer)

    def _emit(self, node: Expression, narrow: bool = False) -> int:
        if node.code == "rounded":
            return self._emit(node.operands[0], True)
        if node.code in ("load", "gather") and narrow:
            if node.p.buffer.dtype in (torch.float32, torch.bool):
                return self._emit(node)
            node = Expression("affine", (node,), 1.0, -0.0)
        step = node.code, tuple([self._emit(x) for x in node.operands]), node.p, node.q, narrow
        if narrow and (wide := self._known.get((*step[:-1], False))) is not None:
            step = "affine", (wide,), 1.0, -0.0, True
        key = node.p if node.code == "load" else step
        if (number := self._known.get(key)) is None:
            number = self._known[key] = len(self.steps)
            self.steps.append(step)
            if node.code in ("load", "gather"):
                self.loaded.add(node.p.buffer)
        return number

    def keep(self, wanted: Collection[Buffer]) -> set[Buffer]:
        """Drops the stores to the workspace that nothing wants. Returns the buffers in use."""
        used, buffers = set[int](), set[Buffer]()
        for number in reversed(range(len(self.steps))):
            code, operands, p, _, _ = self.steps[number]
            if number in used or (code in _WRITES and (p.buffer.owner or p.buffer in wanted)):
                used.add(number)
                used.update(operands)
                if type(p) is Access:
                    buffers.add(p.buffer)
        self.order = sorted(used)
        return buffers


class Assembly:
    """The records of some loops, and the table of addresses that they refer to.

    Attributes:
        slots: The place of each buffer in ``addresses``.
    """

    def __init__(self, loops: Sequence[Loop]) -> None:
        self.slots: dict[Buffer, int] = {}
        self.starts = [0]  # the first step of each loop
        self._records: tuple[list[bytes], ...] = [], [], []
        self._tables: dict[tuple, tuple[int, int, int]] = {}
        self._offsets: list[torch.Tensor] = [torch.zeros(1, dtype=torch.int64, device="cpu")]
        self._registers = 1
        for loop in loops:
            self._add(loop)
        self.addresses = (ctypes.c_void_p * len(self.slots))()
        records = (b"".join(part) for part in self._records)
        self._parts: list[Any] = [
            *(ctypes.create_string_buffer(part, len(part) + 1) for part in records),
            torch.cat(self._offsets),
            self.addresses,
            torch.zeros(self._registers * _BLOCK, dtype=torch.float64, device="cpu"),
            (ctypes.c_void_p * self._registers)(),
        ]
        self.program = (ctypes.c_void_p * len(self._parts))(
            *(x.data_ptr() if torch.is_tensor(x) else ctypes.addressof(x) for x in self._parts)
        )

    def _add(self, loop: Loop) -> None:
        loops, steps, accesses = self._records
        work = [(number, *loop.steps[number]) for number in loop.order]
        touched = [p for _, _, _, p, _, _ in work if type(p) is Access]
        written = {p.buffer.memory for _, code, _, p, _, _ in work if code in _WRITES}
        dims, block, sizes = _tiling(loop.shape, tuple(dict.fromkeys(p.strides for p in touched)))
        loops.append(_LOOP.pack(len(work), math.prod(block[:-1]), block[-1], *sizes))
        last = {operand: number for number, _, operands, *_ in work for operand in operands}
        registers: dict[int, int] = {}
        free: list[int] = []
        count = 0
        for number, code, operands, p, q, narrow in work:
            a, b, c = ([registers[x] for x in operands] + [0, 0, 0])[:3]
            if type(p) is Access:
                c = len(accesses)
                accesses.append(self._access(code, p, dims, block, p.buffer.memory in written))
                p, q = (q, p.buffer.size) if code == "clear" else (0.0, 0.0)
            if code not in _WRITES:
                if not free:
                    free.append(count)
                    count += 1
                registers[number] = free.pop()
            steps.append(_STEP.pack(_CODE[code], narrow, registers.get(number, 0), a, b, c, p, q))
            free += [registers[x] for x in set(operands) if last[x] == number]
        self._registers = max(self._registers, count)
        self.starts.append(len(steps))

    def _access(
        self, code: str, access: Access, dims: Sequence[int], block: tuple[int, ...], written: bool
    ) -> bytes:
        buffer = access.buffer
        strides = [access.strides[dim] for dim in dims] or [0]
        pattern = block, tuple(strides[: len(block)]), code in ("gather", "scatter")
        if pattern not in self._tables:
            run, unit, offsets = _runs(*pattern)
            self._tables[pattern] = run, unit, sum(map(len, self._offsets))
            self._offsets.append(offsets)
        run, unit, table = self._tables[pattern]
        whole = unit and run == math.prod(block)
        borrow = bool(whole and buffer.dtype == torch.float64 and not written)
        outer = (strides[len(block) - 1 :] + [0] * RANK)[:RANK]
        slot = self.slots.setdefault(buffer, len(self.slots))
        return _ACCESS.pack(
            slot, _TYPE[buffer.dtype], run, unit, borrow, table, access.offset, *outer
        )


@lru_cache(maxsize=1024)
def _tiling(
    shape: tuple[int, ...], accesses: tuple[tuple[int, ...], ...]
) -> tuple[list[int], tuple[int, ...], list[int]]:
    """How to go through a shape, for accesses with these strides. All is listed fastest first.

    Returns:
        The dimensions, without those that continue the one before in every access; the shape of a
        block, whose last dimension may be a chunk; and the sizes from that dimension on.
    """
    leader = max(accesses, key=lambda strides: sum(map(bool, strides)), default=shape)
    order = sorted(range(len(shape)), key=lambda d: (abs(leader[d]) or math.inf, -d))
    dims, sizes = list[int](), list[int]()
    for dim in order:
        if dims and all(s[dim] == s[dims[-1]] * sizes[-1] for s in accesses):
            sizes[-1] *= shape[dim]
        else:
            dims.append(dim)
            sizes.append(shape[dim])
    sizes, split, inner = sizes or [1], 0, 1
    while split < len(sizes) - 1 and 2 * inner * sizes[split] <= _BLOCK:
        inner, split = inner * sizes[split], split + 1
    block = (*sizes[:split], min(sizes[split], _BLOCK // inner))
    return dims, block, (sizes[split:] + [1] * RANK)[:RANK]


@lru_cache(maxsize=1024)
def _runs(
    block: tuple[int, ...], strides: tuple[int, ...], singly: bool
) -> tuple[int, int, torch.Tensor]:
    """The length and the unit of the runs in which a block lies, and where each starts."""
    unit, run = strides[0], 1
    for size, stride in zip(block, strides, strict=True):
        if singly or unit not in (0, 1) or (stride != unit * run and size > 1):
            break
        run *= size
    if run < min(_SHORTEST_RUN, math.prod(block)):
        run = 1
    offsets = [0]
    for size, stride in zip(block, strides, strict=True):
        offsets = [i * stride + offset for i in range(size) for offset in offsets]
    return run, int(unit == 1), torch.tensor(offsets[::run], dtype=torch.int64, device="cpu")
