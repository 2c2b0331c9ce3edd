"""Checks of a program and its data. Where Pyro has the same check, the message is Pyro's."""

import math
from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.seed_messenger import SeedMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.util import check_site_shape
from torch import Tensor
from torch.distributions import constraints

from ..private import unmapped
from .private import handler_stack

__all__ = [
    "check_finite",
    "check_mask",
    "check_no_handlers",
    "check_observation",
    "check_plates",
    "check_support",
]

Message = Mapping[str, Any]


def check_no_handlers() -> None:
    """Refuses a handler around the call. It would be gone when the posterior runs the model."""
    for handler in reversed(handler_stack()):
        if isinstance(handler, BlockMessenger):
            return
        if not isinstance(handler, TraceMessenger | SeedMessenger):
            raise ValueError(
                f"A {type(handler).__name__} is active around this call, and would be ignored. "
                "Wrap the model in it, as in fit(pyro.condition(model, data)), or make the call "
                "inside poutine.block()."
            )


def check_mask(site: Message) -> None:
    """A mask must broadcast with the batch shape. Pyro tests an ``obs_mask`` only after its use."""
    mask, shape = site["mask"], site["fn"].batch_shape
    if isinstance(mask, Tensor) and _broadcast(mask.shape, shape) is None:
        kind = "obs_mask" if site["name"].endswith("_observed") else "mask"
        raise ValueError(
            f"Invalid {kind} shape {tuple(mask.shape)} at site '{site['name']}'; should be "
            f"broadcastable to batch_shape = {tuple(shape)}"
        )


def check_observation(site: Message) -> None:
    """An observation must be a tensor that fits its distribution, entry for entry."""
    name, fn, value = site["name"], site["fn"], site["value"]
    if not isinstance(value, Tensor):
        raise ValueError(
            f"The observation at site '{name}' is of type {type(value).__name__}. "
            "Convert it with torch.as_tensor."
        )
    shape = torch.Size((*fn.batch_shape, *fn.event_shape))  # a few of Pyro's have plain tuples
    joint = _broadcast(shape, value.shape)
    if joint is None or joint.numel() > max(shape.numel(), value.numel()):
        raise ValueError(
            f"The observation at site '{name}' has shape {tuple(value.shape)}, but its "
            f"distribution has shape {tuple(shape)}. Reshape one to match the other."
        )


def check_plates(site: Message, log_prob: Tensor) -> None:
    """Pyro's check that a plate declares every batch dimension of a site's log density."""
    check_site_shape({**site, "log_prob": log_prob}, math.inf)


def check_finite(name: str, fn: Any, value: Tensor) -> None:
    """Data must be finite, unless their distribution takes NaN for a missing value."""
    if not (unmapped(value).isfinite().all() or _skips_missing(fn, value)):
        raise ValueError(
            f"The observation at site '{name}' contains NaN or infinite values. Remove them, "
            "or mark them as missing with obs_mask or poutine.mask."
        )


def check_support(name: str, fn: Any, value: Tensor) -> None:
    """Data must lie in the support that their distribution declares. They may be mapped."""
    try:
        support = fn.support
    except (NotImplementedError, AttributeError):
        return
    if support is None or constraints.is_dependent(support):
        return
    if not (unmapped(support.check(value)).all() or _skips_missing(fn, value)):
        raise ValueError(
            f"The observation at site '{name}' has values outside its support, {support}. "
            "Correct the data, hide those entries with a mask, or choose another distribution."
        )


def _skips_missing(fn: Any, value: Tensor) -> bool:
    """Whether there are NaNs that do not reach the density, as with ``NanMaskedNormal``."""
    if unmapped(value).isfinite().all():
        return False
    try:
        return not fn.support.is_discrete and bool(unmapped(fn.log_prob(value)).isfinite().all())
    except (NotImplementedError, ValueError):
        return False


def _broadcast(*shapes: torch.Size) -> torch.Size | None:
    try:
        return torch.Size(dist.util.broadcast_shape(*shapes))
    except ValueError:
        return None
