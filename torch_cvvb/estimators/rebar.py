"""The score function, with the cost at relaxed draws as its control variate."""

import torch
from torch import Tensor

from ..graphs import reaches
from ..private import new_leaf
from .base import attach, estimated
from .checks import Cost, NoGradientError, check_cost, check_positive, slope_of
from .indices import call_relaxed
from .surrogate import Memory, State, baselined
from .unit_estimator import SamplingEstimator
from .units import Units
from .weights import control_weight

__all__ = ["Rebar", "rebar_gradient", "state_keys"]

RATE = 0.1  # At which the moments behind η follow the calls, as the baseline's do.


class Rebar(SamplingEstimator):
    """The unbiased gradient of Tucker et al. (2017), for Bernoulli and one-hot units.

    Noise ε gives both a discrete draw z and, as in `GumbelSoftmax`, a relaxed one whose cost is F.
    With s = z - E[z], the estimate for the logits l is

        f(z) s - η (F s + ∂F/∂ε ∂ε/∂l),

    where ∂ε/∂l is that of a draw of ε given z. The bracket has mean zero. The paper's two relaxed
    draws share their random numbers here, so the cost is called twice and not three times. f and F
    each have a baseline: the other draws, or a running mean. η is learned from earlier calls, so
    keep one instance for a fit. The temperature is not learned, unlike the paper's.

    The cost must be continuous and differentiable between the states, as for `GumbelSoftmax`.

    Arguments:
        temperature: Of the relaxed draws. It affects only the variance.

    Example:
        >>> import torch_cvvb as cvvb
        >>> logits = torch.zeros((), requires_grad=True)
        >>> q = torch.distributions.Bernoulli(logits=logits)
        >>> cvvb.expectation(q, lambda z: 8 * z, Rebar(), num_samples=100_000).backward()
        >>> logits.grad.round(decimals=1)
        tensor(2.)
    """

    def __init__(self, temperature: float = 0.5) -> None:
        super().__init__()
        self.temperature = check_positive("temperature", temperature)
        self.memory = Memory()

    def extra_repr(self) -> str:
        return f"temperature={self.temperature:g}"

    def relaxed(self, units: Units, logits: Tensor, noise: Tensor) -> Tensor:
        """The relaxed draws for this noise."""
        return units.relaxed((logits + noise) / self.temperature).to(logits.dtype)

    def loss(self, units: Units, function: Cost, count: int) -> Tensor:
        logits, noise = units.logits.detach(), units.noise(count)
        z = units.hardened(noise)
        drafts: dict[str, State] = {}  # Taken first, since the cost may call this estimator too.
        keys = state_keys("units", function.q.batch_shape.numel())
        states = [self.memory.draft(key, z, drafts) for key in keys]
        cost = function(z.to(logits.dtype, copy=True))
        leaf = new_leaf(noise)
        relaxed = self.relaxed(units, logits, leaf)
        relaxed_cost = call_relaxed(function, relaxed.clone())
        if not reaches(relaxed_cost, relaxed.grad_fn):
            raise NoGradientError(function.name)
        if function.is_density:
            cost = cost + units.total(units.log_probs(z), keepdim=False).to(cost.dtype)
            relaxed_cost = relaxed_cost + units.total(
                units.relaxed_log_probs(relaxed, logits), False
            )
        check_cost(cost, function.name)
        slope = slope_of(relaxed_cost, leaf)
        check_cost(relaxed_cost + units.total(slope, False), f"{function.name}, or its gradient,")

        def estimate(rebar: Rebar) -> Tensor:
            costs = cost.detach(), relaxed_cost.detach()
            gradient = rebar_gradient(units, z, *costs, slope * units.noise_rate(z, noise), states)
            rebar.memory.commit(drafts)
            return attach(units.logits, gradient.mean(0), cost.dim() - 1)

        return estimated(cost.mean(0), self.learning(estimate))


def state_keys(prefix: str, entries: int) -> list[str]:
    """The states of `rebar_gradient`: for f and for F, one that is shared and one by entry."""
    shared = [f"{prefix}/discrete", f"{prefix}/relaxed"]
    return [key + suffix for key in shared for suffix in ("", f"[{entries}]")]


def rebar_gradient(
    units: Units, z: Tensor, cost: Tensor, relaxed_cost: Tensor, path: Tensor, states: list[State]
) -> Tensor:
    """Each draw's estimate for the logits. `path` is ∂F/∂ε ∂ε/∂l. The states are updated."""

    def times_score(values: Tensor, shared: State, local: State) -> Tensor:
        centred = baselined(values.to(z.dtype).reshape(len(z), -1), shared, local)
        return units.spread(centred.reshape(values.shape)) * (z - units.mean)

    plain, control = times_score(cost, *states[:2]), times_score(relaxed_cost, *states[2:]) + path
    now = torch.stack([(plain * control).sum(), control.square().sum()])
    earlier = states[0].get("evidence", torch.zeros_like(now))
    states[0]["evidence"] = earlier.lerp(now, RATE)
    return plain - control_weight(*earlier, default=1.0) * control
