"""A trust region in KL for each block of a distribution, which the torch optimizers share."""

import torch
from torch import Tensor
from torch.distributions import kl_divergence

from ..distributions import Wrapped
from ..distributions.linalg import matvec
from .step_control import TRUST
from .steps import shorten

__all__ = ["FIRST_RADIUS", "LONG_STEP", "divergence", "next_radius", "within_radius"]

# KL divergences, in nats for each block.
FIRST_RADIUS = 8.0  # a move of four standard deviations, beyond the range of q's draws
LONG_STEP = 0.5  # a move of one standard deviation: a longer step is checked for overshooting
_LEAST_RADIUS = 2 * TRUST  # a block usually has two coordinates
_FACTOR = 4.0  # on the radius, which doubles or halves the distance
_SHORTENINGS = 60


def divergence(q: Wrapped, coordinates: Tensor, step: Tensor) -> Tensor:
    """The mean of the KL divergences each way between the ends of a legal step, for each block.

    Where torch has no formula, the Fisher matrix at each end gives it to second order.
    """
    family = q.family()
    before, after = family.at(coordinates), family.at(coordinates + step)
    try:
        with torch.enable_grad():  # torch's general formula differentiates the normaliser
            both = (kl_divergence(before, after) + kl_divergence(after, before)).detach()
    except NotImplementedError:
        roots = (q.at(x).family().factor() for x in (coordinates, coordinates + step))
        both = torch.cat([matvec(root.mT, step) for root in roots], -1).square().sum(-1) / 2
    return (both / 2).nan_to_num(torch.inf, torch.inf)


def within_radius(
    q: Wrapped, coordinates: Tensor, step: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """The step, shortened block by block to stay in the family and the radius, and its length.

    Example:
        >>> from torch_cvvb import wrap
        >>> q = wrap(torch.distributions.Normal(torch.zeros(2).double(), 1.0))
        >>> step = torch.tensor([[1.0, 0.0], [100.0, 0.0]]).double()  # in the means alone
        >>> within_radius(q, q.coordinates, step, torch.tensor(8.0))[0][:, 0].float()
        tensor([1.0000, 3.6000])
    """
    step = shorten(q, coordinates, step)
    for _ in range(_SHORTENINGS):
        length = divergence(q, coordinates, step)
        outside = length > radius
        if not outside.any():
            return step, length
        # KL is about quadratic in the step, so this ends just inside the radius. Where KL grows
        # much faster, that would shorten too far, so one pass shortens by a bounded factor.
        share = (0.9 * (radius / length).sqrt()).clamp(min=1 / _FACTOR**2)
        step = step * torch.where(outside, share, 1.0)[..., None]
    return torch.where(outside[..., None], 0.0, step), torch.where(outside, 0.0, length)


def next_radius(radius: Tensor, length: Tensor, failed: Tensor) -> Tensor:
    """A quarter of the KL of a step that failed, or at least four times that of any other."""
    grown = torch.maximum(radius, _FACTOR * length)
    return torch.where(failed, (length / _FACTOR).clamp(min=_LEAST_RADIUS), grown)
