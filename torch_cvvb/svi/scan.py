"""Chooses the step of the regressed means while searching, by trying many in one pass."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..natgrad.curvature import Gaussians, MeansChart

__all__ = ["scan"]

# Far from the answer, Newton's step can be wrong by any factor: on exp(x) it is always 1.
_LENGTHS = (1.0, 0.0, 1 / 32, 1 / 4, 1 / 2, 2.0, 4.0)
# It can also go any distance along a flat direction. So it is damped too: (radius, length).
_DAMPED = (
    (1 / 64, 1.0),
    (1.0, 1.0),
    (1.0, 4.0),
    (8.0, 1.0),
    (8.0, 4.0),
    (8.0, 12.0),
    (64.0, 1.0),
    (512.0, 1.0),
)
_NEARLY = 0.99  # the shortest step wins that has this share of the best gain
_CHANCE = 0.1  # nats by which another step must beat the first


def scan(
    q: Gaussians,
    moved: Gaussians,
    chart: MeansChart,
    newton: Tensor,
    noise: Tensor,
    losses_at: Callable[[Tensor], Tensor],
) -> tuple[Tensor, float | None]:
    """Compares multiples and dampings of a step, on the same noise.

    Arguments:
        q: The Gaussians now.
        moved: The same with their new covariances.
        chart: The means' metric.
        newton: The natural step of the means.
        noise: The step's noise, of which about as many draws are made in all.
        losses_at: Gives the loss of each draw, less log q.

    Returns:
        The best change in the means, and the fall in the loss, or None if that is a rise.
    """
    radii, lengths = newton.new_tensor(_DAMPED).unbind(1)
    damped = chart.damped(newton, radii) * lengths[:, None]
    shifts = chart.retract(torch.cat([newton.new_tensor(_LENGTHS)[:, None] * newton, damped]))
    noise = noise[: max(len(noise) // (2 * len(shifts)), 1)]
    noise = torch.cat([noise, -noise])
    candidates = moved.draws(noise) + shifts[:, None]
    losses = losses_at(torch.cat([q.draws(noise), candidates.flatten(0, 1)]))
    losses = losses.to(noise).view(-1, len(noise)).mean(1)
    gains = losses[0] - losses[1:] + (q.log_prob(noise) - moved.log_prob(noise)).mean()
    gains = gains.nan_to_num(-math.inf, -math.inf, -math.inf)

    top = gains.max()
    enough = top - _CHANCE - 10 * torch.finfo(q.loc.dtype).eps * losses[0].abs()
    good = gains >= torch.minimum(top, _NEARLY * top)
    best = 0 if gains[0] >= enough else int(shifts.norm(dim=1).where(good, math.inf).argmin())
    return shifts[best], float(gains[best]) if gains[best] > -1 else None
