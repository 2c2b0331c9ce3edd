"""The properties of a distribution that decide which estimators are valid."""

import copy
import functools

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, TransformedDistribution

from ..private import is_differentiated, under_func
from .structure import bounds_of, tensors_in
from .wrapped import Wrapped

__all__ = ["is_discrete", "log_prob_by_inversion", "support_moves"]


def is_discrete(distribution: Distribution) -> bool:
    """Whether the distribution declares a discrete support."""
    try:
        return distribution.support is not None and distribution.support.is_discrete
    except NotImplementedError:
        return False


def log_prob_by_inversion(distribution: Distribution, value: Tensor) -> Tensor | None:
    """The log density, or None for a flow that knows it for its own latest draws only."""
    try:
        return distribution.log_prob(value)
    except (KeyError, NotImplementedError):
        return None


@functools.singledispatch
def support_moves(distribution: Distribution) -> bool:
    """Whether an end of the support depends on a tensor that requires a gradient.

    The score then does not have mean zero, and every estimator that relies on that is biased.
    """
    return any(
        isinstance(end, Tensor) and is_differentiated(end) for end in bounds_of(distribution)
    )


@support_moves.register
def _wrapped(distribution: Wrapped) -> bool:
    return False


@support_moves.register
def _independent(distribution: Independent) -> bool:
    return support_moves(distribution.base_dist)


@support_moves.register
def _transformed(distribution: TransformedDistribution) -> bool:
    base = distribution.base_dist
    if type(distribution).support is not TransformedDistribution.support:
        return support_moves.dispatch(object)(distribution)
    # The declared support is only the last codomain, so carry the base's ends through.
    learnable = [t for t in tensors_in(distribution.transforms) if is_differentiated(t)]
    for end in bounds_of(base) if learnable else []:
        image = torch.as_tensor(end).to(learnable[0]).expand(base.batch_shape + base.event_shape)
        for transform in distribution.transforms:
            image = copy.copy(transform)(image)  # A copy, to leave any cache as it is.
        if under_func() and is_differentiated(image):  # Its speed cannot be asked for there.
            return True
        if image.requires_grad:
            finite = image[image.isfinite()]
            weights = torch.arange(1, len(finite) + 1).to(finite).sqrt()  # So that none cancel.
            speeds = torch.autograd.grad(finite, learnable, weights, True, allow_unused=True)
            if any(speed is not None and speed.nan_to_num().any() for speed in speeds):
                return True
    return support_moves(base)
