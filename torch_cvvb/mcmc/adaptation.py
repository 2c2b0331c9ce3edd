"""Tunes HMC's step size and trajectory length, from all the chains together."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .hmc import Settings, Transition

__all__ = ["DIVERGENT", "with_length", "with_step_size"]

DIVERGENT = 1000.0  # an error in the energy that Stan, too, counts as a divergence
_ACCEPTANCE = 0.8
# A trajectory with this error has become unstable. That costs as much as this many rejections,
# since it keeps the chains out of a whole region.
_UNSTABLE, _PRICE = 20.0, 20.0
_QUARTER_TURN = math.pi / 2


def with_step_size(settings: Settings, last: Transition, count: int) -> Settings:
    """Robbins and Monro's update towards the target acceptance, after ``count`` trajectories."""
    price = min(_PRICE, len(last.acceptance) / 4)  # so that one chain alone never decides
    merit = float((last.acceptance - price * (last.energy_error > _UNSTABLE)).mean())
    change = 2 * max(merit - _ACCEPTANCE, -0.6) / math.sqrt(count)  # at most to a third, at once
    used = min(settings.step_size, 2 * settings.length / settings.steps)
    return settings._replace(step_size=min(max(used * math.exp(change), 1e-4), _QUARTER_TURN))


def with_length(settings: Settings, window: Sequence[Transition], variance: Tensor) -> Settings:
    """Doubles or halves it, by the slowest coordinate's expected squared jump for each step.

    Twice the length is worth its cost if it more than doubles that jump (Pasarica and Gelman,
    2010), until the jump is a good part of the 2 by which independent draws are apart. Jumps are
    in units of each coordinate's ``variance``.
    """
    # Some trajectories choose the coordinate and the others measure it, or noise would be chosen.
    first, second = (
        torch.stack([each.jumps for each in window[i::2]]).mean(0) / variance for i in (0, 1)
    )
    to_middle, to_end = second[:, first[1].argmin()].tolist()
    if to_end > 2 * to_middle and to_end < 0.6:
        longer = settings._replace(length=2 * settings.length)
        return longer if longer.steps > settings.steps else settings
    if to_end < 1.3 * to_middle:
        return settings._replace(length=max(settings.length / 2, _QUARTER_TURN))
    return settings
