"""Takes masks off distributions, and keeps masked missing values out of the gradient."""

from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from ..distributions.structure import unwrap
from ..estimators.surrogate import Layers
from ..private import unmapped
from .private import mask_of
from .supports import feasible, layers, support_of

__all__ = [
    "element_mask",
    "filled",
    "is_point_mass",
    "without_last",
    "without_masks",
    "without_missing",
]


def without_masks(fn: Any) -> tuple[Any, list[Tensor]]:
    """The distribution without its masks, and the masks that were put on its density.

    Each mask has the shape of a draw's leading dimensions.
    """
    fn = unwrap(fn)
    if type(fn) is dist.MaskedDistribution:
        inner, masks = without_masks(fn.base_dist)
        if mask_of(fn) is not True:
            masks.append(torch.as_tensor(mask_of(fn)).expand(fn.batch_shape))
        return inner, masks
    if isinstance(fn, Independent):
        inner, masks = without_masks(fn.base_dist)
        if masks:
            return Independent(inner, fn.reinterpreted_batch_ndims, validate_args=False), masks
    return fn, []


def is_point_mass(fn: Any) -> bool:
    """Whether a site's value is a function of earlier draws, as those of an autoguide's are."""
    if not hasattr(fn, "base_dist"):
        return isinstance(fn, dist.Delta)
    return isinstance(fn, Distribution) and isinstance(
        Layers(without_masks(fn)[0]).base, dist.Delta
    )


def element_mask(site: Mapping[str, Any]) -> Tensor | bool:
    """Which elements of a site's value count: a flag for all, or a tensor that broadcasts."""
    fn = site["fn"]
    masks = [(site["mask"], fn)]
    masks += [(mask_of(f), f) for f in layers(fn) if isinstance(f, dist.MaskedDistribution)]
    result: Tensor | bool = True
    for mask, owner in masks:
        if mask is False:
            return False
        if isinstance(mask, Tensor):
            result = mask[(..., *[None] * len(owner.event_shape))] & result
    return result


def without_last(mask: Tensor, dims: int) -> Tensor:
    """A mask without its last dimensions, along which it is constant."""
    return mask.flatten(-dims)[..., 0] if dims else mask


def filled(fn: Any, value: Tensor, mask: Tensor | bool) -> Tensor:
    """An observation with a value in the support wherever its :func:`element_mask` is false.

    A NaN there would fail validation, and would reach the gradient in spite of the mask.
    """
    if mask is True or not value.numel():
        return value
    try:
        support = support_of(fn)
    except NotImplementedError:
        support = constraints.real
    mask = torch.as_tensor(mask, device=value.device)
    return torch.where(mask, value, feasible(support, value))


def without_missing(site: Mapping[str, Any], layout: object = None) -> Any:
    """A site's observed value, :func:`filled` only if it holds NaN or infinite entries."""
    value, fn = site["value"], site["fn"]
    if site["infer"].get("_deterministic") or not isinstance(fn, Distribution):
        return value
    try:
        mask = element_mask(site)
        if mask is True or not isinstance(value, Tensor) or unmapped(value).isfinite().all():
            return value
        return filled(fn, value, mask)
    except RuntimeError:
        return value  # the mask has the wrong shape, which Pyro goes on to report
