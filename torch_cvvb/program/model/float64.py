"""Runs a model in float64, whatever the dtype of its data and its constants."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

__all__ = ["InFloat64"]


class InFloat64(TorchFunctionMode):
    """Widens the float32 arguments and results of every operation, apart from one written to."""

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in ("__setitem__", "__set__") or (name.endswith("_") and not name.endswith("__")):
            return func(*args, **kwargs)
        return _widened(func(*_widened(args), **{k: _widened(x) for k, x in kwargs.items()}))


def _widened(x: Any) -> Any:
    if type(x) in (tuple, list):
        return type(x)(map(_widened, x))
    return x.double() if isinstance(x, Tensor) and x.dtype == torch.float32 else x
