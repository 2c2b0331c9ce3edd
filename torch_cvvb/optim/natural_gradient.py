"""Gradient descent in the metric of the Fisher matrix."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from .base import DistributionOptimizer, Params
from .steps import natural_gradient, shorten

__all__ = ["NaturalGradient"]


class NaturalGradient(DistributionOptimizer):
    """Takes the step ``θ ← θ - lr F⁻¹ ∇θ``, shortened only if it would leave the family.

    If the loss is `kl` with a regression estimator and the target lies in q's family, one step
    with ``lr=1`` lands on it. Sum the loss over a batch: a mean would shrink the step. A gradient
    that is not finite is skipped with a warning.

    Arguments:
        params: A `Learnable`, several, or parameter groups of them.
        lr: The step size, on a scale on which 1 is a Newton step.

    Example:
        >>> from torch.distributions import Normal
        >>> from torch_cvvb import Learnable, kl
        >>> q = Learnable(Normal(0.0, 1.0))
        >>> optimizer = NaturalGradient(q, lr=1.0)
        >>> kl(q(), Normal(3.0, 0.5).log_prob).backward()
        >>> optimizer.step()
        >>> round(q().mean.item(), 3), round(q().stddev.item(), 3)
        (3.0, 0.5)
    """

    def __init__(self, params: Params, lr: float = 0.5) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Moves each distribution that has a gradient. Returns the closure's result, if given."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        updates = []
        for learnable, group in self._members():
            theta = learnable.coordinates
            if theta.grad is None:
                continue
            if not theta.grad.isfinite().all():
                warnings.warn("The gradient is not finite, so this step is skipped.", stacklevel=3)
                return loss
            q = learnable.at(theta)
            direction = natural_gradient(q.family(), theta.grad.double())
            updates.append((theta, shorten(q, theta, -group["lr"] * direction)))
        for theta, step in updates:
            theta.add_(step)
        return loss
