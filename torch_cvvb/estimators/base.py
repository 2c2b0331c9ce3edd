"""What every estimator takes and returns."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions.support import is_discrete
from .composition import is_recomputing, outside_checkpoint, refuse_forward_mode, with_autograd

__all__ = ["Draws", "Estimator", "FirstOrderOnly", "attach", "estimated", "first_order"]


class Draws(NamedTuple):
    """S independent draws from q, and a cost f at each. The gradient wanted is that of E_q[f].

    f is held fixed: parameters inside it are the caller's business. For a KL divergence,
    f = log q - log p with the parameters of log q held fixed too.

    Attributes:
        q: The distribution, plain or wrapped, with its graph to the parameters.
        x: The draws, `(S, *batch_shape, *event_shape)`. For a pathwise estimator they come from
            `rsample`, with their graph. The others ignore any graph.
        cost: f(x), `(S, *batch_shape)`. Each batch entry has its own, which may leave out terms
            that do not depend on that entry's draw.
        cost_gradient: ∂f/∂x, shaped like `x`. Needed only if the estimator is `pathwise`, or is
            `Trapezoid`. `QuadraticCV` learns from it at discrete draws, if it is given.
        function: f as a function, from `(n, *batch_shape, *event_shape)` to `(n, *batch_shape)`,
            less log q if `includes_log_q`. Needed only by `DeltaCV`.
        includes_log_q: Whether f = log q + `function`.
    """

    q: Distribution
    x: Tensor
    cost: Tensor
    cost_gradient: Tensor | None = None
    function: Callable[[Tensor], Tensor] | None = None
    includes_log_q: bool = False


class Estimator(torch.nn.Module, ABC):
    """A way to estimate the gradient of E_q[f] from draws that are already made.

    `estimator(draws)` returns zeros of shape `q.batch_shape` whose backward is the estimate, to be
    added to the value of a loss. `kl` and `expectation` do just that, and so can any code that
    makes draws of its own. A non-finite cost gives its batch entry a non-finite gradient, and is
    never learned from. Whatever is learned is in `state_dict()`, and belongs to one q: use a copy
    of the estimator for each.

    A subclass implements `estimate`, usually ending in `attach`.

    Attributes:
        pathwise: Whether it needs reparameterised draws and `cost_gradient`.
        unbiased: Whether the mean of the estimate is the true gradient.
        min_draws: The fewest draws it can work with.

    Example:
        >>> from torch_cvvb.estimators import RegressionCV
        >>> loc = torch.tensor(3.0, requires_grad=True)
        >>> q = torch.distributions.Normal(loc, 1.0)
        >>> x = q.sample((10,))
        >>> RegressionCV()(Draws(q, x, cost=x**2)).backward()
        >>> loc.grad.round(decimals=3)
        tensor(6.)
    """

    pathwise: bool = False
    unbiased: bool = True
    min_draws: int = 1

    @abstractmethod
    def estimate(self, draws: Draws) -> Tensor:
        """Zeros whose backward is the estimate, for checked draws with detached costs."""

    def is_pathwise(self, q: Distribution) -> bool:
        """`pathwise`, unless the estimator treats this q differently."""
        return self.pathwise

    def check(self, q: Distribution, num_samples: int) -> None:
        """Raises a `ValueError` that says why, if this estimator cannot serve q with that many."""
        if num_samples < self.min_draws:
            raise ValueError(
                f"{self} needs at least {self.min_draws} draws, but got {num_samples}. Raise "
                "num_samples, or use RegressionCV(holdout='running'), which works with one."
            )
        if self.is_pathwise(q) and (not q.has_rsample or is_discrete(q)):
            raise ValueError(
                f"{self} is pathwise, but q = {q} is discrete or has no rsample. Use a "
                "score-based estimator, such as RegressionCV() or Covariance()."
            )

    def forward(self, draws: Draws) -> Tensor:
        q, x, cost, cost_gradient = draws[:4]
        refuse_forward_mode(type(self).__name__)
        self.check(q, len(x))
        _check_shape("x", x, x.shape[:1] + q.batch_shape + q.event_shape)
        _check_shape("cost", cost, x.shape[:1] + q.batch_shape)
        if cost_gradient is None and self.is_pathwise(q):
            raise ValueError(f"{type(self).__name__} is pathwise, and needs cost_gradient.")
        if cost_gradient is not None:
            _check_shape("cost_gradient", cost_gradient, x.shape)
            draws = draws._replace(cost_gradient=cost_gradient.detach())
        if not torch.is_grad_enabled():
            return torch.zeros_like(cost[0])
        draws = draws._replace(cost=cost.detach())
        return self.learning(lambda estimator: estimator.estimate(draws)).to(cost.dtype)

    def learning(self, estimate: Callable[[Self], Tensor]) -> Tensor:
        """Runs the part of a call that reads and updates the state, once even in a checkpoint."""
        estimator = copy.deepcopy(self) if is_recomputing() and self.state_dict() else self
        with outside_checkpoint():
            return with_autograd(lambda: estimate(estimator))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"


def attach(handle: Tensor, gradient: Tensor, batch_ndims: int) -> Tensor:
    """Zeros, one for each batch entry, that pass `gradient` to `handle` in the backward pass.

    Arguments:
        handle: A function of the parameters, with the batch dimensions first. Its value is unused.
        gradient: The estimated gradient with respect to `handle`, of the same shape.
        batch_ndims: How many batch dimensions there are.

    Example:
        >>> handle = torch.ones(2, 3, requires_grad=True)
        >>> zeros = attach(handle, torch.arange(6.0).reshape(2, 3), batch_ndims=1)
        >>> (zeros * torch.tensor([1.0, -1.0])).sum().backward()
        >>> handle.grad
        tensor([[ 0.,  1.,  2.],
                [-3., -4., -5.]])
    """
    _check_shape("gradient", gradient, handle.shape)
    return EstimatedGradient.apply(handle, gradient.detach().to(handle.dtype), batch_ndims)


def estimated(value: Tensor, zeros: Tensor) -> Tensor:
    """A loss from its value, with its graph to the parameters inside the cost, and an estimate."""
    return first_order(value, zeros) + first_order(zeros, value).to(value.dtype)


def first_order(value: Tensor, handle: Tensor) -> Tensor:
    """`value`, whose gradient refuses to be differentiated by what `handle` was made from.

    The gradient of a parameter inside the cost is a mean over the draws, and so depends on q.
    An estimate for q depends on those parameters in turn.
    """
    return _DependsOn.apply(value, handle)


class _Function(torch.autograd.Function):
    """In the form that `torch.func` takes."""

    generate_vmap_rule = True

    def __init_subclass__(cls) -> None:
        # `apply` asks for the signature at each call, which would take longer than the rest.
        cls.forward.__signature__ = inspect.signature(cls.forward)  # type: ignore[attr-defined]


class EstimatedGradient(_Function):
    """The function behind `attach`."""

    @staticmethod
    def forward(handle: Tensor, gradient: Tensor, batch_ndims: int) -> Tensor:
        return gradient.new_zeros(handle.shape[:batch_ndims])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, None, None]:
        handle, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():
            gradient = FirstOrderOnly.apply(gradient, handle)
        within = (1,) * (gradient.dim() - weight.dim())
        return weight.reshape(weight.shape + within) * gradient, None, None


class _DependsOn(_Function):
    @staticmethod
    def forward(value: Tensor, handle: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            weight = weight * FirstOrderOnly.apply(torch.ones_like(weight), *ctx.saved_tensors)
        return weight, None


class FirstOrderOnly(_Function):
    """Marks an estimate as depending on some tensors, in a way that is not known."""

    @staticmethod
    def forward(gradient: Tensor, *handles: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> None:
        raise RuntimeError("The estimators give first derivatives only, not second.")


def _check_shape(name: str, tensor: Tensor, expected: torch.Size) -> None:
    if tensor.shape != expected:
        raise ValueError(f"{name} must have shape {tuple(expected)}, not {tuple(tensor.shape)}.")
