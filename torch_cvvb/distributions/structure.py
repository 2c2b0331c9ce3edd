"""The layers around a distribution: `Independent` and transforms."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    Transform,
    TransformedDistribution,
    Wishart,
    constraints,
)

from ..private import bartlett_sample, is_differentiated
from .family import NoFisherError
from .registry import overrides

__all__ = [
    "base_support",
    "bounds_of",
    "dtype_of",
    "map_tensors",
    "peel",
    "rsample",
    "tensors_in",
    "unwrap",
    "with_base",
]


def peel(distribution: Distribution) -> tuple[Distribution, list[Transform]]:
    """The distribution inside all the layers, and the fixed bijections applied to its draws."""
    transforms: list[Transform] = []
    layer: Any = unwrap(distribution)
    while _is_layer(layer):
        if isinstance(layer, TransformedDistribution):
            _check_transforms(layer)
            transforms = layer.transforms + transforms
        layer = unwrap(layer.base_dist)
    return layer, transforms


def with_base(distribution: Any, base: Distribution, batch_shape: torch.Size) -> Distribution:
    """The same layers around another base, which gives them the shape `batch_shape`."""
    if not _is_layer(distribution):
        return base
    layer = copy.copy(distribution)
    inside = unwrap(distribution.base_dist)
    reinterpreted = inside.batch_shape[len(distribution.batch_shape) :]
    layer.base_dist = with_base(inside, base, batch_shape + reinterpreted)
    layer._batch_shape = batch_shape
    return layer


def tensors_in(value: object, seen: set[int] | None = None) -> Iterator[Tensor]:
    """The tensors that a distribution or a transform holds, at any depth."""
    seen = set() if seen is None else seen
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Distribution | Transform | torch.nn.Module):
        yield from tensors_in(vars(value), seen)
    elif isinstance(value, dict):
        for name, item in value.items():
            if name != "_cached_x_y":
                yield from tensors_in(item, seen)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item, seen)


def rsample(distribution: Distribution, sample_shape: torch.Size) -> Tensor:
    """`distribution.rsample`, without the retries that break a Wishart's backward pass."""
    inner = unwrap(distribution)
    while isinstance(inner, Independent):
        inner = unwrap(inner.base_dist)
    if isinstance(inner, Wishart) and not overrides(type(inner), Wishart, "rsample"):
        return bartlett_sample(inner, sample_shape)
    return unwrap(distribution).rsample(sample_shape)


def map_tensors(distribution: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a distribution, with the function applied to each of its tensors."""
    converted: dict[int, Any] = {id(x): function(x) for x in tensors_in(distribution)}
    return copy.deepcopy(distribution, converted)


def base_support(support: Any) -> Any:
    """The support without the wrappers that only declare event dimensions."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def bounds_of(distribution: Distribution) -> list[Any]:
    """The ends of the declared support, as tensors or numbers."""
    try:
        support = base_support(distribution.support)
    except NotImplementedError:
        return []
    if support is constraints.simplex:
        return [0.0]
    return [
        getattr(support, end) for end in ("lower_bound", "upper_bound") if hasattr(support, end)
    ]


def unwrap(distribution: Distribution) -> Distribution:
    """The plain distribution behind one that may be wrapped."""
    return vars(distribution).get("unwrapped", distribution)


def dtype_of(distribution: Distribution) -> torch.dtype:
    """The floating type of a distribution's parameters."""
    # Private attributes come second, because a sampler may cache them in float64.
    public = {name: value for name, value in vars(distribution).items() if name[0] != "_"}
    for holder in (public, distribution):
        if dtypes := {tensor.dtype for tensor in tensors_in(holder) if tensor.is_floating_point()}:
            return functools.reduce(torch.promote_types, dtypes)
    return torch.get_default_dtype()


def _is_layer(distribution: Distribution) -> bool:
    if isinstance(distribution, Independent):
        return not overrides(type(distribution), Independent, "log_prob")
    # LogNormal is a layer around a Normal. Weibull is not: it keeps parameters of its own.
    return (
        isinstance(distribution, TransformedDistribution)
        and not overrides(type(distribution), TransformedDistribution, "log_prob")
        and not any(isinstance(value, Tensor) for value in vars(distribution).values())
    )


def _check_transforms(layer: TransformedDistribution) -> None:
    for transform in layer.transforms:
        name = type(transform).__name__
        if not transform.bijective:
            raise NoFisherError(f"{name} is not a bijection, so draws do not determine the score.")
        if any(map(is_differentiated, tensors_in(transform))):
            raise NoFisherError(
                f"{name} has learnable parameters, and a flow has no known Fisher matrix. Detach "
                "them if they are constants, or move them into the base distribution."
            )
