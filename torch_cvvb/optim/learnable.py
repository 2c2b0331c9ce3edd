"""A distribution whose coordinates are a parameter."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..distributions import Wrapped, wrap
from ..distributions.linalg import precise
from ..distributions.structure import dtype_of, map_tensors, tensors_in

__all__ = ["Learnable", "is_coordinates", "owner"]

_ALIVE: "weakref.WeakSet[Learnable]" = weakref.WeakSet()


class Learnable(nn.Module):
    """A member of any family that `wrap` supports, which an optimizer can move.

    Its one parameter holds the natural parameters of an exponential family, and the constructor's
    arguments of any other. That parameter is float64 whatever the distribution's dtype, because
    float32 natural parameters cannot tell N(1000, 0.01²) from its neighbours.

    Arguments:
        distribution: Where to start. It is copied, and gives q its dtype and device.

    Example:
        >>> from torch.distributions import Gamma
        >>> q = Learnable(Gamma(2.0, 4.0))
        >>> q().mean.detach()
        tensor(0.5000)
    """

    _like: Tensor

    def __init__(self, distribution: Distribution) -> None:
        super().__init__()
        q = wrap(distribution)
        coordinates = q.family().coordinates().detach().clone()
        if not q.admits(coordinates).all():
            raise ValueError(
                "distribution lies on the edge of its family or has "
                "parameters that are not finite, so it cannot be moved. Start inside the family."
            )
        self.coordinates = nn.Parameter(coordinates)
        self._template = map_tensors(q, lambda x: x.detach().clone())
        like = coordinates.new_empty(0, dtype=dtype_of(q.unwrapped))
        self.register_buffer("_like", like, persistent=False)  # follows .to() and .double()
        _ALIVE.add(self)

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the distribution and its draws."""
        return self._like.dtype

    def forward(self) -> Wrapped:
        """The wrapped distribution, differentiable in this module's parameter."""
        q = self.at(self.coordinates)
        if self.dtype == dtype_of(q.unwrapped):
            return q
        return map_tensors(q, lambda x: x.to(self._like) if x.is_floating_point() else x)

    def at(self, coordinates: Tensor) -> Wrapped:
        """The member with other coordinates, in float64."""
        if any(x.device != coordinates.device for x in tensors_in(self._template)):
            self._template = map_tensors(self._template, lambda x: x.to(coordinates.device))
        return self._template.at(precise(coordinates))

    def _apply(self, fn: Any, recurse: bool = True) -> "Learnable":
        """`.float()` and the like change the dtype of the draws, but not that of the parameter."""
        like = fn(self._like)

        def keeping_dtype(x: Tensor) -> Tensor:
            result = fn(x)
            return result if result.dtype == x.dtype else x.to(result.device)

        super()._apply(keeping_dtype, recurse)
        self._like = like
        return self

    def extra_repr(self) -> str:
        return repr(self().unwrapped)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _ALIVE.add(self)


def is_coordinates(parameter: Tensor) -> bool:
    """Whether this is the parameter of a `Learnable`."""
    return any(learnable.coordinates is parameter for learnable in _ALIVE)


def owner(item: object) -> Learnable:
    """The `Learnable` that this is, or whose parameter this is."""
    if isinstance(item, Learnable):
        return item
    for learnable in _ALIVE:
        if learnable.coordinates is item:
            return learnable
    raise ValueError(
        f"params must hold Learnable distributions, but has a {type(item).__name__}. Wrap a "
        "distribution in Learnable. For a posterior over a network's weights, use "
        "cvvb.optim.VariationalAdam(net.parameters(), num_data)."
    )
