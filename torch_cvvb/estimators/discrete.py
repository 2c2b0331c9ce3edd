"""`kl` and `expectation` for Bernoulli and one-hot units, with no extra pass through the cost.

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

from ..private import new_leaf, under_func
from .base import Draws, FirstOrderOnly, estimated, first_order
from .checks import Cost, NoGradientError, check_draws, slope_of
from .indices import call_watched
from .unit_estimator import SlopeData, SlopeEstimator
from .units import Units

__all__ = ["discrete_draws", "discrete_loss"]

# The code of the functions that have come through a trial of their backward pass.
_DIFFERENTIABLE: weakref.WeakSet = weakref.WeakSet()


def discrete_loss(units: Units, function: Cost, estimator: SlopeEstimator, count: int) -> Tensor:
    """The loss, with the estimator's gradient."""
    # A transform cannot run the estimator inside the backward pass. In half precision, a draw with
    # a small weight would lose its slope there.
    is_coarse = units.logits.element_size() < 4 or torch.is_autocast_enabled(
        units.logits.device.type
    )
    if under_func() or (estimator.weighs_draws and is_coarse):
        z = units.sample(count).to(units.logits.dtype)
        draws, cost = discrete_draws(units, function, z, estimator.needs_slopes)
        return estimated(estimator.combine(cost), estimator(draws))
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
    cost = value + first_order(log_q, value)  # The estimate depends on the parameters in `value`.
    pending.cost = cost.detach()
    if not math.isfinite(pending.cost.sum()):
        check_draws(Draws(function.q, pending.draws(), pending.cost), function.name)
    return first_order(
        estimator.combine(cost).to(torch.promote_types(value.dtype, z.dtype)), units.logits
    )


def discrete_draws(
    units: Units, function: Cost, z: Tensor, needs_slopes: bool, wanted: bool = True
) -> tuple[Draws, Tensor]:
    """Draws with their costs and slopes, from a backward pass of their own; and the live costs."""
    leaf = new_leaf(z) if wanted else z
    try:
        value = call_watched(function, leaf.clone()) if needs_slopes else function(leaf.clone())
        slopes = slope_of(value, leaf) if wanted else None
    except (RuntimeError, NoGradientError):
        if needs_slopes:
            raise
        value, slopes = function(z.clone()), None  # If the graph is not to blame, it fails again.
    if needs_slopes and slopes is None:
        raise NoGradientError(function.name)
    if function.is_density:
        value = value + units.total(units.log_probs(z), keepdim=False).to(z.dtype)
        slopes = None if slopes is None else slopes + units.slope_of_log_q
    draws = Draws(function.q, z, value.detach(), None, function, function.is_density)
    check_draws(draws, function.name)
    return draws._replace(cost_gradient=slopes), value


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
        if estimator.weighs_draws and weight is not None:
            each, weight = weight, weight.mean(0, keepdim=True)
            slopes = None if slopes is None else slopes * units.spread(weight / each)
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
        return FirstOrderOnly.apply(gradient, ctx.pending.units.logits, weight), None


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
