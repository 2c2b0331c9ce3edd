"""Lets a function be differentiated although its data were made under ``torch.inference_mode``."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .mapper import requires_grad

__all__ = ["WithOrdinaryTensors", "is_inference_error"]


def is_inference_error(error: BaseException) -> bool:
    """Whether autograd has refused to save an inference tensor."""
    return isinstance(error, RuntimeError) and "Inference tensors cannot be saved" in str(error)


class WithOrdinaryTensors:
    """Calls a function, and copies each inference tensor that autograd might have to save.

    Example:
        >>> import torch
        >>> with torch.inference_mode():
        ...     data = torch.full((), 3.0)
        >>> weight = torch.ones((), requires_grad=True)
        >>> torch.autograd.grad(WithOrdinaryTensors(lambda: data * weight)(), weight)
        (tensor(3.),)
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.__wrapped__ = fn

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with _Copying():
            return self.__wrapped__(*args, **kwargs)


class _Copying(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if any(map(_is_tracked, (*args, *kwargs.values()))):
            name = getattr(func, "__name__", "")
            writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
            args = (*args[:writes], *map(_ordinary, args[writes:]))
            kwargs = {key: _ordinary(x) for key, x in kwargs.items()}
        return func(*args, **kwargs)


def _is_tracked(x: Any) -> bool:
    return any(map(_is_tracked, x)) if type(x) in (list, tuple) else requires_grad(x)


def _ordinary(x: Any) -> Any:
    if type(x) in (list, tuple):
        return type(x)(map(_ordinary, x))
    return x.clone() if isinstance(x, Tensor) and x.is_inference() else x
