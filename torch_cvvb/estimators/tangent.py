"""The default for an autoencoder's discrete units: a control variate from the cost's tangents."""

from torch import Tensor

from .unit_estimator import SlopeData, SlopeEstimator
from .units import Units
from .weights import coefficients_before

__all__ = ["TangentCV"]

# The weights with the least variance on binary and categorical autoencoders, early and late in
# training, lie within a fifth of these. To learn them from one batch adds more than it removes.
TANGENT, CURVATURE, BASELINE = 0.62, 0.52, 0.24
STEEPEST = 2.0  # Slopes are clipped to this multiple of the harmonic mean of their lengths.


class TangentCV(SlopeEstimator):
    """`Covariance`, less what the slopes g = ∂f/∂z at the other draws predict of each draw's cost.

    With s = z - E[z], and a bar for the mean over the other draws, the estimate is

        Cov̂[s, f - a·s] + Cov[z] a + mean of s b,

        a = 0.62 ḡ + 0.52 h (½ - z̄),        b = 0.24 (mean of g·s over the others - m).

    The first term of a is the double control variate of Titsias and Shi (2022). The second moves
    their tangent to the chord between a unit's states, given the cost's mean curvature h. The
    other draws' costs are each draw's baseline, and b takes noise out of that, since the quadratic
    part of f is g·s / 2.

    A batch entry learns from the entries before it in the last batch dimension: h and m, as
    multiples of a draw's |g|; a bound on |g|; and how far the slopes explain the costs, which
    scales a and b. None of that has seen the draw that it corrects, so the estimate is unbiased
    whatever the slopes are, even if one `kl` is called inside another.
    """

    min_draws = 2
    needs_slopes = False

    def gradient(self, units: Units, data: SlopeData) -> Tensor:
        cost, count = units.centred(data.cost), len(data.z)
        if data.slopes is None or data.cost.dim() == 1:
            gradient = (cost * data.z).sum(0)
        else:
            slopes = (data.slopes / data.weight).nan_to_num_(0.0, 0.0, 0.0)
            gradient = _controlled(units, data.z, cost, slopes, data.cost.dim() - 1)
        return gradient.mul_(data.weight * (count / (count - 1)))


def _controlled(units: Units, z: Tensor, cost: Tensor, slopes: Tensor, entries: int) -> Tensor:
    """S - 1 times the estimate, from the centred costs. `entries` is the last batch dimension."""
    count, score, step = len(z), z - units.mean, z - z.mean(0)
    size = units.length(slopes)
    inverse = size.reciprocal().nan_to_num_(0.0, 0.0, 0.0)
    direction = slopes.mul_(inverse)
    guess, drift = units.total(step * direction.mean(0)), units.total(score * direction)
    counts = size * inverse  # One for each draw that has a slope.
    weight, curvature, mean_drift, usual_size = coefficients_before(
        [guess * cost * inverse, units.total(step * direction), drift, counts],
        [guess * guess, units.total(step * step), counts, inverse],
        entries,
    )
    size = size.minimum(usual_size * STEEPEST).mul_(weight.clamp(0, 1))

    # Each draw's part in the a and the b of the others, in units of TANGENT.
    chords = direction.addcmul(0.5 - z, curvature, value=CURVATURE / TANGENT).mul_(size)
    total, drift = chords.sum(0), (drift - mean_drift).mul_(size)
    tangents = units.total((total - chords) * score)
    cost = cost.add(tangents.mean(0) - tangents, alpha=TANGENT / (count - 1))
    cost.add_(drift.sum(0) - drift, alpha=BASELINE / count)
    gradient = (cost * score).sum(0)
    return gradient.add_(units.covariance_times(total), alpha=TANGENT * (count - 1) / count)
