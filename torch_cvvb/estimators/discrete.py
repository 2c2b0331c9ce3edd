"""`kl` and `expectation` for Bernoulli and one-hot units, at little more than the cost's own cost.

The cost is called once and is differentiated once, by the caller's own backward pass. An estimator
that wants the slopes at the draws reads them as that pass goes by.
"""

import math
import warnings
import weakref
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.distributions import Distribution

from .base import Draws, Estimator, FirstOrderOnly
from .checks import Cost, NoGradientError, check_draws
from .indices import call_watched
from .slopes import SlopeData, SlopeEstimator
from .units import Units, kind_of

__all__ = ["discrete_loss", "units_for"]

# The code of the functions that have come through a trial of their backward pass.
_DIFFERENTIABLE: weakref.WeakSet = weakref.WeakSet()


def units_for(estimator: Estimator, q: Distribution) -> Units | None:
    """The units of q, if `discrete_loss` serves it with this estimator."""
    found = kind_of(q) if isinstance(estimator, SlopeEstimator) else None
    if found is None or not found[1].numel():
        return None
    return found[0](found[1], len(q.event_shape))


def discrete_loss(units: Units, function: Cost, estimator: Any, count: int) -> Tensor:
    """The mean cost, with the gradient of a `SlopeEstimator`."""
    pending = PendingEstimate(units, function, estimator, units.sample(count))
    z, log_q = _EstimateInBackward.apply(units.logits, pending)
    if not z.requires_grad:
        value = function(z)
    elif estimator.needs_slopes:
        value = call_watched(function, z)
        if not value.requires_grad:
            raise NoGradientError(function.name)
    else:
        value = _with_slopes_if_any(z, pending)
    cost = value + log_q
    pending.cost = cost.detach()
    if not math.isfinite(pending.cost.sum()):
        check_draws(Draws(function.q, pending.draws(), pending.cost), function.name)
    return cost.mean(0).to(torch.promote_types(value.dtype, z.dtype))


class PendingEstimate:
    """One call's draws and costs, which wait for the backward pass."""

    cost: Tensor

    def __init__(self, units: Units, function: Cost, estimator: SlopeEstimator, z: Tensor) -> None:
        self.units, self.function, self.estimator, self.z = units, function, estimator, z

    def log_q(self) -> Tensor:
        """The part of each draw's cost that is not the function's."""
        if self.function.is_density:
            return self.units.total(self.units.log_probs(self.z), keepdim=False)
        return self.z.new_zeros(len(self.z), *self.function.q.batch_shape)

    def draws(self) -> Tensor:
        """A copy of the draws, which the function may change in place."""
        return self.z.to(self.units.logits.dtype, copy=True)

    def gradient(self, slopes: Tensor | None, weight: Tensor | None) -> Tensor:
        """What the logits get, given the gradients at the draws and at their costs."""
        units, estimator, z = self.units, self.estimator, self.z
        weight = z.new_zeros(()) if weight is None else units.spread(weight[0])
        is_density = self.function.is_density
        if slopes is not None:
            slopes = slopes.to(z.dtype)
            slopes = slopes.addcmul(units.slope_of_log_q, weight) if is_density else slopes
        elif estimator.needs_slopes:
            raise NoGradientError(self.function.name)
        gradient = estimator.gradient(units, SlopeData(z, self.cost, slopes, weight, is_density))
        if estimator.needs_slopes and not math.isfinite(gradient.sum()):
            warnings.warn(
                f"The gradient of {self.function.name} is infinite or NaN at some draws, and so is "
                f"that of {estimator}. Look for a log or a root of the draws, or use the default.",
                stacklevel=1,
            )
        return gradient


class _EstimateInBackward(torch.autograd.Function):
    """The draws and their log q. The gradients of both go to the pending estimate."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, pending: PendingEstimate) -> tuple[Tensor, Tensor]:
        ctx.pending = pending
        ctx.set_materialize_grads(False)
        return pending.draws(), pending.log_q()

    @staticmethod
    def backward(ctx: Any, slopes: Tensor | None, weight: Tensor | None) -> tuple[Tensor, None]:
        with torch.inference_mode():  # Autograd's bookkeeping is much of a small operation's cost.
            gradient = ctx.pending.gradient(slopes, weight)
        gradient = gradient.clone()  # An ordinary tensor again, since it may become a `.grad`.
        if not torch.is_grad_enabled():
            return gradient, None
        return FirstOrderOnly.apply(gradient, ctx.pending.units.logits), None


def _with_slopes_if_any(z: Tensor, pending: PendingEstimate) -> Tensor:
    """The cost at the draws, or at a constant copy if it cannot be differentiated in them.

    An error in the caller's backward pass could not be caught, so new code first has a trial.
    """
    code = _code_of(pending.function.function)
    edge = None if code in _DIFFERENTIABLE else get_gradient_edge(z)
    try:
        value = pending.function(z)
        if edge is not None and value.requires_grad:
            _try_backward(value, edge)
            _DIFFERENTIABLE.add(code)
        return value
    except (RuntimeError, NoGradientError):
        pass  # If the draws' graph is not to blame, the error comes again.
    return pending.function(pending.draws())


def _try_backward(value: Tensor, edge: GradientEdge) -> None:
    try:
        torch.autograd.grad([value.sum()], [edge], retain_graph=True, allow_unused=True)
    except RuntimeError as error:
        if "donated buffer" not in str(error):  # A compiled graph may allow only one pass.
            raise


def _code_of(function: Any) -> Any:
    """What stays the same when a closure, a partial or a bound method is made afresh each step."""
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__code__", type(function))
