"""The score-function gradient of the importance-weighted bound, and a control variate for it."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ..distributions.linalg import precise
from .least_squares import mean_without_each
from .tangent import STEEPEST, TANGENT
from .unit_estimator import SlopeData, SlopeEstimator
from .units import Units
from .weights import best_weights, coefficients_before

__all__ = ["WeightedTangentCV", "bound", "signals"]


def bound(cost: Tensor) -> Tensor:
    """-log mean(w), from the costs -log w."""
    return math.log(len(cost)) - cost.neg().logsumexp(0)


def signals(cost: Tensor) -> Tensor:
    """What multiplies each draw's score in the gradient of `bound`."""
    if len(cost) == 1:  # There is no other draw to be the baseline.
        return cost
    return _signal(-cost - _log_others(-cost), len(cost))


def _signal(log_odds: Tensor, count: int) -> Tensor:
    """v - log mean(w), less its value if the draw had the others' mean weight; v = w / Σ w."""
    return log_odds.sigmoid() - softplus(log_odds) - (1 / count + math.log1p(-1 / count))


def _log_others(log_w: Tensor) -> Tensor:
    """The log of the other draws' total weight. Subtraction fails if one weight dominates."""
    log_w = log_w.movedim(0, -1)
    before = pad(log_w, (1, -1), value=-math.inf).logcumsumexp(-1)
    after = pad(log_w.flip(-1), (1, -1), value=-math.inf).logcumsumexp(-1).flip(-1)
    return before.logaddexp(after).movedim(-1, 0)


class WeightedTangentCV(SlopeEstimator):
    """`TangentCV` for the bound, in which a draw's score s is multiplied by G(log w), its signal.

    The costs and slopes of the other draws give a linear prediction m(z) of log w. The control is

        G(m(z)) s - Σ_units ∇ E[G(m) | the other units].

    Its mean is zero, and the sum is cheap, since a change to one unit changes m by a known amount.
    A second control is a baseline in proportion to the length of m's slope, since a large signal
    is always negative. A batch entry takes the two weights, the cost's curvature and a bound on
    the slopes from the entries before it. So the estimate is unbiased whatever the slopes are.
    """

    min_draws = 2
    needs_slopes = False
    weighs_draws = True

    def combine(self, cost: Tensor) -> Tensor:
        # The slopes are read from the backward pass, so no draw's weight in it may underflow.
        return bound(cost) + torch.finfo(cost.dtype).eps ** 2 * (cost - cost.detach()).sum(0)

    def gradient(self, units: Units, data: SlopeData) -> Tensor:
        z, count, entries = data.z, len(data.z), data.cost.dim() - 1
        log_w, score = -precise(data.cost), z - units.mean
        others = _log_others(log_w)
        gradient = (units.spread(_signal(log_w - others, count)).to(z) * score).sum(0)
        if data.slopes is not None:
            slopes = (data.slopes / -data.weight).nan_to_num(0.0, 0.0, 0.0)
            slope = mean_without_each(_chords(units, z, slopes, entries))
            predicted = units.spread(mean_without_each(log_w) - others).to(z)
            predicted = predicted + units.total(slope * (z - mean_without_each(z)))
            exact = units.local_gradient(lambda m: _signal(m, count), predicted, z, slope)
            control = (_signal(predicted, count) * score - exact).sum(0)
            baseline = (units.length(slope) * score).sum(0) / -count
            gradient = _controlled(units, torch.stack([gradient, control, baseline]), entries)
        return gradient * (data.weight * count)


def _controlled(units: Units, terms: Tensor, entries: int) -> Tensor:
    """The first term less the others, with the weights that were best for the earlier entries."""
    moments = units.total(terms[:, None] * terms).movedim((0, 1), (-2, -1))
    if entries > 1:
        moments = moments.sum(tuple(range(entries - 1)))
    earlier = torch.cat([torch.zeros_like(moments[:1]), moments[:-1].cumsum(0)])
    weights = best_weights(earlier).movedim(-1, 0)
    return terms[0] - sum(weight * term for weight, term in zip(weights, terms[1:], strict=True))


def _chords(units: Units, z: Tensor, slopes: Tensor, entries: int) -> Tensor:
    """Each draw's slope, clipped, shrunk, and moved to the chord between a unit's states."""
    size, step = units.length(slopes), z - z.mean(0)
    inverse = size.reciprocal().nan_to_num(0.0, 0.0, 0.0)
    direction = slopes * inverse
    curvature, usual_size = coefficients_before(
        [units.total(step * direction), size * inverse],
        [units.total(step * step), inverse],
        entries,
    )
    return direction.addcmul(0.5 - z, curvature) * (TANGENT * size.minimum(usual_size * STEEPEST))
