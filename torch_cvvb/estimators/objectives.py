"""Expectations under q whose backward pass is an estimator's gradient."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.distributions import Distribution

from ..distributions import NoFisherError
from ..distributions.linalg import precise
from ..distributions.support import log_prob_by_inversion, support_moves
from ..private import new_leaf, under_func
from .base import Draws, Estimator, estimated
from .checks import Cost, NoGradientError, check_arguments, check_draws, slope_of, users_level
from .composition import draw, refuse_forward_mode, with_autograd
from .default import default_estimator, warn_if_poor
from .discrete import discrete_draws, discrete_loss
from .plain import Covariance
from .quadratic import QuadraticCV, uses_slopes
from .unit_estimator import SamplingEstimator, SlopeEstimator, UnitEstimator
from .units import units_of

__all__ = ["expectation", "kl"]


def kl(
    q: Distribution,
    log_p: Callable[[Tensor], Any],
    estimator: Estimator | None = None,
    num_samples: int = 50,
) -> Tensor:
    """E_q[log q(x) - log p(x)]: the KL divergence up to a constant, or minus the ELBO.

    The value is the mean over the draws. In the backward pass, the tensors that q was built from
    get the estimator's gradient, and parameters inside `log_p` their Monte Carlo gradient.

    Arguments:
        q: A torch or Pyro distribution, wrapped or not. Batch entries are separate problems.
        log_p: A log density, which need not be normalised. It is called with all the draws at once,
            `(S, *batch_shape, *event_shape)`, and returns `(S, *batch_shape)`. Unless the estimator
            is pathwise, `Trapezoid()`, `GumbelSoftmax()` or `Rebar()`, it need not be
            differentiable in x, and may use NumPy.
        estimator: One of `torch_cvvb.estimators`. See `default_estimator` for the default.
        num_samples: S, the number of draws.

    Returns:
        A tensor of shape `q.batch_shape`.

    Raises:
        ValueError: If the estimator cannot serve q, if `log_p` returns another shape, or if it is
            not finite at a draw while a gradient is wanted.

    Example:
        >>> from torch.distributions import Normal
        >>> loc = torch.tensor(1.0, requires_grad=True)
        >>> kl(Normal(loc, 1.0), Normal(4.0, 0.5).log_prob).backward()
        >>> loc.grad.round(decimals=3)  # Exact, because p is in the family of q.
        tensor(-12.)
    """
    return _estimate(q, Cost(log_p, "log_p", q, is_density=True), estimator, num_samples)


def expectation(
    q: Distribution,
    h: Callable[[Tensor], Any],
    estimator: Estimator | None = None,
    num_samples: int = 50,
) -> Tensor:
    """E_q[h(x)], whose gradient with respect to the parameters of q is Cov[s, h].

    The arguments and the result are those of `kl`, with `h` in place of `log_p`.

    Example:
        >>> rate = torch.tensor(4.0, requires_grad=True)
        >>> expectation(torch.distributions.Poisson(rate), lambda x: 3 * x).backward()
        >>> rate.grad.round(decimals=3)
        tensor(3.)
    """
    return _estimate(q, Cost(h, "h", q, is_density=False), estimator, num_samples)


def _estimate(
    q: Distribution, function: Cost, estimator: Estimator | None, num_samples: int
) -> Tensor:
    check_arguments(estimator, num_samples)
    refuse_forward_mode("kl" if function.is_density else "expectation")
    if estimator is not None:
        with_autograd(lambda: estimator.check(q, num_samples))
    if not torch.is_grad_enabled():
        x = draw(q, num_samples, reparameterised=False)
        log_q = q.log_prob(x) if function.is_density else 0.0
        return (log_q + function(x)).mean(0)
    return with_autograd(lambda: _loss(q, function, estimator, num_samples))


def _loss(q: Distribution, function: Cost, chosen: Estimator | None, count: int) -> Tensor:
    estimator = chosen
    if estimator is None:
        estimator = default_estimator(q, count)
        warn_if_poor(estimator, q)
    units = units_of(q) if isinstance(estimator, UnitEstimator | QuadraticCV) else None
    if units is not None and isinstance(estimator, SamplingEstimator):
        return estimator.loss(units, function, count)
    if units is not None and isinstance(estimator, SlopeEstimator) and units.logits.numel():
        return discrete_loss(units, function, estimator, count)

    if units is not None and isinstance(estimator, QuadraticCV):
        z = units.sample(count).to(units.logits.dtype)
        draws, cost = discrete_draws(
            units, function, z, needs_slopes=False, wanted=uses_slopes(q, count)
        )
        value = cost.mean(0)
    else:
        make = _pathwise_draws if estimator.is_pathwise(q) else _score_draws
        draws, value = make(q, function, count)
        check_draws(draws, function.name)
    try:
        return estimated(value, estimator(draws))
    except NoFisherError as error:
        if chosen is not None:
            raise
        # Quadrature is tried only when it is needed, and can fail for some parameters.
        warnings.warn(
            f"Using Covariance() in place of {estimator}. {error}", stacklevel=users_level()
        )
        return estimated(value, Covariance()(draws))


def _score_draws(q: Distribution, function: Cost, count: int) -> tuple[Draws, Tensor]:
    """Draws with their costs, and the mean cost with its graph to parameters inside `function`."""
    x = draw(q, count, reparameterised=False)
    value = function(x.clone())  # A copy, in case it is changed in place.
    cost = precise(value.detach())
    if function.is_density:
        with torch.no_grad():
            log_q = q.log_prob(x)
        cost, value = cost + log_q, value + log_q
    return Draws(q, x, cost, None, function, function.is_density), value.mean(0)


def _pathwise_draws(q: Distribution, function: Cost, count: int) -> tuple[Draws, Tensor]:
    """Like `_score_draws`, with the gradient of the cost at each draw."""
    x = draw(q, count, reparameterised=True)
    leaf = new_leaf(x)
    value = function(leaf.clone())
    gradient = slope_of(value, leaf)
    if gradient is None:
        raise NoGradientError(function.name)
    if not (under_func() or _has_other_leaves(value, leaf)):
        value = value.detach()
    if function.is_density:
        log_q = None if support_moves(q) else log_prob_by_inversion(q, leaf)
        if log_q is None:
            value = value + q.log_prob(x)  # The whole derivative, not only that along the path.
        else:
            slope = slope_of(log_q, leaf)
            gradient = gradient if slope is None else gradient + slope
            value = value + log_q.detach()
    return Draws(q, x, value.detach(), gradient, function, function.is_density), value.mean(0)


def _has_other_leaves(values: Tensor, leaf: Tensor) -> bool:
    """Whether a backward pass from `values` would reach a parameter, and is worth its cost."""
    pending, seen = [values.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            if getattr(node, "variable", leaf) is not leaf or isinstance(node, BackwardCFunction):
                return True  # A custom Function may hide parameters, as checkpointing does.
            seen.add(node)
            pending.extend(child for child, _ in node.next_functions)
    return False
