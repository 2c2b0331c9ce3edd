"""What the estimators for Bernoulli and one-hot units have in common."""

from abc import abstractmethod
from typing import NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from .base import Draws, Estimator, attach
from .checks import Cost
from .units import Units, kind_of, units_of

__all__ = ["FEWEST_ENTRIES", "SamplingEstimator", "SlopeData", "SlopeEstimator", "UnitEstimator"]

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


class UnitEstimator(Estimator):
    """An estimator for Bernoulli and one-hot units alone."""

    def check(self, q: Distribution, num_samples: int) -> None:
        super().check(q, num_samples)
        if kind_of(q) is None:
            raise ValueError(
                f"{self} is for Bernoulli and OneHotCategorical units, alone or inside "
                f"Independent, but q = {q}. Write a Categorical as a OneHotCategorical, or leave "
                "the estimator to the default."
            )


class SlopeEstimator(UnitEstimator):
    """An estimator that takes ∂f/∂z at the draws.

    `kl` leaves the estimate until the backward pass, which finds the slopes on its way to the
    parameters inside the cost.

    Attributes:
        needs_slopes: Whether the estimate is wrong if autograd misses part of the cost.
        weighs_draws: Whether `combine` gives the draws unequal weights.
    """

    needs_slopes: bool
    weighs_draws = False

    def combine(self, cost: Tensor) -> Tensor:
        """The loss, from the cost of each draw."""
        return cost.mean(0)

    @abstractmethod
    def gradient(self, units: Units, data: SlopeData) -> Tensor:
        """The estimate for the logits, times S times the weight."""

    def estimate(self, draws: Draws) -> Tensor:
        units, slopes = units_of(draws.q), draws.cost_gradient
        assert units is not None
        if self.needs_slopes and slopes is None:
            raise ValueError(f"{self} needs cost_gradient, of shape {tuple(draws.x.shape)}.")
        z = draws.x.detach().to(units.mean.dtype)
        slopes = None if slopes is None else slopes.to(z.dtype)
        data = SlopeData(z, draws.cost, slopes, z.new_ones(()), draws.includes_log_q)
        return attach(units.logits, self.gradient(units, data) / len(z), len(draws.q.batch_shape))


class SamplingEstimator(UnitEstimator):
    """An estimator that makes its own draws, since they are antithetic or relaxed."""

    @abstractmethod
    def loss(self, units: Units, function: Cost, count: int) -> Tensor:
        """The mean cost of `count` draws, whose backward pass is the estimate."""

    def estimate(self, draws: Draws) -> Tensor:
        raise ValueError(
            f"{self} makes its own draws, so it cannot take a Draws. Pass it to kl, expectation "
            "or TraceCV_ELBO."
        )
