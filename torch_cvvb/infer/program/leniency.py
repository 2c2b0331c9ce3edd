"""Lets code that writes through ``.data`` and masks, as Pyro's stable laws do, run under vmap."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...private import is_mapped
from .masks import padded

__all__ = ["Leniency", "needs_leniency"]

_DATA = Tensor.data.__get__  # type: ignore[attr-defined]
# Their only branches on a value skip a detour round stability 1, which is right for any stability.
_STABLE = ("pyro.distributions.stable", "pyro.infer.reparam.stable")


class Leniency(TorchFunctionMode):
    """While active, gives the same results by operations that vmap allows."""

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if args and isinstance(args[0], Tensor) and is_mapped(args[0]):
            if func == _DATA:
                return args[0].detach()
            if func is Tensor.__bool__ and _caller() in _STABLE:
                return True
            if func is Tensor.__setitem__:
                target, mask, value = args
                by_mask = isinstance(mask, Tensor) and mask.dtype == torch.bool
                if by_mask and isinstance(value, int | float):
                    target.masked_fill_(padded(mask, target.dim()), value)
                    return None
        return func(*args, **(kwargs or {}))


def needs_leniency(error: Exception) -> bool:
    """Whether a map failed in a way that :class:`Leniency` may mend."""
    modules = {
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)
    }
    return "`data`" in str(error) or "mask" in str(error) or not modules.isdisjoint(_STABLE)


def _caller() -> str | None:
    """The module whose call of a tensor's method is being handled."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name in ("_caller", "__torch_function__"):
        frame = frame.f_back
    return frame and frame.f_globals.get("__name__")
