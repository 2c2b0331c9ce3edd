"""The default for an autoencoder's discrete units: a control variate from the cost's tangents."""

import torch
from torch import Tensor

from .slopes import SlopeEstimator
from .units import Units

__all__ = ["TangentCV"]

# The weights with the least variance on binary and categorical autoencoders, early and late in
# training, lie within a fifth of these. To learn them from one batch adds more than it removes.
TANGENT, CURVATURE, BASELINE = 0.62, 0.52, 0.24
STEEPEST = 10.0  # The largest slope that is believed, in standard deviations of the cost.


class TangentCV(SlopeEstimator):
    """`Covariance`, less what the slopes g = ∂f/∂z at the other draws predict of each draw's cost.

    With s = z - E[z], and a bar for the mean over the other draws, the estimate is

        Cov̂[s, f - a·s] + Cov[z] a + mean of s b,

        a = 0.62 ḡ + 0.52 h (½ - z̄),        b = 0.24 (mean of g·s over the others - m).

    The first term of a is the double control variate of Titsias and Shi (2022). The second moves
    their tangent to the chord between a unit's states, given the cost's mean curvature h. The
    other draws' costs are each draw's baseline, and b takes noise out of that, since the quadratic
    part of f is g·s / 2.

    A batch entry learns four numbers from the entries before it in the last batch dimension: h, the
    mean m of g·s, a bound on the slopes, and how far the slopes explain the costs, which scales a
    and b. None has seen the draw that it corrects, so the estimate is unbiased whatever the slopes
    are. That holds too if one `kl` is called inside another, since no entry looks at a later one.
    """

    min_draws = 2
    needs_slopes = False

    def gradient(self, units: Units, z: Tensor, cost: Tensor, slopes: Tensor | None) -> Tensor:
        count, cost = len(z), units.centred(cost)
        entries = z.dim() - 1 - len(units.event_dims)  # The last batch dimension.
        if slopes is None or not entries:
            return (cost * z).sum(0).div_(count - 1)

        ones = torch.ones_like(cost)
        (variance,) = _ratios([cost * cost], [ones], entries)
        bound = variance.sqrt().mul_(STEEPEST)
        slopes = slopes.nan_to_num(0.0).clamp_(-bound, bound)
        score, step = z - units.mean, z - z.mean(0)
        guess, drift = units.total(step * slopes.mean(0)), units.total(score * slopes)
        trust, curvature, mean_drift = _ratios(
            [guess * cost, units.total(step * slopes), drift],
            [guess * guess, units.total(step * step), ones],
            entries,
        )
        trust = trust.clamp(0, 1)

        # Each draw's part in the a and the b of the others, in units of TANGENT.
        chords = slopes.addcmul_(0.5 - z, curvature, value=CURVATURE / TANGENT)
        total, drift = chords.sum(0), drift - mean_drift
        tangents = units.total((total - chords) * score)
        change = (tangents.mean(0) - tangents).add_(
            drift.sum(0) - drift, alpha=BASELINE / TANGENT * (count - 1) / count
        )
        cost = cost.addcmul(change, trust, value=TANGENT / (count - 1))
        gradient = (cost * score).sum(0).div_(count - 1)
        return gradient.addcmul_(units.covariance_times(total), trust, value=TANGENT / count)


def _ratios(above: list[Tensor], below: list[Tensor], dim: int) -> tuple[Tensor, ...]:
    """Ratios of sums over the entries before each along `dim`, and over all earlier dimensions."""
    values = torch.stack(above + below).sum(tuple(range(1, dim + 1)))
    shifted = torch.cat([torch.zeros_like(values[:, :1]), values[:, :-1]], 1)
    return torch.div(*shifted.cumsum(1).chunk(2)).nan_to_num_(0.0, 0.0, 0.0).unbind()
