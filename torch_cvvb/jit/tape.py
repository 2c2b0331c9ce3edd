"""A straight-line program of ATen calls."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

__all__ = ["Call", "Tape", "Value", "values_in"]


class Value:
    """A tensor of a tape.

    Attributes:
        tensor: What it was while recording. A finished tape keeps only those that it holds.
        memory: Identifies its storage while recording.
        base: The input, held tensor or fresh result that it is a view of, or else itself.
        layout: With ``base``, this decides which numbers it stands for.
    """

    __slots__ = (
        "base",
        "device",
        "dtype",
        "layout",
        "memory",
        "offset",
        "shape",
        "stride",
        "tensor",
    )

    def __init__(self, tensor: Tensor, memory: int, base: "Value | None" = None) -> None:
        self.tensor: Any = tensor
        self.memory, self.base = memory, base or self
        self.shape, self.stride = tensor.shape, tensor.stride()
        self.offset, self.dtype, self.device = tensor.storage_offset(), tensor.dtype, tensor.device
        self.layout = self.shape, self.stride, self.offset, self.dtype

    def confirm(self, tensor: Tensor) -> None:
        """Stops a replay unless the tensor has this value's shape, strides, dtype and device."""
        found = tensor.shape, tensor.stride(), tensor.dtype, tensor.device
        if found != (self.shape, self.stride, self.dtype, self.device):
            raise ValueError("A tensor has another layout than it was recorded with.")


@dataclass(slots=True, eq=False)
class Call:
    """One operator, whose arguments have a :class:`Value` in place of each tensor.

    Attributes:
        reads: All the values among the arguments.
        writes: Those that it changes in place.
        results: What it returns, flattened, with None for what is no new value.
        random: Whether it draws random numbers.
    """

    op: Any
    args: tuple
    kwargs: dict[str, Any]
    reads: list[Value]
    writes: list[Value] = field(default_factory=list)
    results: list[Value | None] = field(default_factory=list)
    many: bool = False  # it returns a sequence
    random: bool = False


@dataclass(eq=False)
class Tape:
    """A recorded run. It stands for another run only if that one passes the guards.

    Attributes:
        held: The tensors that the function reached by itself, and the constants.
        live: The held tensors that are not constants.
        guards: The values that Python read, each with what it must equal.
        sizes: The values whose shapes may depend on data. Each is confirmed as soon as it is made,
            so every other value has its recorded shape.
        frozen: The tensors that were folded into constants, each with its version.
        changed: The inputs and held tensors that the calls write to.
        generators: Those that calls draw from, apart from the default ones.
    """

    inputs: list[Value] = field(default_factory=list)
    held: list[Value] = field(default_factory=list)
    live: set[Value] = field(default_factory=set)
    calls: list[Call] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)
    guards: list[tuple[Value, Tensor]] = field(default_factory=list)
    sizes: list[Value] = field(default_factory=list)
    frozen: list[tuple[Tensor, int]] = field(default_factory=list)
    changed: list[Value] = field(default_factory=list)
    generators: list[torch.Generator] = field(default_factory=list)

    @property
    def returned(self) -> list[Value]:
        """What a replay returns: the outputs, and then what is needed to judge them."""
        return [*self.outputs, *(value for value, _ in self.guards)]


def values_in(arguments: Any) -> Iterator[Value]:
    """The values in a sequence of arguments."""
    for argument in arguments:
        if type(argument) is Value:
            yield argument
        elif type(argument) in (list, tuple):
            yield from values_in(argument)
