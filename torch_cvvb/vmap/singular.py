"""Lets a matrix that cannot be factorised spoil its own draw, and not the others in the map."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

__all__ = ["NaNIfSingular", "lets_failures_through"]

_MOST_TRIED = 8  # factorisations in a run: each takes a run to try

_UNCHECKED: dict[Callable, Callable] = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
    torch.inverse: torch.linalg.inv_ex,
    Tensor.inverse: torch.linalg.inv_ex,
}


class NaNIfSingular(TorchFunctionMode):
    """While active, these operations give NaN where they would raise a ``LinAlgError``."""

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if func not in _UNCHECKED:
            return func(*args, **(kwargs or {}))
        result, info = _UNCHECKED[func](*args, **(kwargs or {}))
        failed = (info != 0).reshape(info.shape + (1,) * (result.dim() - info.dim()))
        return result * torch.where(failed, math.nan, 1.0).to(result.dtype)


def lets_failures_through(run: Callable[[], object]) -> bool:
    """Whether a run is sure to catch the ``LinAlgError`` of none of its factorisations."""
    for turn in range(_MOST_TRIED):
        try:
            with _Failing(turn) as failing:
                run()
        except torch.linalg.LinAlgError:
            if failing.left == -1:  # or else it went on to another, as with more jitter
                continue
        except Exception:  # it has answered with an error of its own
            return False
        return failing.left >= 0
    return False


class _Failing(TorchFunctionMode):
    """Fails one factorisation, after letting that many pass."""

    def __init__(self, passing: int) -> None:
        super().__init__()
        self.left = passing

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if func in _UNCHECKED:
            self.left -= 1
            if self.left == -1:
                raise torch.linalg.LinAlgError("A trial: the matrix is not positive-definite.")
        return func(*args, **(kwargs or {}))
