"""Turns the mapped tensors that a program keeps, as caches and logs do, into ordinary ones."""

import operator
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..private import draws_dim, is_mapped, unmapped

__all__ = ["EscapedTensors"]


class EscapedTensors(TorchFunctionMode):
    """While active, notes every mapped tensor that is made, without keeping it alive.

    One that outlives its map cannot be used, copied or saved, and nor can what holds it.

    Example:
        >>> kept = []
        >>> with EscapedTensors() as escaped:
        ...     _ = torch.vmap(lambda x: kept.append(x + 1) or x)(torch.arange(3))
        >>> escaped.release(), kept
        (1, [tensor(1)])
    """

    def __init__(self) -> None:
        super().__init__()
        self._references: list[weakref.ref] = []

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        for value in result if isinstance(result, tuple | list) else (result,):
            self.note(value)
        return result

    def note(self, value: object) -> None:
        """Adds a value, if it is a mapped tensor."""
        if isinstance(value, Tensor) and is_mapped(value):
            self._references.append(weakref.ref(value))

    def discard(self, other: "EscapedTensors") -> None:
        """Leaves to ``other`` the tensors that it has noted too."""
        theirs = set(map(id, other._references))  # a tensor's plain weak references are one object
        self._references = [ref for ref in self._references if id(ref) not in theirs]

    def release(self) -> int:
        """Gives each one that is still alive the first draw's value, and counts them."""
        alive = {id(x): x for x in map(operator.call, self._references) if x is not None}
        self._references.clear()
        for tensor in alive.values():
            first = unmapped(tensor).detach().select(draws_dim(tensor), 0).clone()
            with suppress(RuntimeError):  # a graph holds it, and so nothing could copy it anyway
                torch.utils.swap_tensors(tensor, first)
        return len(alive)
