"""Plays a tape as fused loops over one workspace, with torch's own calls in between."""

import ctypes
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, UntypedStorage

from ...private import memory_of
from ..listing import Player, play_calls
from ..tape import Call, Tape, Value, values_in
from .assembly import Assembly
from .errors import CannotFuseError
from .library import kernels
from .loops import FusedLoop
from .lowering import Lowering
from .schedule import schedule
from .statements import Array, Buffer, TorchCall
from .threads import Team, thread_count

__all__ = ["fused"]

_LINE = 64  # bytes in a line of the cache


def fused(tape: Tape, compiling: Callable[[], AbstractContextManager]) -> Player:
    """The quickest player. Its results differ from torch's by rounding."""
    run = kernels(compiling)
    lowering = Lowering(tape)
    stages = [x if isinstance(x, TorchCall) else FusedLoop(x) for x in schedule(lowering.items)]
    returned = {lowering.array(value).buffer for value in tape.returned}
    wanted = returned.union(
        *(x.loaded if isinstance(x, FusedLoop) else x.reads + x.writes for x in stages)
    )
    uses = [x.keep(wanted) if isinstance(x, FusedLoop) else {*x.reads, *x.writes} for x in stages]
    assembly = Assembly([stage for stage in stages if isinstance(stage, FusedLoop)], thread_count())
    writer = _Writer(lowering, _workspace([*uses, returned]) | lowering.constants)
    done = 0
    for native, group in itertools.groupby(zip(stages, uses, strict=True), _is_loop):
        members = list(group)
        if native:
            buffers = {buffer for _, used in members for buffer in used}
            segment = _Segment(run, assembly, buffers, done, len(members), writer.fixed)
            writer.calls.append(
                Call(segment, tuple(segment.owners), {}, segment.owners, results=[None])
            )
            done += len(members)
        else:
            for stage, _ in members:
                writer.add(stage)  # type: ignore[arg-type]
    results = [writer.result(value, i < len(tape.outputs)) for i, value in enumerate(tape.returned)]
    return play_calls(writer.calls, [*tape.inputs, *tape.held], results, set(tape.sizes))


def _is_loop(pair: tuple[Any, Any]) -> bool:
    return isinstance(pair[0], FusedLoop)


class _Segment:
    """Consecutive loops. A call takes the tensors that do not stay at one address.

    The kernels trust the addresses and layouts that they are given, so all are confirmed first.
    """

    def __init__(
        self,
        run: Callable[..., int],
        assembly: Assembly,
        buffers: Collection[Buffer],
        first: int,
        count: int,
        fixed: dict[Buffer, Tensor],
    ) -> None:
        moving = [buffer for buffer in buffers if buffer not in fixed]
        self.owners = [buffer.owner for buffer in moving if buffer.owner]
        self._layouts = [(v.shape, v.stride, v.dtype, True) for v in self.owners]
        self._slots = [assembly.slots[buffer] for buffer in moving]
        storages = {}
        for buffer in buffers:
            if (tensor := fixed.get(buffer)) is not None:
                if not tensor.data_ptr():
                    raise CannotFuseError("a constant has no memory")
                assembly.addresses[assembly.slots[buffer]] = tensor.data_ptr()
                storages[memory_of(tensor)] = tensor.untyped_storage()
        self._storages = list(storages.values())
        self._places = self._locate()
        self._assembly, program = assembly, ctypes.addressof(assembly.program)
        run = partial(run, program, first, assembly.starts[first], count)
        divided = max(assembly.parts[first : first + count]) > 1
        self._run: Any = Team(run, assembly.threads) if divided else partial(run, None, 1)

    def __call__(self, *tensors: Tensor) -> None:
        if [(x.shape, x.stride(), x.dtype, x.is_cpu) for x in tensors] != self._layouts:
            raise ValueError("A tensor has another layout than it was recorded with.")
        addresses = list(map(Tensor.data_ptr, tensors))
        if not all(addresses) or self._locate() != self._places:
            raise ValueError("A tensor's memory has moved.")
        for slot, address in zip(self._slots, addresses, strict=True):
            self._assembly.addresses[slot] = address
        if self._run():
            raise IndexError("An index is out of range.")

    def _locate(self) -> list[int]:
        storages = self._storages
        return [*map(UntypedStorage.data_ptr, storages), *map(UntypedStorage.nbytes, storages)]


class _Writer:
    """Writes the calls that are left, with tensors for the values that stay at one address."""

    def __init__(self, lowering: Lowering, fixed: dict[Buffer, Tensor]) -> None:
        self.lowering, self.fixed = lowering, fixed
        self.calls: list[Call] = []
        self._viewed: set[Value] = set()

    def add(self, stage: TorchCall) -> None:
        call = stage.call
        args = tuple(map(self._argument, call.args))
        kwargs = {name: self._argument(x) for name, x in call.kwargs.items()}
        results = [value if value and value.base is value else None for value in call.results]
        reads = list(values_in([*args, *kwargs.values()]))
        self.calls.append(replace(call, args=args, kwargs=kwargs, reads=reads, results=results))

    def result(self, value: Value, outlives: bool) -> Any:
        """What to return for a value: a copy, if it is to outlive the next use of the workspace."""
        found = self._argument(value)
        if isinstance(found, Value) or not outlives:
            return found
        copy = Value(found, 0)
        self.calls.append(Call(found.clone, (), {}, [], results=[copy]))
        return copy

    def _argument(self, argument: Any) -> Any:
        if type(argument) is list:
            return [self._argument(x) for x in argument]
        if type(argument) is not Value:
            return argument
        array = self.lowering.array(argument)
        if array.buffer in self.fixed:
            return _view(array, self.fixed[array.buffer])
        owner = array.buffer.owner
        if owner is not None and argument is not owner and argument not in self._viewed:
            self._viewed.add(argument)
            self.calls.append(
                Call(partial(_view_of, owner, array), (owner,), {}, [owner], results=[argument])
            )
        return argument


def _view_of(owner: Value, array: Array, tensor: Tensor) -> Tensor:
    owner.confirm(tensor)
    return _view(array, tensor)


def _view(array: Array, tensor: Tensor) -> Tensor:
    return tensor.as_strided(array.shape, array.strides, tensor.storage_offset() + array.offset)


def _workspace(uses: Sequence[Collection[Buffer]]) -> dict[Buffer, Tensor]:
    """One storage for the buffers without an owner. Those never in use together share a place."""
    last = {buffer: i for i, used in enumerate(uses) for buffer in used}
    free: dict[int, list[int]] = defaultdict(list)
    starts, end = dict[Buffer, int](), 0
    for i, used in enumerate(uses):
        own = [(x, -(-x.size * x.dtype.itemsize // _LINE)) for x in used if x.owner is None]
        for buffer, lines in own:
            if buffer not in starts and free[lines]:
                starts[buffer] = free[lines].pop()
            elif buffer not in starts:
                starts[buffer], end = end, end + lines * _LINE
        for buffer, lines in own:
            if last[buffer] == i:
                free[lines].append(starts[buffer])
    memory = torch.empty(end + _LINE, dtype=torch.uint8, device="cpu")
    typed = {dtype: memory.view(dtype) for dtype in {buffer.dtype for buffer in starts}}
    return {
        x: typed[x.dtype].as_strided((x.size,), (1,), start // x.dtype.itemsize)
        for x, start in starts.items()
    }
