"""The importance-weighted bound, with an unbiased gradient that improves with more draws."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from ..distributions.linalg import precise
from ..distributions.structure import rsample
from ..distributions.support import is_discrete, log_prob_by_inversion, support_moves
from .base import Draws, FirstOrderOnly, attach
from .checks import Cost, NoGradientError, check_arguments, check_draws
from .objectives import slope_of

__all__ = ["importance_weighted"]


def importance_weighted(
    q: Distribution, log_p: Callable[[Tensor], Any], num_samples: int = 50
) -> Tensor:
    """Minus the importance-weighted bound, -log mean(w), where w = p(x) / q(x) at S draws.

    Its expectation is `kl` for one draw, and falls towards -log ∫ p as S grows (Burda, Grosse and
    Salakhutdinov, 2016). The backward pass is an unbiased gradient of that expectation. With
    v = w / Σ w, parameters inside `log_p` get -Σ v ∇log p, and those of q get:

    - if q has `rsample`, the doubly reparameterised gradient (Tucker et al., 2019), which is
      -Σ v² ∂ log w / ∂x ∂x/∂θ. `log_p` must then be continuous, and autograd must see all of its
      dependence on x. If it is not, set `q.has_rsample = False`.
    - otherwise the score of each draw times v - log mean(w), less what that would be if the draw
      had the mean weight of the others: a leave-one-out baseline, as in VIMCO.

    Either is zero, with no variance, if q is proportional to p.

    Arguments:
        q: A torch or Pyro distribution, wrapped or not. Batch entries are separate problems.
        log_p: A log density, as for `kl`.
        num_samples: S. It is part of the objective: to lower the variance alone, average calls.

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
    check_arguments(None, num_samples)
    shape = torch.Size([num_samples])
    if not torch.is_grad_enabled():
        x = q.sample(shape)
        return _loss(q.log_prob(x) + function(x))
    if q.has_rsample and not is_discrete(q):
        try:
            return _by_path(q, function, rsample(q, shape))
        except NoGradientError:
            if support_moves(q):
                raise
            warnings.warn(
                "log_p has no gradient with respect to the draws, so importance_weighted uses the "
                "score of q, which is noisier. Set q.has_rsample = False if that is intended.",
                stacklevel=2,
            )
    if support_moves(q):
        raise ValueError(
            f"The support of q = {q} moves with its parameters, so it needs its rsample."
        )
    return _by_score(q, function, q.sample(shape).detach())


def _loss(cost: Tensor) -> Tensor:
    """-log mean(w), from the costs -log w."""
    return math.log(len(cost)) - cost.neg().logsumexp(0)


def _by_path(q: Distribution, function: Cost, x: Tensor) -> Tensor:
    leaf = x.detach().requires_grad_()
    log_q = None if support_moves(q) else log_prob_by_inversion(q, leaf)
    if log_q is None:  # The score has no second reparameterisation, so take the whole derivative.
        cost = q.log_prob(x) + function(x.clone())
        check_draws(Draws(q, x, cost.detach()), function.name)
        return _loss(cost)

    own_slope = slope_of(log_q, leaf)
    shares: list[Tensor] = []
    reweighted = _Reweighted.apply(x, shares)
    value = function(reweighted.clone())
    if x.requires_grad and not _reaches(value, reweighted.grad_fn):
        raise NoGradientError(function.name)
    cost = value + log_q.detach()
    check_draws(Draws(q, x, cost.detach(), own_slope), function.name)
    if own_slope is not None:
        cost = cost + attach(reweighted, own_slope, cost.dim()).to(cost.dtype)
    shares.append(cost.detach().neg().softmax(0).to(x.dtype))
    return _loss(cost)


class _Reweighted(torch.autograd.Function):
    """The draws, whose gradients are multiplied by shares that are appended to a list later."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, shares: list[Tensor]) -> Tensor:
        ctx.x, ctx.shares = x, shares
        return x.clone()

    @staticmethod
    def backward(ctx: Any, slopes: Tensor) -> tuple[Tensor, None]:
        (share,) = ctx.shares
        gradient = slopes * share.reshape(share.shape + (1,) * (slopes.dim() - share.dim()))
        return FirstOrderOnly.apply(gradient, ctx.x) if torch.is_grad_enabled() else gradient, None


def _reaches(values: Tensor, target: object) -> bool:
    """Whether a backward pass from `values` would arrive at this node of the graph."""
    pending, seen = [values.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is target:
            return True
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(child for child, _ in node.next_functions)
    return False


def _by_score(q: Distribution, function: Cost, x: Tensor) -> Tensor:
    log_q = q.log_prob(x)
    cost = function(x.clone()) + log_q.detach()
    check_draws(Draws(q, x, cost.detach()), function.name)
    signals = _signals(-precise(cost.detach()).movedim(0, -1))
    zeros = attach(log_q.expand_as(cost).movedim(0, -1), signals, cost.dim() - 1)
    return _loss(cost) + zeros.to(cost.dtype)


def _signals(log_w: Tensor) -> Tensor:
    """What multiplies each draw's score, with the draws along the last dimension."""
    count = log_w.shape[-1]
    if count == 1:  # There is no other draw to be the baseline.
        return -log_w
    # The sums of the others come from both ends, since to subtract a weight that dwarfs them fails.
    before = pad(log_w, (1, -1), value=-math.inf).logcumsumexp(-1)
    after = pad(log_w.flip(-1), (1, -1), value=-math.inf).logcumsumexp(-1).flip(-1)
    total, others = log_w.logsumexp(-1, keepdim=True), before.logaddexp(after)
    return (log_w - total).exp() - 1 / count - (total - others + math.log1p(-1 / count))
