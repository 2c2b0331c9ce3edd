"""Measures a run of a model by what autograd saves, so that no decision rests on a clock."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .replay import Replay

__all__ = ["Cost", "measure"]

Run = TypeVar("Run", bound=Replay)

_SAVED_PER_TERM = 8  # about what a Normal's density saves, for a run that cannot be watched
# LAPACK takes one matrix at a time. Each call costs about as much as _PER_MATRIX numbers do, and so
# many of its multiplications as much as one.
_PER_MATRIX, _PER_NUMBER = 400, 30


class Cost(NamedTuple):
    """What one run at one draw takes.

    Attributes:
        numbers: How many numbers its gradient has to hold, with an allowance for factorisations.
        operations: In how many tensors.
        differentiates: Whether the run itself has asked for a gradient.
        factorises: Whether it factorises or solves with a matrix that is not constant.
    """

    numbers: int
    operations: int
    differentiates: bool
    factorises: bool


def measure(run: Callable[[], Run]) -> tuple[Run, Cost]:
    """Makes a run with gradients on, and returns it with its cost."""
    saved: list[int] = []
    matrices: list[int] = []
    unpacked = False

    def pack(tensor: Tensor) -> Tensor:
        if tensor.grad_fn is not None:
            saved.append(tensor.numel())
            matrices.append(_factorising(tensor))
        return tensor.detach()

    def unpack(tensor: Tensor) -> Tensor:
        nonlocal unpacked
        unpacked = True
        return tensor

    try:
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(pack, unpack):
            result = run()
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error):  # which torch.func.grad refuses
            raise
        with torch.enable_grad():
            result = run()
        saved = [term.numel() for term in result.terms.values()] * _SAVED_PER_TERM
    numbers = sum(saved) + sum(matrices) + 2 * sum(term.numel() for term in result.terms.values())
    return result, Cost(numbers, len(saved), unpacked, any(matrices))


def _factorising(tensor: Tensor) -> int:
    """The work behind the result of a factorisation or a solve, beyond its numbers."""
    if tensor.dim() < 2 or not type(tensor.grad_fn).__name__.startswith("Linalg"):
        return 0
    return _PER_MATRIX * tensor.shape[:-2].numel() + tensor.numel() * tensor.size(-2) // _PER_NUMBER
