"""Antithetic pairs of discrete draws."""

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from .base import attach, estimated
from .checks import Cost, check_cost
from .unit_estimator import SamplingEstimator
from .units import BernoulliUnits, Units

__all__ = ["DisARM", "antithetic_draws", "disarm_gradient", "mirrored"]


class DisARM(SamplingEstimator):
    """The unbiased gradient of Dong, Mnih and Tucker (2020), from antithetic pairs of draws.

    For Bernoulli units with means p, a pair z = [u < p] and z' = [1 - u < p] gives the logits

        (f(z) - f(z')) (z - z') max(p, 1 - p) / 2.

    A one-hot unit is a sequence of such choices, by stick-breaking, as in their paper of 2021. The
    number of draws must be even. The cost need not be differentiable.

    Example:
        >>> import torch_cvvb as cvvb
        >>> logits = torch.zeros((), requires_grad=True)
        >>> q = torch.distributions.Bernoulli(logits=logits)
        >>> cvvb.expectation(q, lambda z: 8 * z, DisARM(), num_samples=2).backward()
        >>> logits.grad
        tensor(2.)
    """

    min_draws = 2

    def check(self, q: Distribution, num_samples: int) -> None:
        if num_samples % 2:
            raise ValueError(
                f"DisARM() draws pairs, so num_samples must be even, not {num_samples}."
            )
        super().check(q, num_samples)

    def loss(self, units: Units, function: Cost, count: int) -> Tensor:
        z = antithetic_draws(units, mirrored(units.uniform(count // 2), 0))
        cost = function(z.to(units.logits.dtype, copy=True))
        if function.is_density:
            cost = cost + units.total(units.log_probs(z), keepdim=False).to(cost.dtype)
        check_cost(cost, function.name)
        gradient = disarm_gradient(units, z, units.spread(cost.detach())).mean(0)
        return estimated(cost.mean(0), attach(units.logits, gradient, cost.dim() - 1))


def mirrored(uniform: Tensor, dim: int) -> Tensor:
    """Uniform numbers, and after them along `dim` their reflections, which are under one too."""
    return torch.cat([uniform, (1 - torch.finfo(uniform.dtype).eps / 2) - uniform], dim)


def antithetic_draws(units: Units, uniform: Tensor) -> Tensor:
    """The draws that these uniform numbers give, with one for each logit."""
    if isinstance(units, BernoulliUnits):
        return (uniform < units.mean).to(uniform.dtype)
    stops = uniform < _sticks(units.mean)[0]
    return (stops & (stops.cumsum(-1) == 1)).to(uniform.dtype)


def disarm_gradient(units: Units, z: Tensor, cost: Tensor) -> Tensor:
    """Each pair's estimate for the logits. The second half of the draws mirrors the first."""
    (first, second), difference = z.chunk(2), torch.sub(*cost.chunk(2)) / 2
    if isinstance(units, BernoulliUnits):
        return difference * (first - second) * units.mean.maximum(1 - units.mean)
    chance, beyond = _sticks(units.mean)
    reached = z + _beyond(z)
    # A choice that only one of the pair reaches gets its score, with the other's cost as baseline.
    alone = torch.sub(*(z - reached * chance).chunk(2))
    paired = (first - second) * chance.maximum(1 - chance)
    choices = alone.lerp(paired, torch.mul(*reached.chunk(2)))
    # The logit of choice j is log p_j - log Σ_(i > j) p_i.
    earlier = pad((choices / beyond.clamp(min=torch.finfo(z.dtype).tiny)).cumsum(-1), (1, -1))
    return difference * (choices - units.mean * earlier)


def _sticks(mean: Tensor) -> tuple[Tensor, Tensor]:
    """The chance of each state given that no earlier one was chosen, and that of the later ones."""
    beyond = _beyond(mean)
    return (mean / (mean + beyond)).nan_to_num(0.0), beyond


def _beyond(values: Tensor) -> Tensor:
    return pad(values.flip(-1).cumsum(-1), (1, -1)).flip(-1)
