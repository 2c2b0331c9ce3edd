"""Measures a run of a model by what autograd saves, so that no decision rests on a clock."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...private import DispatchMode
from .replay import Replay

__all__ = ["RunCost", "measure"]

Run = TypeVar("Run", bound=Replay)

_SAVED_PER_TERM = 8  # about what a Normal's density saves, for a run that cannot be watched
# In the time of one number, a matrix product makes this many multiplications. LAPACK is slower, and
# takes one matrix at a time, as does a product of two that both change from draw to draw.
_PRODUCT_RATE, _LAPACK_RATE, _PER_MATRIX, _PER_PRODUCT = 40, 10, 100, 5
_PASSES = 3  # a gradient does the forward arithmetic about twice more


class RunCost(NamedTuple):
    """What one run at one draw takes.

    Attributes:
        numbers: How many numbers its gradient has to hold.
        operations: In how many tensors.
        differentiates: Whether the run itself has asked for a gradient.
        factorises: Whether it factorises or solves with a matrix that is not constant.
        arithmetic: What its matrix products and factorisations cost, in the time of one number.
    """

    numbers: int
    operations: int
    differentiates: bool
    factorises: bool
    arithmetic: int


def measure(run: Callable[[], Run]) -> tuple[Run, RunCost]:
    """Makes a run with gradients on, and returns it with its cost."""
    saved: list[int] = []
    unpacked, algebra = False, _Algebra()

    def pack(tensor: Tensor) -> Tensor:
        if tensor.grad_fn is not None:
            saved.append(tensor.numel())
        return tensor.detach()

    def unpack(tensor: Tensor) -> Tensor:
        nonlocal unpacked
        unpacked = True
        return tensor

    try:
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(pack, unpack), algebra:
            result = run()
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error):  # which torch.func.grad refuses
            raise
        with torch.enable_grad():
            result = run()
        saved = [term.numel() for term in result.terms.values()] * _SAVED_PER_TERM
    numbers = sum(saved) + 2 * sum(term.numel() for term in result.terms.values())
    return result, RunCost(numbers, len(saved), unpacked, algebra.factorises, algebra.work)


class _Algebra(DispatchMode):
    """Prices the products and factorisations that depend on a latent site or a parameter."""

    def __init__(self) -> None:
        super().__init__()
        self.work, self.factorises = 0, False

    def __torch_dispatch__(
        self, op: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name = op.name().removeprefix("aten::").partition(".")[0]
        product = name in ("mm", "mv", "bmm", "addmm", "addmv", "baddbmm")
        if product or "linalg" in name or "cholesky" in name:
            operands = [x for x in args if isinstance(x, Tensor)][-2:]
            if any(x.requires_grad for x in operands) and (left := operands[0]).dim() >= 2:
                right, count = operands[-1], left.shape[:-2].numel()
                steps = left.numel() * (right.size(-1) if right.dim() > 1 else 1)
                if product:
                    self.work += _PASSES * (count * _PER_PRODUCT + steps // _PRODUCT_RATE)
                elif "norm" not in name:
                    self.work += _PASSES * (count * _PER_MATRIX + steps // _LAPACK_RATE)
                    self.factorises = True
        return op(*args, **(kwargs or {}))
