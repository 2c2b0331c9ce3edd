"""What the estimators that use the slope of the cost at discrete draws have in common."""

from abc import abstractmethod
from typing import NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from .base import Draws, Estimator, attach
from .units import Units, kind_of

__all__ = ["FEWEST_ENTRIES", "SlopeData", "SlopeEstimator"]

FEWEST_ENTRIES = 8  # In a smaller batch, the entries have too little to learn from each other.


class SlopeData(NamedTuple):
    """What an estimate is made from. All of it is constant.

    Attributes:
        z: The draws.
        cost: f at each, `(S, *batch_shape)`.
        slopes: `weight` times ∂f/∂z, if that is known.
        weight: What the loss multiplies each draw's cost by, which is 1 / S in a plain mean. It is
            the same for the draws of a batch entry, and broadcasts against the logits.
        includes_log_q: Whether f is the cost of a KL divergence.
    """

    z: Tensor
    cost: Tensor
    slopes: Tensor | None
    weight: Tensor
    includes_log_q: bool


class SlopeEstimator(Estimator):
    """An estimator for Bernoulli and one-hot units that takes ∂f/∂z at the draws.

    `kl` leaves the estimate until the backward pass, which finds the slopes on its way to the
    parameters inside the cost.

    Attributes:
        needs_slopes: Whether the estimate is wrong if autograd misses part of the cost.
    """

    needs_slopes: bool

    @abstractmethod
    def gradient(self, units: Units, data: SlopeData) -> Tensor:
        """The estimate for the logits, times S times the weight."""

    def check(self, q: Distribution, num_samples: int) -> None:
        super().check(q, num_samples)
        if kind_of(q) is None:
            raise ValueError(
                f"{self} is for Bernoulli and OneHotCategorical units, alone or inside "
                f"Independent, but q = {q}. Write a Categorical as a OneHotCategorical, or leave "
                "the estimator to the default."
            )

    def estimate(self, draws: Draws) -> Tensor:
        found, slopes = kind_of(draws.q), draws.cost_gradient
        assert found is not None
        if self.needs_slopes if slopes is None else slopes.shape != draws.x.shape:
            raise ValueError(f"{self} needs cost_gradient, of shape {tuple(draws.x.shape)}.")
        units = found[0](found[1], len(draws.q.event_shape))
        z = draws.x.detach().to(units.mean.dtype)
        slopes = None if slopes is None else slopes.detach().to(z.dtype)
        data = SlopeData(z, draws.cost, slopes, z.new_ones(()), draws.includes_log_q)
        gradient = self.gradient(units, data)
        return attach(units.logits, gradient / len(z), len(draws.q.batch_shape))
