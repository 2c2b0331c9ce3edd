"""Writes loops as the records that kernels.cpp reads."""

import ctypes
import math
import struct
from collections.abc import Sequence
from typing import Any

import torch

from .loops import REDUCTIONS, WRITES, FusedLoop, Step
from .statements import RANK, Access, Buffer
from .tiling import BLOCK, Tiling, offsets, run_of, tiling

__all__ = ["SHARED_SIZES", "Assembly"]

# All as in records.h.
_CODES = """load position gather product store sum peak scatter outer clear fill affine add sub mul
fma div max min lt le eq ne where abs sqrt exp expm1 log log1p floor pow lgamma erf erfc
sin cos decay log_sigmoid sigmoid_tail"""
_CODE = {name: number for number, name in enumerate(_CODES.split())}
_TYPE = {torch.float64: 0, torch.float32: 1, torch.bool: 2, torch.int64: 3}
_LOOP = struct.Struct(f"{6 + RANK}q")
_STEP = struct.Struct("8i2d3q")
_ACCESS = struct.Struct(f"6i{4 + RANK}q")
_PROGRAM = struct.Struct("6P3q")
SHARED_SIZES = (_LOOP.size, _STEP.size, _ACCESS.size, _PROGRAM.size, BLOCK, RANK, len(_CODE))

_LONG = 8 * BLOCK  # entries, in a loop that repays the search for ways to shorten its body
_GRAIN = 400_000  # entries times steps: some 50 µs, which repays waking a thread
_PER_COPY = 8  # an entry of a part's own copy of a target costs about as much as that many steps


class Assembly:
    """The records of some loops, and the table of addresses that they refer to.

    Arguments:
        loops: The loops.
        threads: The most parts to cut a loop into.

    Attributes:
        slots: The place of each buffer in ``addresses``.
        starts: The first step of each loop.
        parts: The number of parts of each loop.
    """

    def __init__(self, loops: Sequence[FusedLoop], threads: int) -> None:
        self.slots: dict[Buffer, int] = {}
        self.threads, self.starts, self.parts = threads, [0], list[int]()
        self._records: tuple[list[bytes], ...] = [], [], []
        self._tables: dict[tuple, int] = {}
        self._offsets: list[torch.Tensor] = [torch.zeros(1, dtype=torch.int64, device="cpu")]
        self._width = self._copied = 1  # the most registers, and entries of copies, in a loop
        for loop in loops:
            self._add(loop)
        # A part's scratch memory has the registers, their addresses and then its copies.
        copies = self._width * BLOCK + (self._width + 8) // 8 * 8
        room = copies + (self._copied + 7) // 8 * 8
        self.addresses = (ctypes.c_void_p * len(self.slots))()
        records = (b"".join(part) for part in self._records)
        self._memory: list[Any] = [
            *(ctypes.create_string_buffer(part, len(part) + 1) for part in records),
            torch.cat(self._offsets),
            self.addresses,
            torch.zeros(room * max(self.parts, default=1), dtype=torch.float64, device="cpu"),
        ]
        places = (x.data_ptr() if torch.is_tensor(x) else ctypes.addressof(x) for x in self._memory)
        self.program = ctypes.create_string_buffer(
            _PROGRAM.pack(*places, self._width, copies, room)
        )

    def _add(self, loop: FusedLoop) -> None:
        if is_long := math.prod(loop.shape) >= _LONG:
            loop.contract()
        work = {number: loop.steps[number] for number in loop.order}
        touching = [(code, p) for code, _, p, _, _ in work.values() if type(p) is Access]
        patterns = [(code, p.strides) for code, p in touching if code != "clear"]
        tiles = tiling(loop.shape, tuple(patterns if is_long else dict.fromkeys(patterns)))
        written = {p.buffer.memory for code, p in touching if code in WRITES}
        setup = [number for number, step in work.items() if step[0] == "clear"]
        once = _invariant(work, tiles) if is_long else {}
        body = [n for n, step in work.items() if step[0] != "clear" and n not in once]
        parts, copies = self._divide(work, tiles, len(body)) if is_long else (1, {})

        loops, steps, accesses = self._records
        last = {x: number for number in body for x in work[number][1] if x not in once}
        registers: dict[int | None, int] = {None: -1}
        free, count = list[int](), 0
        for number in (*setup, *once, *body):
            code, operands, p, q, narrow = work[number]
            a, b, c = ([registers[x] for x in operands] + [-1, -1, -1])[:3]
            access, integers = len(accesses), (0, 0, 0)
            if type(p) is Access:
                shared = p.buffer.memory in written
                accesses.append(self._access(code, p, tiles, shared, copies.get(number, -1)))
                if code == "matrix":  # no step of its own, but a part of each product with it
                    registers[number] = access
                    last.pop(number, None)
                    continue
                if code in ("product", "outer"):
                    a, b = (-1, a) if code == "product" else (a, b)
                    integers = work[operands[-1]][3]
                elif code == "position":
                    integers = q
                p, q = q if code == "clear" else tiles.lanes, 0.0
            out = 0
            if code not in WRITES:
                out = registers[number] = free.pop() if free else count
                count = max(count, out + 1)
            steps.append(_STEP.pack(_CODE[code], narrow, out, a, b, c, access, 0, p, q, *integers))
            free += [registers[x] for x in set(operands) if x is not None and last.get(x) == number]
        sizes = (*tiles.sizes, *[1] * RANK)[:RANK]
        counts = len(setup), len(setup) + len(once), len(steps) - self.starts[-1]
        loops.append(
            _LOOP.pack(*counts, parts, math.prod(tiles.block[:-1]), tiles.block[-1], *sizes)
        )
        self._width = max(self._width, count)
        self.starts.append(len(steps))
        self.parts.append(parts)

    def _divide(
        self, work: dict[int, Step], tiles: Tiling, steps: int
    ) -> tuple[int, dict[int, int]]:
        """The number of parts, and where each has its own copy of a target that they all add to."""
        copies, size = {}, 0
        for number, (code, _, p, _, _) in work.items():
            if code in REDUCTIONS:
                outer = [p.strides[dim] for dim in tiles.dims[len(tiles.block) - 1 :]]
                if code in ("scatter", "outer") or not all(outer):
                    copies[number], size = size, size + (p.buffer.size + 7) // 8 * 8
        cost = math.prod(tiles.block[:-1]) * math.prod(tiles.sizes) * steps
        parts = min(self.threads, cost // max(_GRAIN, _PER_COPY * size))
        if parts <= 1:
            return 1, {}
        self._copied = max(self._copied, size)
        return parts, copies

    def _access(self, code: str, access: Access, tiles: Tiling, written: bool, copy: int) -> bytes:
        buffer, strides = access.buffer, [access.strides[dim] for dim in tiles.dims] or [0]
        outer = (strides[len(tiles.block) - 1 :] + [0] * RANK)[:RANK]
        if code == "position" and tiles.lanes > 1:  # it is read once for all the lanes
            tiles, strides = tiles._replace(block=tiles.block[1:]), strides[1:]
        run, unit = run_of(tiles, code, strides)
        pattern = tiles.block, tuple(strides[: len(tiles.block)]), run
        if (table := self._tables.get(pattern)) is None:
            table = self._tables[pattern] = sum(map(len, self._offsets))
            self._offsets.append(offsets(*pattern))
        whole = unit == 1 and run == math.prod(tiles.block) and not written
        borrow = whole and (
            code == "position" or (code == "load" and buffer.dtype == torch.float64)
        )
        repeats = code == "sum" and run == tiles.block[0] and not any(pattern[1][1:])
        slot = self.slots.setdefault(buffer, len(self.slots))
        flags = slot, _TYPE[buffer.dtype], run, repeats, borrow, table
        return _ACCESS.pack(*flags, unit, copy, buffer.size, access.offset, *outer)


def _invariant(work: dict[int, Step], tiles: Tiling) -> dict[int, None]:
    """The steps whose results are the same in every block, such as the load of a draw's scale."""
    outer, found = tiles.dims[len(tiles.block) - 1 :], dict[int, None]()
    for number, (code, operands, p, _, _) in work.items():
        moves = type(p) is Access and (code != "load" or any(p.strides[dim] for dim in outer))
        if not moves and all(x in found for x in operands):
            found[number] = None
    return found
