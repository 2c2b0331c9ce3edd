"""Finds which of some named values a tensor may depend on."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import private

__all__ = ["Tracker", "UseDetector"]

Names = frozenset[str]

# Ways to read a tensor's contents that can bypass torch's dispatcher.
_READERS = frozenset(
    {
        *("item", "tolist", "numpy", "data_ptr", "storage", "untyped_storage", "apply_", "map_"),
        *("__array__", "__dlpack__", "__repr__", "__format__", "__reduce_ex__", "__deepcopy__"),
        *("__bool__", "__int__", "__index__", "__float__", "__complex__", "__contains__"),
    }
)
# These bypass it when they read the tensors in a list.
_BUILDERS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor", "new", "tensor_split"})


class Tracker:
    """While active, follows named values through every tensor operation.

    Names attach to memory, not to tensor objects, so they follow views and in-place writes. A value
    that leaves for Python or NumPy, or that decides a shape, can no longer be followed: it has
    *escaped*, and whatever happens afterwards may depend on it.

    Attributes:
        escaped: The names that have escaped so far.

    Example:
        >>> with Tracker() as tracker:
        ...     x, y = tracker.mark(torch.ones(2), "x"), tracker.mark(torch.ones(2), "y")
        ...     total = x.sum() + y[0].item()
        >>> tracker.parents(total), tracker.escaped
        (frozenset({'x'}), frozenset({'y'}))
    """

    def __init__(self) -> None:
        self.escaped: Names = frozenset()
        # Each entry keeps its storage alive, so that its id is not reused.
        self._parents: dict[int, tuple[object, Names]] = {}
        self._modes = ExitStack()

    def __enter__(self) -> Self:
        self._modes.enter_context(_Flow(self))
        self._modes.enter_context(_Reads(self))
        return self

    def __exit__(self, *exception: object) -> None:
        self._modes.close()

    def mark(self, value: Tensor, name: str) -> Tensor:
        """Returns a copy of ``value`` whose only parent is ``name``."""
        value = value.clone()
        memory = _memory(value)
        self._parents[id(memory)] = memory, frozenset({name})
        return value

    def parents(self, *values: object) -> Names:
        """The names that flowed into the tensors among ``values``, not counting ``escaped``."""
        names: Names = frozenset()
        for tensor in _tensors(values):
            entry = self._parents.get(id(_memory(tensor)))
            if entry is not None:
                names |= entry[1]
        return names

    def inherit(self, values: object, names: Names) -> None:
        """Adds ``names`` to the parents of the tensors in ``values``."""
        for tensor in _tensors((values,)):
            memory = _memory(tensor)
            _, known = self._parents.get(id(memory), (None, frozenset()))
            self._parents[id(memory)] = memory, known | names


class UseDetector:
    """Tells whether any of some values has been used at all, at no cost to other operations.

    Attributes:
        used: Whether a watched value has been passed to a function of torch.

    Example:
        >>> detector = UseDetector()
        >>> x = detector.watch(torch.ones(2))
        >>> detector.used, x.sum(), detector.used
        (False, tensor(2.), True)
    """

    def __init__(self) -> None:
        self.used = False

    def watch(self, value: Tensor) -> Tensor:
        """Returns an alias of ``value``. All that is computed from it is an ordinary tensor."""
        watched = value.as_subclass(_Watched)
        watched.detector = self
        return watched


class _Watched(Tensor):
    detector: UseDetector

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        for tensor in _tensors((*args, *kwargs.values())):
            if isinstance(tensor, _Watched):
                tensor.detector.used = True
        with private.without_subclasses():
            return func(*args, **kwargs)


class _Flow(private.DispatchMode):
    """Passes names from the inputs of each operation to all that it returns or writes."""

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if func is private.VALIDATION_CHECK:
            return result
        names = self.tracker.parents(*args, *kwargs.values())
        if names:
            self.tracker.inherit(result, names)
            written, reveals = _effects(func)
            for position, key in written:
                self.tracker.inherit(args[position] if position < len(args) else kwargs[key], names)
            if func is torch.ops.aten.index.Tensor:  # only a mask decides the result's shape
                masks = [i for i in _tensors(args[1]) if i.dtype in (torch.bool, torch.uint8)]
                self.tracker.escaped |= self.tracker.parents(masks)
            elif reveals:
                self.tracker.escaped |= names
        return result


class _Reads(TorchFunctionMode):
    """Notes the values that are read out into Python."""

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", None)
        if name in _READERS:
            self.tracker.escaped |= self.tracker.parents(args)
        elif name in _BUILDERS:
            read = [a for a in (*args, *kwargs.values()) if isinstance(a, list | tuple)]
            self.tracker.escaped |= self.tracker.parents(args if name == "tensor_split" else read)
        elif name in ("__getitem__", "__setitem__"):  # an index may be a list of tensors too
            index = args[1] if isinstance(args[1], tuple) else args[1:2]
            self.tracker.escaped |= self.tracker.parents([i for i in index if isinstance(i, list)])
        return func(*args, **kwargs)


@cache
def _effects(operation: Any) -> tuple[list[tuple[int, str]], bool]:
    """The arguments that an operation writes to, and whether it exposes values to Python."""
    revealing = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
    return private.written_arguments(operation), not revealing.isdisjoint(operation.tags)


def _tensors(values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _memory(tensor: Tensor) -> object:
    """The storage that a tensor shares with its views."""
    with private.without_function_modes():
        tensor = private.unmapped(tensor)
        return tensor.untyped_storage() if tensor.layout is torch.strided else tensor
