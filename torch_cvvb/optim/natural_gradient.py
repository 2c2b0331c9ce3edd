"""Gradient descent in the metric of the Fisher matrix."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graphs import leaves_of
from ..natgrad.step_control import ALIGNED
from ..natgrad.steps import natural_gradient
from ..natgrad.trust_region import FIRST_RADIUS, LONG_STEP, divergence, next_radius, within_radius
from ..vmap.random_state import RandomState
from .base import DistributionOptimizer, Params
from .learnable import Learnable

__all__ = ["NaturalGradient"]

# A step is taken back if the loss's slope at its end is this many times that at its start, with the
# opposite sign. On a quadratic, a ratio over 1 means that the loss rose; the rest allows for noise.
_OVERSHOOT = 3.0
_BACKTRACK, _ATTEMPTS = 2.0, 40  # the line search divides the step by the first, at most so often
_STATE_FIELDS = ("start", "step", "slope", "length", "radius")


class NaturalGradient(DistributionOptimizer):
    """Takes the step ``θ ← θ - lr F⁻¹ ∇θ``, within a trust region in KL.

    Each block's region grows while the loss still falls at the end of a step. It shrinks when a
    step overshoots, and a step that went far past the optimum is partly taken back.

    With ``lr=1`` the region is unbounded until a step overshoots. So if the loss is `kl` with a
    regression estimator and the target lies in q's family, one step reaches it. Sum the loss over a
    batch: a mean would shrink the step. A gradient that is not finite is skipped with a warning.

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

    _failures = 0  # gradients in a row that were not finite

    def __init__(self, params: Params, lr: float = 0.5) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Moves each distribution that has a gradient.

        Arguments:
            closure: Clears the gradients, computes the loss, calls its ``backward`` and returns it.
                After a long step it is called again, with the same random numbers, and the step
                is shortened until the loss has not risen.

        Returns:
            The closure's first result, if there is a closure.
        """
        loss, random = None, None
        if closure is not None:
            random = RandomState()
            with torch.enable_grad():
                loss = closure()
        members = [(q, g["lr"]) for q, g in self._members() if q.coordinates.grad is not None]
        finite = all(
            g.isfinite().all() for q, _ in members if (g := q.coordinates.grad) is not None
        )
        self._failures = 0 if finite else self._failures + 1
        if not finite:
            warnings.warn("The gradient is not finite, so this step is skipped.", stacklevel=3)
            if self._failures == 1:  # one may come from a bad minibatch; a second blames q
                return loss
        updates = [self._update(q, lr, finite) for q, lr in members]
        if closure is not None and random is not None and finite and _total(loss) < math.inf:
            updates = _backtracked(updates, loss, closure, random)
        for update in updates:
            theta = update.learnable.coordinates
            theta.copy_(update.start + update.step)
            self.state[theta] = {name: getattr(update, name) for name in _STATE_FIELDS}
        return loss

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_failures": self._failures}

    def _update(self, learnable: Learnable, lr: float, finite: bool) -> "_Update":
        """The next step, or half of the last one if the slope at its end shows an overshoot."""
        theta, last = learnable.coordinates, self.state.get(learnable.coordinates)
        start, q = theta.detach().clone(), learnable.at(theta)
        assert theta.grad is not None
        gradient = theta.grad.double()
        wanted = -lr * natural_gradient(q.family(), gradient.nan_to_num(0, 0, 0)) * finite
        if not last or not torch.equal(last["start"] + last["step"], start):  # q was reassigned
            radius = torch.full_like(start[..., 0], FIRST_RADIUS if lr < 1 else math.inf)
            step, length = within_radius(q, start, wanted, radius)
            return _Update(learnable, start, step, (gradient * step).sum(-1), length, radius)

        rise = (gradient * last["step"]).sum(-1).nan_to_num(math.inf, math.inf, math.inf)
        fall = last["slope"].abs()
        radius = next_radius(last["radius"], last["length"], rise > ALIGNED * fall)
        back = (last["length"] > LONG_STEP) & (rise > _OVERSHOOT * fall)
        if not finite:  # only the blocks that step back change their radius
            radius = torch.where(back, radius, last["radius"])
        stays = (back | (not finite))[..., None]
        start = torch.where(stays, last["start"], start)
        again = last["step"] / torch.where(back, _BACKTRACK, 1.0)[..., None]
        step, length = within_radius(q, start, torch.where(stays, again, wanted), radius)
        slope = last["slope"] * (step.norm(dim=-1) / last["step"].norm(dim=-1)).nan_to_num(0.0)
        slope = torch.where(stays[..., 0], slope, (gradient * step).sum(-1))
        return _Update(learnable, start, step, slope, length, radius)


class _Update(NamedTuple):
    """A step from ``start``. For each block: the loss's slope along it, its KL, and the radius."""

    learnable: Learnable
    start: Tensor
    step: Tensor
    slope: Tensor
    length: Tensor
    radius: Tensor

    def shortened(self) -> "_Update":
        """The same with each long step halved, and its trust region shrunk to that length."""
        long = self.length > LONG_STEP
        share = torch.where(long, 1 / _BACKTRACK, 1.0)
        step = self.step * share[..., None]
        length = divergence(self.learnable.at(self.start), self.start, step)
        radius = torch.where(long, length.clamp(min=LONG_STEP), self.radius)
        return self._replace(step=step, slope=self.slope * share, length=length, radius=radius)


def _backtracked(
    updates: list[_Update], loss: Any, closure: Callable[[], Any], random: RandomState
) -> list[_Update]:
    """Shortens the long steps until the loss does not rise. Parameters and gradients are kept."""
    thetas = [update.learnable.coordinates for update in updates]
    values = [theta.clone() for theta in thetas]
    leaves = {*thetas, *(leaves_of([loss]) if isinstance(loss, Tensor) else ())}
    gradients = {leaf: leaf.grad for leaf in leaves}
    try:
        for _ in range(_ATTEMPTS):
            if not any((update.length > LONG_STEP).any() for update in updates):
                break
            for theta, update in zip(thetas, updates, strict=True):
                theta.copy_(update.start + update.step)
            for leaf in leaves:
                leaf.grad = None
            if _loss_again(closure, random) <= _total(loss) + LONG_STEP:
                break
            updates = [update.shortened() for update in updates]
    finally:
        for theta, value in zip(thetas, values, strict=True):
            theta.copy_(value)
        for leaf, gradient in gradients.items():
            leaf.grad = gradient
    return updates


def _loss_again(closure: Callable[[], Any], random: RandomState) -> float:
    """The loss with the random numbers of the first call. The generators are left as they were."""
    now = RandomState()
    random.restore()
    try:
        with torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _total(closure())
    except (ValueError, torch.linalg.LinAlgError):  # the values are out of the model's bounds
        return math.inf
    finally:
        now.restore()


def _total(loss: Any) -> float:
    """The sum of a closure's result, which is infinite if it is no finite number."""
    if not isinstance(loss, Tensor | float | int):
        return math.inf
    total = float(loss.detach().sum()) if isinstance(loss, Tensor) else loss
    return total if math.isfinite(total) else math.inf
