"""Lets the samplers of torch's distributions give each mapped call a draw of its own."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Independent
from torch.overrides import TorchFunctionMode

from ..private import standard_gamma
from .inplace import own_copies

__all__ = ["MappedBuffers", "by_gammas"]

_BUFFERS = ("empty", "empty_like", "new", "new_empty", "new_zeros")


class MappedBuffers(TorchFunctionMode):
    """Gives each call its own copy of the buffers that distributions fill in place.

    Arguments:
        index: Any mapped scalar.
    """

    def __init__(self, index: Tensor) -> None:
        super().__init__()
        self.index = index

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", None), kwargs or {}
        if name == "binomial":  # its rule for vmap fails unless both arguments are mapped
            args = tuple(own_copies(argument, self.index) for argument in args)
        result = func(*args, **kwargs)
        return own_copies(result, self.index) if name in _BUFFERS else result


def by_gammas(q: Any, shape: tuple[int, ...] = ()) -> Tensor | None:
    """A reparameterised Beta or Dirichlet draw, since `torch.func` refuses torch's own.

    It is None for any other distribution.
    """
    while isinstance(q, Independent) and type(q).rsample is Independent.rsample:
        q = q.base_dist
    if isinstance(q, Dirichlet) and type(q).rsample is Dirichlet.rsample:
        return _dirichlet(q.concentration, shape)
    if isinstance(q, Beta) and type(q).rsample is Beta.rsample:
        return _dirichlet(torch.stack([q.concentration1, q.concentration0], -1), shape)[..., 0]
    return None


def _dirichlet(concentration: Tensor, shape: tuple[int, ...]) -> Tensor:
    concentration = concentration.expand(*shape, *concentration.shape) if shape else concentration
    gammas = standard_gamma(concentration.double())  # small concentrations underflow
    value = (gammas / gammas.sum(-1, keepdim=True)).to(concentration.dtype)
    info = torch.finfo(value.dtype)
    return value + (value.clamp(info.tiny, 1 - info.eps / 2) - value).detach()
