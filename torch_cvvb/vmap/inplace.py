"""Lets code that fills tensors in place, or writes through ``.data`` and masks, run under vmap."""

import inspect
import re
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..private import is_mapped, memory_of, unmapped

__all__ = ["InPlaceOps", "Rerouting", "own_copies", "padded"]

Place = tuple[str, int, int]  # of a call in the source: its file, line and instruction

_DATA = Tensor.data.__get__  # type: ignore[attr-defined]
# Their only branches on a value skip a detour round stability 1, which is right for any stability.
_STABLE = ("pyro.distributions.stable", "pyro.infer.reparam.stable")
_RELAYS = ("torch.overrides", "torch._tensor")
_SHARED_TARGET = re.compile("vmap.*(is not possible because|inplace)|match the broadcast shape")


class InPlaceOps:
    """What one program has turned out to need in order to be mapped. At first that is nothing.

    vmap refuses to write a draw into a tensor that all the draws share. After such a failure, a
    watched run finds the call that made the tensor, and from then on that call makes one for each
    draw. A tensor from outside the run cannot be treated so.

    Attributes:
        needed: Whether any operation has to take another route.
        buffers: By the name of a function, the calls of it whose results are written to.
    """

    def __init__(self) -> None:
        self.needed, self.buffers = False, dict[str, set[Place]]()
        self._watching = self._found = False

    def __call__(self, index: Tensor) -> AbstractContextManager:
        """The context for one mapped run, given the mapped index of the draw."""
        return _Filling(self, index) if self.needed else nullcontext()

    def learn(self, error: Exception | None) -> bool:
        """Takes in how a run ended, and says whether another might now get further."""
        before, watched, found = self.needed, self._watching, self._found
        self._watching = self._found = False
        if error is None:
            return False
        if _SHARED_TARGET.search(str(error)):
            self.needed, self._watching = True, found or not watched
            return self._watching
        frames = traceback.walk_tb(error.__traceback__)
        stable = any(frame.f_globals.get("__name__") in _STABLE for frame, _ in frames)
        self.needed |= stable or "`data`" in str(error) or "mask" in str(error)
        return self.needed and not before


class Rerouting(TorchFunctionMode):
    """While active, gives the same results by operations that vmap allows."""

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if args and isinstance(args[0], Tensor) and is_mapped(args[0]):
            if func == _DATA:
                return args[0].detach()
            if func is Tensor.__bool__ and _caller().f_globals.get("__name__") in _STABLE:
                return True
        if func is Tensor.__setitem__:
            target, mask, value = args
            by_mask = isinstance(mask, Tensor) and mask.dtype == torch.bool and is_mapped(mask)
            if by_mask and isinstance(value, int | float):
                target.masked_fill_(padded(mask, target.dim()), value)
                return None
        return func(*args, **(kwargs or {}))


class _Filling(Rerouting):
    """Also gives each draw its own copy of the known buffers, and looks for further ones."""

    def __init__(self, needs: InPlaceOps, index: Tensor) -> None:
        super().__init__()
        self.needs, self.index = needs, index
        # Each entry holds its tensor, so that no other can take over the memory.
        self._made: dict[int, tuple[str, Place, Tensor]] = {}

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        needs, name = self.needs, getattr(func, "__name__", "")
        try:
            result = super().__torch_function__(func, types, args, kwargs)
        except RuntimeError as error:
            if args and _SHARED_TARGET.search(str(error)) and _memory(args[0]) in self._made:
                maker, place, _ = self._made[_memory(args[0])]
                places = needs.buffers.setdefault(maker, set())
                needs._found |= place not in places
                places.add(place)
            raise
        if needs._watching or name in needs.buffers:
            given = map(_memory, (*args, *(kwargs or {}).values()))
            if (memory := _memory(result)) and memory not in given:  # it is new, and not a view
                frame = _caller()
                place = frame.f_code.co_filename, frame.f_lineno, frame.f_lasti
                if place in needs.buffers.get(name, ()):
                    return own_copies(result, self.index)
                if needs._watching:
                    self._made[memory] = name, place, result
        return result


def own_copies(tensor: Tensor, index: Tensor) -> Tensor:
    """The same values in other memory for each draw, given the mapped index of the draw."""
    return tensor + index.new_zeros((), dtype=tensor.dtype, device=tensor.device)


def _memory(value: object) -> int:
    dense = isinstance(value, Tensor) and value.layout == torch.strided
    return memory_of(unmapped(value)) if dense else 0  # type: ignore[arg-type]


def _caller() -> FrameType:
    """The frame whose call of a torch function is being handled."""
    frame: Any = inspect.currentframe()
    while (
        frame.f_code.co_name in ("_caller", "__torch_function__")
        or frame.f_globals.get("__name__") in _RELAYS
    ):
        frame = frame.f_back
    return frame


def padded(mask: Tensor, rank: int) -> Tensor:
    """A mask over leading dimensions, in a shape that broadcasts against ``rank`` of them."""
    return mask.reshape(mask.shape + (1,) * (rank - mask.dim()))
