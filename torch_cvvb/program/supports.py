"""A site's support: its bounds, its map from unconstrained space, and a value inside it."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    Transform,
    TransformedDistribution,
    biject_to,
    constraints,
    transforms,
)
from torch.distributions.constraints import Constraint

from ..distributions.structure import base_support, unwrap
from ..private import unmapped

__all__ = ["bijection", "bounds", "compact", "feasible", "layers", "options_of", "support_of"]

_WRAPPERS = (torch.distributions.Independent, dist.MaskedDistribution)


class _Triangular(Transform):
    """Vectors onto Cholesky factors ``diag(exp(s)) U``, with U unit lower triangular."""

    domain = constraints.real_vector
    codomain: Constraint = constraints.lower_cholesky
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        size = _side(x)
        rows, columns = torch.tril_indices(size, size, -1, device=x.device)
        # U is gathered from the vector (0, 1, *coordinates below the diagonal) by these indices.
        place = torch.eye(size, dtype=torch.long, device=x.device)
        place[rows, columns] = 2 + torch.arange(len(rows), device=x.device)
        one = torch.ones_like(x[..., :1])
        unit = torch.cat([0 * one, one, x[..., size:]], -1)[..., place]
        return x[..., :size, None].exp() * unit

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(y.size(-1), y.size(-1), -1, device=y.device)
        diagonal = y.diagonal(0, -2, -1)
        return torch.cat([diagonal.log(), (y / diagonal[..., None])[..., rows, columns]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = _side(x)
        return (x[..., :size] * torch.arange(1, size + 1, device=x.device)).sum(-1)

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


class _PositiveDefinite(_Triangular):
    """Vectors onto ``L Lᵀ``."""

    codomain = constraints.positive_definite

    def _call(self, x: Tensor) -> Tensor:
        root = super()._call(x)
        return root @ root.mT

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(torch.linalg.cholesky(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = _side(x)
        return (size + 1) * x[..., :size].sum(-1) + size * math.log(2)


def _side(x: Tensor) -> int:
    return math.isqrt(2 * x.size(-1))


def support_of(fn: Any) -> Any:
    """A distribution's base support, including bounds that torch drops after an affine map."""
    support, (*_, inner) = base_support(fn.support), layers(fn)
    if isinstance(inner, torch.distributions.MixtureSameFamily):
        return _hull(inner.component_distribution)
    if support is not constraints.real or not isinstance(inner, TransformedDistribution):
        return support
    support = support_of(inner.base_dist)
    for transform in inner.transforms:
        if not isinstance(transform, transforms.AffineTransform):
            support = base_support(transform.codomain)
            continue
        low, high = (getattr(support, end, None) for end in ("lower_bound", "upper_bound"))
        ends = [torch.as_tensor(transform(end)) for end in (low, high) if end is not None]
        rising = unmapped(torch.as_tensor(transform.scale) > 0)
        if len(ends) == 2 and not support.is_discrete:
            support = constraints.interval(torch.minimum(*ends), torch.maximum(*ends))
        elif len(ends) == 1 and not support.is_discrete and rising.all() == rising.any():
            above = (high is None) == bool(rising.all())
            support = (constraints.greater_than if above else constraints.less_than)(*ends)
        else:
            support = constraints.real
    return support


def _hull(components: Any) -> Any:
    """The smallest support that contains those of all of a mixture's components."""
    support = support_of(components)
    if not bounds(support):
        return support
    hull, event_dim = copy.copy(support), len(components.event_shape) - support.event_dim
    for end, widest in (("lower_bound", torch.amin), ("upper_bound", torch.amax)):
        bound = getattr(support, end, None)
        if isinstance(bound, Tensor) and bound.dim() > event_dim:
            setattr(hull, end, widest(bound, -1 - event_dim))
    return hull


def bounds(support: Constraint) -> list[Tensor]:
    """The tensors that a support is built from, which may differ from one run to the next."""
    return [value for value in vars(support).values() if isinstance(value, Tensor)]


def compact(support: Constraint) -> Constraint:
    """The same support, with a plate's broadcasting of its bounds undone, so that it fits any size.

    A bound that is infinite throughout becomes a float, which :func:`bijection` takes for no bound.
    """
    if not bounds(support):
        return support
    support = copy.copy(support)
    for end, bound in vars(support).items():
        if isinstance(bound, Tensor) and bound.numel() and bound.isinf().all():
            setattr(support, end, bound.flatten()[0].item())
        elif isinstance(bound, Tensor):
            kept = tuple(slice(None if stride else 1) for stride in bound.stride())
            setattr(support, end, bound[kept])
    return support


def bijection(support: Any, first: Any = None) -> Transform | None:
    """A map from unconstrained space onto a base support, or None if there is nothing to map.

    ``first`` is the same site's :func:`compact` support in the first run. A bound that is infinite
    there is taken to be infinite here too.
    """
    if support is constraints.real or support.is_discrete:
        return None
    if support is constraints.positive or support is constraints.nonnegative:
        return transforms.ExpTransform()
    if support is constraints.positive_definite:
        return _PositiveDefinite()
    if support is constraints.lower_cholesky:
        return _Triangular()
    if isinstance(support, constraints.interval):
        ends = first if isinstance(first, constraints.interval) else support
        if _is_infinite(ends.upper_bound):
            unbounded = _is_infinite(ends.lower_bound)
            return None if unbounded else biject_to(constraints.greater_than(support.lower_bound))
        if _is_infinite(ends.lower_bound):
            return biject_to(constraints.less_than(support.upper_bound))
    return biject_to(support)


def _is_infinite(bound: Tensor | float) -> bool:
    return not isinstance(bound, Tensor) and math.isinf(bound)


def feasible(support: Any, like: Tensor) -> Tensor:
    """Some value in a base support, of the shape and dtype of ``like``."""
    zeros = torch.zeros_like(like)
    if constraints.is_dependent(support):
        return zeros
    if support is constraints.one_hot:
        return torch.cat([1 + zeros[..., :1], zeros[..., 1:]], -1)
    if support.is_discrete:
        return (zeros + getattr(support, "lower_bound", 0)).to(like.dtype)
    try:
        transform = bijection(support)
    except NotImplementedError:
        return zeros
    if transform is None:
        return zeros
    return transform(like.new_zeros(transform.inverse_shape(like.shape))).detach()


def options_of(fn: Any, like: Tensor) -> Tensor:
    """The values that one entry can take, along dimension 0. Empty if not enumerable."""
    try:
        return fn.enumerate_support(expand=False).reshape(-1, *fn.event_shape)
    except NotImplementedError:
        return like.new_empty(0)


def layers(fn: Any) -> Iterator[Any]:
    """A distribution, then what it wraps by ``to_event`` or ``mask``, outermost first."""
    yield (fn := unwrap(fn))
    while isinstance(fn, _WRAPPERS):
        yield (fn := unwrap(fn.base_dist))
