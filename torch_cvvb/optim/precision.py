"""The precision of each weight of a block, by regressing its gradient on its noise.

The best factorised Gaussian has the precision ``P = h + 1/prior_scale²``, where h is the expected
curvature of the summed negative log likelihood. If g is that sum's gradient at a draw, and δ the
draw less the mean, then ``E[g δ] = h/P`` by Stein's lemma. That gives two estimates of h:

- The weight's own, ``g δ P``. It is unbiased, and its relative variance is about 1/epochs.
- The pooled one, ``κ u``. Here u is Adam's mean squared gradient over its mean in the block, and
  ``κ = Σ g δ / Σ (u/P)`` is one regression for all the block's weights.

P is a running mean of the two, with James and Stein's weights. So a weight's own estimate takes
over as its variance falls, and sooner if the two differ by more than that variance explains.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["PrecisionRegression"]

_FORGETTING = 4  # step t weighs as t³, so the first tenth of a run has a weight of 1/10,000
_POOLING_INTERVAL = 0.2  # the weight that new steps reach before the pooled estimate is renewed
_LARGEST_CHANGE = 0.5  # in one step, relative to P, which keeps P positive after an outlier
# The range of the pooled estimates' relative error. Its lower end makes P consistent even where the
# misfit goes unseen, and its upper end keeps a noisy own estimate from being trusted.
_MISFIT = (0.3, 1.0)


@dataclass
class PrecisionRegression:
    """The running estimates for one block. Its fields are all its state.

    Attributes:
        precision: P, flat.
        count: The steps seen.
        cross: The running mean of ``Σ g δ``.
        cross_variance: The variance of that mean.
        design: The running mean of ``Σ u/P``.
        share: The weight that new steps give to the own estimates.
        mean_share: The running mean of that weight.
        unpooled: The weight of the steps since the pooled estimate was last renewed.
    """

    precision: Tensor
    count: int = 0
    cross: float = 0.0
    cross_variance: float = 0.0
    design: float = 0.0
    share: float = 0.0
    mean_share: float = 0.0
    unpooled: float = 0.0

    def observe(
        self, product: Tensor, total: float, squares: float, units: float, prior: float
    ) -> None:
        """Adds one step's own estimates.

        Arguments:
            product: ``g δ / units``, which is overwritten.
            total: Its sum.
            squares: The sum of its squares.
            units: The factor that it lacks.
            prior: The prior's precision.
        """
        self.count += 1
        rate = _FORGETTING / (self.count + _FORGETTING)
        self.cross += rate * (units * total - self.cross)
        self.cross_variance = (1 - rate) ** 2 * self.cross_variance + (rate * units) ** 2 * squares
        self.unpooled += rate * (1 - self.unpooled)
        if gain := rate * self.share:  # P ← P + gain (g δ P + prior - P)
            factor = gain * units / (1 - gain)
            if factor**2 * squares > _LARGEST_CHANGE**2:  # or else no entry can be that large
                product.clamp_(-_LARGEST_CHANGE / factor, _LARGEST_CHANGE / factor)
            self.precision.addcmul_(self.precision, product, value=factor)
            self.precision.lerp_(self.precision.new_full((), prior), gain)

    def is_due(self) -> bool:
        """Whether to call `pool`, which is at every step at first and ever more rarely."""
        return self.unpooled >= _POOLING_INTERVAL

    def pool(self, mean_square: Tensor, prior: float, least: Tensor) -> None:
        """Moves P towards the pooled estimate, and weighs the two estimates anew.

        Arguments:
            mean_square: Adam's mean squared gradient.
            prior: The prior's precision.
            least: The lower bound on P.
        """
        precision, rate, tiny = self.precision, self.unpooled, torch.finfo(least.dtype).tiny
        shape = mean_square + tiny
        shape /= shape.mean()
        self.design += rate * (float((shape / precision).sum()) - self.design)
        # Too wide a q ruins training, so a slope that is lost in its standard error counts as that.
        cross = math.hypot(max(self.cross, 0.0), math.sqrt(self.cross_variance))
        pooled = shape.mul_(cross / self.design).add_(prior)
        self.mean_share += rate * (self.share - self.mean_share)
        self.share, self.unpooled = self._own_share(torch.maximum(pooled, least), cross), 0.0
        precision.lerp_(pooled, rate * (1 - self.share))

    def _own_share(self, pooled: Tensor, cross: float) -> float:
        """James and Stein's weight, within what the least and the most misfit would give."""
        if not cross:
            return 0.0
        # The sum of squares of log(pooled / P) about its mean, and what noise alone would give.
        size = len(pooled)
        observed = size * float(pooled.div_(self.precision).log_().var(correction=0))
        by_chance = self.mean_share**2 * self.cross_variance * max(size - 3, 0) / size
        share = 1 - by_chance / observed if observed else 1.0
        # Σ g δ counts the weights that the data determine, so this is the relative variance of one.
        variance = self.cross_variance / cross
        least, most = (misfit**2 / (misfit**2 + variance) for misfit in _MISFIT)
        return min(max(share, least), most)
