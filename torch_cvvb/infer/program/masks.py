"""Takes masks off distributions, and keeps missing values under a mask from doing harm."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from ...distributions.structure import unwrap
from ...estimators.surrogate import Layers
from .layouts import Layout
from .mapping import unmapped

__all__ = ["is_point_mass", "padded", "without_masks", "without_missing"]


def without_masks(fn: Any) -> tuple[Any, list[Tensor]]:
    """The distribution that is really drawn from, and the masks that were put on its density.

    Each mask has the shape of a draw's leading dimensions.
    """
    fn = unwrap(fn)
    if type(fn) is dist.MaskedDistribution:
        inner, masks = without_masks(fn.base_dist)
        if fn._mask is not True:
            masks.append(torch.as_tensor(fn._mask).expand(fn.batch_shape))
        return inner, masks
    if isinstance(fn, Independent):
        inner, masks = without_masks(fn.base_dist)
        if masks:
            return Independent(inner, fn.reinterpreted_batch_ndims, validate_args=False), masks
    return fn, []


def padded(mask: Tensor, rank: int) -> Tensor:
    """A mask over leading dimensions, in a shape that broadcasts against ``rank`` of them."""
    return mask.reshape(mask.shape + (1,) * (rank - mask.dim()))


def is_point_mass(fn: Any) -> bool:
    """Whether a site's value is a function of earlier draws, as those of an autoguide's are."""
    if not hasattr(fn, "base_dist"):
        return isinstance(fn, dist.Delta)
    return isinstance(fn, Distribution) and isinstance(
        Layers(without_masks(fn)[0]).base, dist.Delta
    )


def without_missing(site: dict[str, Any], layout: Layout) -> Any:
    """An observed value, with any NaN under a mask replaced by a value in the support.

    The NaN would fail validation, and would reach the gradient in spite of the mask.
    """
    value, fn, mask = site["value"], site["fn"], site["mask"]
    if site["infer"].get("_deterministic") or not isinstance(fn, Distribution):
        return value
    q, masks = without_masks(fn)
    if isinstance(mask, Tensor):
        masks.append(mask.expand(torch.broadcast_shapes(mask.shape, fn.batch_shape)))
    if not masks or not isinstance(value, Tensor) or unmapped(value).isfinite().all():
        return value
    layers = Layers(q)
    filler = layout.draw(q if layers.transforms else layers.base, reparameterised=False)
    for mask in masks:
        value = torch.where(padded(mask.to(value.device), filler.dim()), value, filler)
    return value
