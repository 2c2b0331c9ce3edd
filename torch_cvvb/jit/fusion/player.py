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
from torch import Tensor

from ..listing import Player, play_calls
from ..tape import Call, Tape, Value, values_in
from .assembly import Assembly, Loop
from .library import kernels
from .lowering import Lowering
from .schedule import schedule
from .statements import Array, Buffer, TorchCall

__all__ = ["fused"]


def fused(tape: Tape, compiling: Callable[[], AbstractContextManager]) -> Player:
    """The quickest player. Its results differ from torch's by rounding."""
    run = kernels(compiling)
    lowering = Lowering(tape)
    stages = [x if isinstance(x, TorchCall) else Loop(x) for x in schedule(lowering.items)]
    returned = {lowering.array(value).buffer for value in tape.returned}
    wanted = returned.union(
        *(x.loaded if isinstance(x, Loop) else x.reads + x.writes for x in stages)
    )
    uses = [x.keep(wanted) if isinstance(x, Loop) else {*x.reads, *x.writes} for x in stages]
    assembly = Assembly([stage for stage in stages if isinstance(stage, Loop)])
    writer = _Writer(lowering, _workspace([*uses, returned]) | lowering.constants)
    for buffer, slot in assembly.slots.items():
        if buffer in writer.fixed:
            assembly.addresses[slot] = writer.fixed[buffer].data_ptr()
    done = 0
    for native, group in itertools.groupby(zip(stages, uses, strict=True), _is_loop):
        members = list(group)
        if native:
            buffers = {b for _, used in members for b in used if b not in writer.fixed}
            segment = _Segment(run, assembly, list(buffers), done, len(members), writer.fixed)
            writer.calls.append(
                Call(segment, tuple(segment.owners), {}, segment.owners, results=[None])
            )
            done += len(members)
        else:
            for stage, _ in members:
                writer.add(stage)  # type: ignore[arg-type]
    results = [writer.result(value, i < len(tape.outputs)) for i, value in enumerate(tape.returned)]
    return play_calls(writer.calls, [*tape.inputs, *tape.held], results)


def _is_loop(pair: tuple[Any, Any]) -> bool:
    return isinstance(pair[0], Loop)


class _Segment:
    """Consecutive loops, which take the tensors that do not stay at one address."""

    def __init__(
        self,
        run: Callable[..., int],
        assembly: Assembly,
        buffers: Sequence[Buffer],
        first: int,
        count: int,
        fixed: object,
    ) -> None:
        self.owners = [buffer.owner for buffer in buffers if buffer.owner]
        self._layouts = [(v.shape, v.stride, v.dtype, True) for v in self.owners]
        self._slots = [assembly.slots[buffer] for buffer in buffers]
        self._addresses, self._alive = assembly.addresses, (assembly, fixed)
        program = ctypes.addressof(assembly.program)
        self._run = partial(run, program, first, assembly.starts[first], count)

    def __call__(self, *tensors: Tensor) -> None:
        # The kernels trust these layouts, so no other may ever reach them.
        if [(x.shape, x.stride(), x.dtype, x.is_cpu) for x in tensors] != self._layouts:
            raise ValueError("A tensor has another layout than it was recorded with.")
        for slot, tensor in zip(self._slots, tensors, strict=True):
            self._addresses[slot] = tensor.data_ptr()
        if self._run():
            raise IndexError("An index is out of range.")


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
                Call(partial(_view, array), (owner,), {}, [owner], results=[argument])
            )
        return argument


def _view(array: Array, tensor: Tensor) -> Tensor:
    return tensor.as_strided(array.shape, array.strides, tensor.storage_offset() + array.offset)


def _workspace(uses: Sequence[Collection[Buffer]]) -> dict[Buffer, Tensor]:
    """Memory for the buffers without an owner. Those that are never in use together share it."""
    last = {buffer: i for i, used in enumerate(uses) for buffer in used}
    free: dict[tuple, list[Tensor]] = defaultdict(list)
    places: dict[Buffer, Tensor] = {}
    for i, used in enumerate(uses):
        own = [buffer for buffer in used if buffer.owner is None]
        for buffer in own:
            if buffer not in places:
                spare = free[buffer.size, buffer.dtype]
                new = None if spare else torch.empty(buffer.size, dtype=buffer.dtype, device="cpu")
                places[buffer] = spare.pop() if new is None else new
        for buffer in own:
            if last[buffer] == i:
                free[buffer.size, buffer.dtype].append(places[buffer])
    return places
