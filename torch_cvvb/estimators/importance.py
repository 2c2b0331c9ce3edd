"""The importance-weighted bound, with an unbiased gradient that improves with more draws."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions.linalg import precise
from ..distributions.support import is_discrete, log_prob_by_inversion, support_moves
from ..graphs import reaches
from ..private import is_differentiated, new_leaf, under_func
from .base import Draws, Estimator, attach, estimated, first_order
from .checks import Cost, NoGradientError, check_arguments, check_draws, slope_of, users_level
from .composition import draw, refuse_forward_mode, with_autograd
from .discrete import discrete_loss
from .gumbel import GumbelSoftmax
from .trapezoid import Trapezoid
from .unit_estimator import FEWEST_ENTRIES
from .units import units_of
from .weighted_score import WeightedTangentCV, bound, signals

__all__ = ["importance_weighted"]

TANGENTS = WeightedTangentCV()  # It has no state, and a module is slow to make.


def importance_weighted(
    q: Distribution,
    log_p: Callable[[Tensor], Any],
    num_samples: int = 50,
    estimator: Estimator | None = None,
) -> Tensor:
    """Minus the importance-weighted bound, -log mean(w), where w = p(x) / q(x) at S draws.

    Its expectation is `kl` for one draw, and falls towards -log ∫ p as S grows (Burda, Grosse and
    Salakhutdinov, 2016). The backward pass is an unbiased gradient of that expectation. With
    v = w / Σ w, parameters inside `log_p` get -Σ v ∇log p, and those of q get:

    - if q has `rsample`, the doubly reparameterised gradient (Tucker et al., 2019), which is
      -Σ v² ∂ log w / ∂x ∂x/∂θ. `log_p` must then be continuous, and autograd must see all of its
      dependence on x. If it is not, set `q.has_rsample = False`.
    - otherwise the score of each draw times v - log mean(w), less what that would be if the draw
      had the mean weight of the others: a leave-one-out baseline, as in VIMCO. A batch of eight
      or more entries with Bernoulli or one-hot units also gets a control variate, from the slopes
      of `log_p` at the other draws, if it has any.

    Either is zero, with no variance, if q is proportional to p.

    Arguments:
        q: A torch or Pyro distribution, wrapped or not. Batch entries are separate problems.
        log_p: A log density, as for `kl`.
        num_samples: S. It is part of the objective: to lower the variance alone, average calls.
        estimator: `Trapezoid()` or `GumbelSoftmax()`, for Bernoulli or one-hot units. The bound
            is then differentiated through that estimator's draws: biased, and far less noisy.

    Returns:
        A tensor of shape `q.batch_shape`.

    Raises:
        ValueError: If `log_p` returns another shape, or if it is not finite at a draw while a
            gradient is wanted.

    Example:
        >>> from torch.distributions import Normal
        >>> log_p = lambda x: Normal(1.0, 0.5).log_prob(x) - 3
        >>> importance_weighted(Normal(0.0, 1.0), log_p, 100_000).round(decimals=1)
        tensor(3.)
    """
    function = Cost(log_p, "log_p", q, is_density=True)
    check_arguments(estimator, num_samples)
    refuse_forward_mode("importance_weighted")
    if not isinstance(estimator, Trapezoid | GumbelSoftmax | None):
        raise ValueError(
            f"importance_weighted takes Trapezoid() or GumbelSoftmax(), not {estimator}. Its "
            "default is unbiased, and has control variates of its own."
        )
    if estimator is not None:
        estimator.check(q, num_samples)
    if not torch.is_grad_enabled():
        x = draw(q, num_samples, reparameterised=False)
        return bound(q.log_prob(x) + function(x))
    return with_autograd(lambda: _differentiable_loss(q, function, num_samples, estimator))


def _differentiable_loss(
    q: Distribution, function: Cost, count: int, estimator: Trapezoid | GumbelSoftmax | None
) -> Tensor:
    if (units := units_of(q)) is not None:
        if estimator is not None:
            return first_order(bound(estimator.costs(units, function, count)), units.logits)
        if count > 1 and units.logits.numel() and q.batch_shape[-1:].numel() >= FEWEST_ENTRIES:
            return discrete_loss(units, function, TANGENTS, count)
    if q.has_rsample and not is_discrete(q):
        try:
            return _by_path(q, function, draw(q, count, reparameterised=True))
        except NoGradientError:
            if support_moves(q):
                raise
            warnings.warn(
                "log_p has no gradient with respect to the draws, so importance_weighted uses the "
                "score of q, which is noisier. Set q.has_rsample = False if that is intended.",
                stacklevel=users_level(),
            )
    if support_moves(q):
        raise ValueError(
            f"The support of q = {q} moves with its parameters, so it needs its rsample."
        )
    return _by_score(q, function, draw(q, count, reparameterised=False))


def _by_path(q: Distribution, function: Cost, x: Tensor) -> Tensor:
    leaf = new_leaf(x)
    log_q = None if support_moves(q) else log_prob_by_inversion(q, leaf)
    if log_q is None:  # The score has no second reparameterisation, so take the whole derivative.
        cost = q.log_prob(x) + function(x.clone())
        check_draws(Draws(q, x, cost.detach()), function.name)
        return bound(cost)

    own_slope = slope_of(log_q, leaf)
    # A transform cannot run a hook in the backward pass, so the slopes then get their own pass.
    z = leaf.clone() if under_func() else x.clone()
    value = function(z.clone())
    if is_differentiated(x) and not reaches(value, z.grad_fn):
        raise NoGradientError(function.name)
    cost = value + log_q.detach()
    check_draws(Draws(q, x, cost.detach(), own_slope), function.name)
    share = cost.detach().neg().softmax(0).to(x.dtype)[(..., *[None] * len(q.event_shape))]
    slope = torch.zeros_like(leaf) if own_slope is None else own_slope
    if under_func() and is_differentiated(x):
        slope = slope + slope_of(value, leaf)
    elif x.requires_grad:
        z.register_hook(lambda gradient: None if gradient is None else gradient * share)
    ndims = cost.dim() - 1
    zeros = attach(x.movedim(0, ndims), (slope * share.square()).movedim(0, ndims), ndims)
    return estimated(bound(cost), zeros)


def _by_score(q: Distribution, function: Cost, x: Tensor) -> Tensor:
    log_q = q.log_prob(x)
    cost = function(x.clone()) + log_q.detach()
    check_draws(Draws(q, x, cost.detach()), function.name)
    weights = signals(precise(cost.detach())).movedim(0, -1)
    return estimated(
        bound(cost), attach(log_q.expand_as(cost).movedim(0, -1), weights, cost.dim() - 1)
    )
