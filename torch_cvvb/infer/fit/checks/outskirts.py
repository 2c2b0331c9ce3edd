"""Looks for mass far from q, on a shelf or down a ridge, where neither q nor a chain would go.

A hundredth of the mass ten sds away doubles a variance. Blind draws can find it only in a few
dimensions.
"""

import math

import torch
from torch import Tensor

from ...program.density import finite_or_impossible
from ..families.approximation import Approximation

__all__ = ["has_outskirts", "wide_log_prob", "wide_points"]

_MOST_COORDINATES = 6
_SCALES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)  # of the normals whose even mixture makes the draws
_FEWEST, _MOST = 256, 4096  # draws, by what the model's passes carry
_FAR = 4.0  # sds
_MATERIAL = 0.1  # of q's variance, which is half of that in a log sd


def has_outskirts(q: Approximation, log_evidence: float) -> bool:
    """Whether the mass beyond q's reach adds much to the variance of some coordinate."""
    if q.size > _MOST_COORDINATES or q.jumps or not q.target.mapper.mapped:
        return False
    frame, count = q.frame(), min(max(q.target.affordable(8), _FEWEST), _MOST)
    points = wide_points(torch.empty(count, q.size, dtype=torch.float64, device=q.target.device))
    log_p = finite_or_impossible(frame.target.log_density(frame.draws(points)))
    volume = sum(part.gaussian.entropy() for part in frame.parts) - q.size / 2
    weights = (log_p + volume - log_evidence - wide_log_prob(points)).exp()
    scores = frame.standard_scores(points)
    far = scores.abs().amax(1) > _FAR
    return not (weights[far] @ scores[far].square() / count).max() < _MATERIAL


def wide_points(like: Tensor) -> Tensor:
    """Points of a frame, at every scale from q's own upwards."""
    scales = like.new_tensor(_SCALES)[
        torch.randint(len(_SCALES), (len(like), 1), device=like.device)
    ]
    return scales * torch.randn_like(like)


def wide_log_prob(points: Tensor) -> Tensor:
    """Their log density, without the standard normal's constant."""
    scales, square = points.new_tensor(_SCALES), points.square().sum(1, keepdim=True)
    each = -0.5 * square / scales**2 - points.size(1) * scales.log()
    return each.logsumexp(1) - math.log(len(_SCALES))
