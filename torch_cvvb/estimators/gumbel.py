"""Relaxed draws of discrete units."""

import torch
from torch import Tensor

from ..graphs import reaches
from .base import first_order
from .checks import Cost, NoGradientError, check_cost, check_positive
from .indices import call_relaxed
from .unit_estimator import SamplingEstimator
from .units import Units

__all__ = ["GumbelSoftmax"]


class GumbelSoftmax(SamplingEstimator):
    """The biased gradient of Jang et al. and Maddison et al. (2017), from relaxed draws.

    A Bernoulli unit becomes sigmoid((logit + ε) / temperature) with logistic noise ε, and a one-hot
    unit softmax((logits + ε) / temperature) with Gumbel noise. The value and the gradient are those
    of the cost at these draws, so both are biased, and the bias does not average away over a fit.
    It falls with the temperature, while the variance rises. Under `no_grad` the draws are discrete.

    The cost must be differentiable between the states. A Bernoulli or one-hot `log_prob`, that of
    q included, is extended linearly, and torch's validation is off while the cost runs.

    Arguments:
        temperature: A positive number. Assign to the attribute of this name to anneal it.

    Example:
        >>> import torch_cvvb as cvvb
        >>> logits = torch.zeros((), requires_grad=True)
        >>> q = torch.distributions.Bernoulli(logits=logits)
        >>> cvvb.expectation(q, lambda z: 8 * z, GumbelSoftmax(1.0), 100_000).backward()
        >>> logits.grad.round(decimals=1)  # The true gradient is 2.
        tensor(1.3000)
    """

    unbiased = False

    def __init__(self, temperature: float = 0.5) -> None:
        super().__init__()
        # A tensor that is written in place, so that a recorded step follows an annealing schedule.
        self._temperature = torch.ones((), dtype=torch.float64, device="cpu")
        self.temperature = temperature

    @property
    def temperature(self) -> float:
        """The present temperature."""
        return self._temperature.item()

    @temperature.setter
    def temperature(self, value: float) -> None:
        self._temperature.fill_(check_positive("temperature", value))

    def extra_repr(self) -> str:
        return f"temperature={self.temperature:g}"

    def differentiable(self, units: Units, *count: int) -> Tensor:
        """Relaxed draws, as a function of the logits."""
        z = units.relaxed((units.logits + units.noise(*count)) / self._temperature.clone())
        return z.to(units.logits.dtype)

    def costs(self, units: Units, function: Cost, count: int, by_path: bool = False) -> Tensor:
        """The cost of each draw. With `by_path`, log q depends on the logits only through it."""
        z = self.differentiable(units, count)
        cost = call_relaxed(function, z.clone())
        if z.requires_grad and not reaches(cost, z.grad_fn):
            raise NoGradientError(function.name)
        if function.is_density:
            logits = units.logits.detach() if by_path else units.logits
            cost = cost + units.total(units.relaxed_log_probs(z, logits), False)
        check_cost(cost, function.name)
        return cost

    def loss(self, units: Units, function: Cost, count: int) -> Tensor:
        return first_order(self.costs(units, function, count, by_path=True).mean(0), units.logits)
