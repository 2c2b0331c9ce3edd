"""Lets a matrix that cannot be factorised spoil its own draw, and not the others in the map."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

__all__ = ["NaNIfSingular"]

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
