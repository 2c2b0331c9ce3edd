"""Plays a tape so that a replay which fails leaves no trace, and checks it against the function."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..private import backward_hooks, below_autograd, memory_of, version
from ..vmap.random_state import RandomState
from .listing import Player, listing
from .tape import Tape
from .trees import flatten

__all__ = ["Playback"]


class Playback:
    """A tape, with the form of the result that its outputs fill.

    Attributes:
        entries: How many numbers a replay computes.
        precision: The relative rounding error of the coarsest dtype among them.
    """

    def __init__(self, tape: Tape, form: Hashable) -> None:
        self.tape, self.form = tape, form
        given = [*tape.inputs, *tape.held]
        self._held = [value.tensor for value in tape.held]
        self._changed = [given.index(value) for value in tape.changed]
        self._live = [value.tensor for value in tape.held if value in tape.live]
        self._inputs = [(v.shape, v.stride, v.dtype, v.device) for v in tape.inputs]
        self._layouts = list(map(_layout, self._live))
        self._addresses = [tensor.data_ptr() for tensor, _ in tape.frozen]
        self._sharing = _sharing([value.memory for value in given], self._changed)
        self._random = any(call.random for call in tape.calls)
        made = [v for call in tape.calls for v in call.results if v is not None and v.base is v]
        values = [*given, *made]
        self.entries = sum(value.shape.numel() for value in made)
        self.on_cpu = all(value.device.type == "cpu" for value in made)
        dtypes = {value.dtype for value in values if value.dtype.is_floating_point}
        self.precision = max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)

    @cached_property
    def listing(self) -> Player:
        """The player that gives torch's own results."""
        return listing(self.tape)

    def stale(self) -> list[Tensor]:
        """The tensors that were taken for constants, and have changed since."""
        pairs = zip(self.tape.frozen, self._addresses, strict=True)
        return [x for (x, seen), at in pairs if version(x) != seen or x.data_ptr() != at]

    def is_laid_out(self) -> bool:
        """Whether the other held tensors still have their layouts and their hooks."""
        return list(map(_layout, self._live)) == self._layouts

    def takes(self, inputs: Sequence[Tensor]) -> bool:
        """Whether these and all the held tensors are laid out as they were recorded."""
        found = [(x.shape, x.stride(), x.dtype, x.device) for x in inputs]
        return found == self._inputs and self.is_laid_out() and not self.stale()

    def play(self, player: Player, inputs: Sequence[Tensor]) -> Sequence[Tensor] | None:
        """The outputs, or None, with all as it was before, if the tape does not hold for them."""
        given = [*inputs, *self._held]
        changed = [given[i] for i in self._changed]
        if changed and _sharing(list(map(memory_of, given)), self._changed) != self._sharing:
            return None
        before = _Snapshot(changed, self.tape.generators) if changed or self._random else None
        holds = False
        try:
            with below_autograd():
                returned = player(*given)
                holds = self._guards_hold(returned)
        except Exception:  # the ordinary run will raise it again, with a traceback that helps
            return None
        finally:
            if before is not None and not holds:
                before.restore()
        if not holds:
            return None
        if changed:
            torch.autograd.graph.increment_version(changed)
        return returned[: len(self.tape.outputs)]

    def check(
        self, player: Player, inputs: Sequence[Tensor], run: Callable[[], Any], tolerance: float
    ) -> tuple[Any, bool | None]:
        """The result of an ordinary ``run``, and whether a replay agrees: None if a guard fails."""
        given = [*inputs, *self._held]
        changed = [given[i] for i in self._changed]
        before = _Snapshot(changed, self.tape.generators)
        replayed = self.play(player, inputs)
        after = _Snapshot(changed, self.tape.generators)
        before.restore()
        result = run()
        if replayed is None:
            return result, None
        ordinary: list[Tensor] = []
        same = flatten(result, ordinary) == self.form and after.random.is_current()
        pairs = zip([*replayed, *after.copies], [*ordinary, *changed], strict=True)
        return result, same and all(_close(a, b.detach(), tolerance) for a, b in pairs)

    def _guards_hold(self, returned: Sequence[Tensor]) -> bool:
        rest = iter(returned[len(self.tape.outputs) :])
        return all(_equal(next(rest), seen) for _, seen in self.tape.guards)


class _Snapshot:
    """Copies of all that a replay may change."""

    def __init__(self, tensors: Sequence[Tensor], generators: Sequence[torch.Generator]) -> None:
        self.tensors, self.random = tensors, RandomState(False, generators)
        with below_autograd():
            self.copies = [tensor.clone() for tensor in tensors]

    def restore(self) -> None:
        self.random.restore()
        with below_autograd():
            for tensor, copy in zip(self.tensors, self.copies, strict=True):
                tensor.copy_(copy)


def _layout(x: Tensor) -> tuple:
    place = x.shape, x.stride(), x.storage_offset(), x.dtype, x.device
    return place, x.requires_grad and (True, backward_hooks(x))


def _sharing(memories: list[int], changed: list[int]) -> list[list[bool]]:
    """Which tensors share a storage with each that is written to. The order of work rests on it."""
    return [[memory == memories[i] for memory in memories] for i in changed]


def _equal(a: Tensor, b: Tensor) -> bool:
    if torch.equal(a, b):
        return True
    return a.shape == b.shape and a.is_floating_point() and a.allclose(b, 0, 0, equal_nan=True)


def _close(a: Tensor, b: Tensor, tolerance: float) -> bool:
    """Rounding is judged by the largest entry, since a small one may be a difference of two."""
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    if (same := _equal(a, b)) or not a.is_floating_point():
        return same
    size = b.nan_to_num(0.0, 0.0, 0.0).abs().max().item()
    return torch.allclose(a, b, 0.0, tolerance * size, equal_nan=True)
