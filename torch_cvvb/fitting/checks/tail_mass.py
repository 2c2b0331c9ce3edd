"""Estimates the mass far from q, which no chain would reach, by defensive importance sampling.

A hundredth of the mass ten sds away doubles a variance. Independent draws can find it only in a few
dimensions.
"""

import torch
from torch import Tensor

from ...program.model.density import finite_or_impossible
from ...program.model.sites import Tensors
from ..families.approximation import Approximation, Iterative
from ..families.whitening import Whitening

__all__ = ["far_variance", "unseen", "wide_log_prob", "wide_points"]

_MOST_COORDINATES = 6
# Each coordinate of a wide point is normal at one of these scales, with these odds. So most points
# are far in a few coordinates only, as is a plateau along one parameter.
_SCALES, _ODDS = (1.0, 3.0, 9.0, 27.0, 81.0, 243.0), (0.45, 0.25, 0.12, 0.08, 0.06, 0.04)
_FEWEST, _MOST = 256, 4096  # draws, by what the model's passes carry
_LOOKS = 16  # batches of that many, if the first finds mass: its lower bound needs a small MCSE
_FAR = 4.0  # sds
_SURE = 2.5  # standard errors that are subtracted, to give a lower confidence bound
_MATERIAL = 0.1  # of q's variance, which is half of that in a log sd


def far_variance(q: Approximation, log_evidence: float) -> Tensor | None:
    """The least that far mass adds to each variance, as a share of q's. None if that is little."""
    if q.size > _MOST_COORDINATES or q.jumps or not q.target.mapper.mapped:
        return None
    if not isinstance(q, Iterative):
        return None
    whitening, count = q.whitening(), min(max(q.target.affordable(8), _FEWEST), _MOST)
    looks = [_look(whitening, count, log_evidence)]
    if looks[0][1].mean(0).max() < _MATERIAL:
        return None
    looks += [_look(whitening, count, log_evidence) for _ in range(_LOOKS - 1)]
    weights, added = map(torch.cat, zip(*looks, strict=True))
    added = added / weights.sum().clamp(min=len(weights))  # q's evidence lacks the far mass
    return (added.sum(0) - _SURE * added.norm(dim=0)).nan_to_num(0).clamp(min=0)


def unseen(q: Approximation, expected: Tensor, draws: Tensors) -> float:
    """By how much the draws' log sds fall short, for lack of the far variance that is expected."""
    assert isinstance(q, Iterative)
    whitening = q.whitening()
    scores = whitening.standard_scores(whitening.points(whitening.unconstrained(draws)))
    found, near = _far_squares(scores).mean(0), (scores.square() - _far_squares(scores)).mean(0)
    return max(float(((near + expected) / (near + found)).log().max()) / 2, 0.0)


def wide_points(like: Tensor) -> Tensor:
    """Points of a whitening, at every scale from q's own upwards."""
    which = like.new_tensor(_ODDS).multinomial(like.numel(), replacement=True)
    return like.new_tensor(_SCALES)[which].view_as(like) * torch.randn_like(like)


def wide_log_prob(points: Tensor) -> Tensor:
    """Their log density, without the standard normal's constant."""
    scales, odds = points.new_tensor(_SCALES), points.new_tensor(_ODDS)
    return ((odds / scales).log() - 0.5 * (points[..., None] / scales) ** 2).logsumexp(2).sum(1)


def _look(whitening: Whitening, count: int, log_evidence: float) -> tuple[Tensor, Tensor]:
    """The importance weights of some wide points, and their weighted squared scores if far out."""
    like = torch.empty(count, whitening.size, dtype=torch.float64, device=whitening.target.device)
    points = wide_points(like)
    log_p = finite_or_impossible(whitening.target.log_density(whitening.draws(points)))
    volume = sum(part.gaussian.entropy() for part in whitening.parts) - whitening.size / 2
    weights = (log_p + volume - log_evidence - wide_log_prob(points)).exp()
    return weights, weights[:, None] * _far_squares(whitening.standard_scores(points))


def _far_squares(scores: Tensor) -> Tensor:
    return scores.square() * (scores.abs().amax(1, keepdim=True) > _FAR)
