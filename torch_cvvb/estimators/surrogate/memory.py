"""Keeps what the surrogates have learned, within a bounded size."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...private import under_func
from ..composition import all_entries, first_entry

__all__ = ["Memory", "Push", "State", "all_finite"]

State = dict[str, Tensor]

_SPARE = 2**20  # how many numbers are kept for sites and shapes that are out of use
_OVERHEAD = 256  # what a tensor costs before it holds anything, in numbers


class Push(NamedTuple):
    """A gradient to send back from a tensor. It may be broadcast, and is then summed."""

    tensor: Tensor
    gradient: Tensor

    def averaged(self, count: int) -> "Push":
        """From a sum over ``count`` draws, their mean, in the shape and dtype of the tensor."""
        tensor, gradient = self
        if tensor.shape[:1] == (1,) and count > 1 and gradient.shape == (count, *tensor.shape[1:]):
            gradient = gradient.mean(0, keepdim=True)  # the usual case, in one operation
        else:
            if gradient.shape != tensor.shape:
                gradient, _ = torch.broadcast_tensors(gradient, tensor.detach())
                gradient = gradient.sum_to_size(tensor.shape)
            gradient = gradient / count if count > 1 else gradient
        return Push(tensor, gradient if gradient.dtype == tensor.dtype else gradient.to(tensor))


class Memory(torch.nn.Module):
    """Named states. Those unused for longest are forgotten, so varying names leak nothing.

    They are in ``state_dict()``, but are deliberately not buffers. Their shapes are unknown until
    the first step, and ``DistributedDataParallel`` would overwrite each rank's surrogate, which
    fits that rank's data, with the first rank's. A checkpoint without any loads as a cold start.

    Example:
        >>> memory, drafts = Memory(), {}
        >>> memory.draft("site", torch.zeros(()), drafts)["mean"] = torch.ones(())
        >>> memory.commit(drafts)
        >>> dict(memory.state_dict())
        {'site.mean': tensor(1.)}
    """

    def __init__(self) -> None:
        super().__init__()
        self.states: dict[str, State] = {}  # the most recently used comes last

    def draft(self, key: str, like: Tensor | None, drafts: dict[str, State]) -> State:
        """Adds to ``drafts`` a copy of a state, with the dtype and device of ``like`` if given."""
        drafts[key] = {
            name: value if like is None or _alike(value, like) else value.to(like)
            for name, value in self.states.get(key, {}).items()
        }
        return drafts[key]

    def commit(self, drafts: Mapping[str, State]) -> None:
        """Stores the drafts. One that has overflowed starts afresh."""
        if under_func():
            drafts = {
                key: {n: first_entry(x) for n, x in new.items()} for key, new in drafts.items()
            }
        overflowed = []
        for key, state in drafts.items():
            before = self.states.get(key, {})
            if not all_finite([x for name, x in state.items() if x is not before.get(name)]):
                overflowed.append(key)
        self.store(drafts)
        self.forget(overflowed)

    def store(self, drafts: Mapping[str, State]) -> None:
        """Stores drafts that are known to be finite."""
        grows = not drafts.keys() <= self.states.keys()
        self.forget(drafts)
        self.states.update(drafts)
        if grows:
            allowed = _SPARE + 4 * sum(map(_size, drafts.values()))
            excess = sum(map(_size, self.states.values())) - allowed
            while excess > 0:
                excess -= _size(self.states.pop(next(iter(self.states))))

    def forget(self, keys: Iterable[str]) -> None:
        """Drops some states, which then start afresh."""
        for key in keys:
            self.states.pop(key, None)

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        for key, state in self.states.items():
            destination.update({f"{prefix}{key}.{name}": v.clone() for name, v in state.items()})

    def _load_from_state_dict(self, state_dict: Mapping, prefix: str, *_: Any) -> None:
        states: dict[str, State] = {}
        for entry, value in state_dict.items():
            key, _dot, name = entry.removeprefix(prefix).rpartition(".")
            if not key or not isinstance(value, Tensor):
                raise ValueError(
                    f"Entry {entry!r} is not a surrogate's state. Pass the result of state_dict()."
                )
            states.setdefault(key, {})[name] = value.detach().clone()
        self.states = states


def all_finite(tensors: list[Tensor]) -> bool:
    """Whether no entry is NaN or infinite, at the cost of one sum for each tensor."""
    sums = [all_entries(tensor).sum() for tensor in tensors]
    return math.isfinite(sum(value.item() for value in sums))


def _alike(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device


def _size(state: State) -> int:
    return sum(value.numel() + _OVERHEAD for value in state.values())
