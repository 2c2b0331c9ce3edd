"""Where a latent site starts: at the centre of its prior."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from ..supports import feasible

__all__ = ["centre", "some_parameter"]


def centre(fn: Any, prior: Any, support: Any, transform: Transform | None) -> tuple[Tensor, Tensor]:
    """A site's first mean and scale in unconstrained space: its prior's, where it has them."""
    shape = fn.batch_shape + fn.event_shape
    like = some_parameter(prior)
    if support.is_discrete:
        start = feasible(support, like.new_zeros(shape))
        if isinstance(prior, torch.distributions.Categorical):
            start = start.long()
        return start, torch.ones_like(start)
    zeros = like.new_zeros(transform.inverse_shape(shape) if transform else shape)
    start, spread = zeros, zeros + 1
    try:
        if transform is None:
            start = zeros + (prior.loc if hasattr(prior, "loc") else prior.mean)
            spread = zeros + (prior.scale if hasattr(prior, "scale") else prior.stddev)
        elif support.event_dim != 2:
            start = transform.inv(prior.mean.expand(shape)).clamp(max=0)
    except (NotImplementedError, RuntimeError, AttributeError):
        pass  # this prior does not know its moments
    return start.nan_to_num(0, 0, 0), torch.where(spread > 0, spread, 1).nan_to_num(posinf=1)


def some_parameter(fn: Any) -> Tensor:
    """A floating tensor from inside a distribution, to tell its dtype and device."""
    values = list(vars(fn).values())
    for value in values:
        if isinstance(value, Tensor) and value.is_floating_point():
            return value
        if isinstance(value, torch.distributions.Distribution):
            values.extend(vars(value).values())
    return torch.zeros(())
