"""The pathwise estimator with a quadratic surrogate learned from earlier calls."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions.structure import peel
from .base import Draws, Estimator, attach
from .surrogate import Memory, Push, State, all_finite, pathwise_controls, recipe_for

__all__ = ["QuadraticCV"]


class QuadraticCV(Estimator):
    """A control variate that sees how the coordinates interact, which blocks of scores cannot.

    With m a quadratic whose gradient b + H (x - μ) is regressed on the gradients of the cost at
    earlier calls, the estimate is

        Pathwise()[f - w m] + w ∇E_q[m].

    The weight w, between 0 and 1, is learned from earlier calls and the other draws, so a stale m
    does little harm and none does any to the mean. Keep one instance for the whole of a fit. Each
    batch entry has its own surrogate, which is dense up to 512 coordinates and diagonal beyond.

    It serves Gaussian, Gamma, Beta, Dirichlet, Laplace and Gumbel distributions, and fixed
    bijections of them. For the Gamma, Beta and Dirichlet families m takes the form of their own log
    density in each coordinate. For StudentT and Cauchy, m is a multiple of log q.

    Example:
        >>> import torch_cvvb as cvvb
        >>> from torch.distributions import Independent, MultivariateNormal, Normal
        >>> precision = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> p = MultivariateNormal(torch.zeros(2), precision_matrix=precision)
        >>> loc, estimator = torch.tensor([1.0, 0.0], requires_grad=True), QuadraticCV()
        >>> for _ in range(200):
        ...     loss = cvvb.kl(Independent(Normal(loc, 1.0), 1), p.log_prob, estimator, 4)
        >>> torch.autograd.grad(loss, loc)[0].round(decimals=2)  # Exact, by now.
        tensor([2., 1.])
    """

    pathwise = True

    def __init__(self) -> None:
        super().__init__()
        self.memory = Memory()

    def check(self, q: Distribution, num_samples: int) -> None:
        super().check(q, num_samples)
        base, _ = peel(q)
        recipe = recipe_for(base)
        if recipe is None or recipe.path is None:
            raise ValueError(
                f"QuadraticCV() has no surrogate for a {type(base).__name__}. Use Pathwise(), or "
                "RegressionCV(pathwise=True)."
            )

    def estimate(self, draws: Draws) -> Tensor:
        base, transforms = peel(draws.q)
        recipe = recipe_for(base)
        assert recipe is not None and recipe.path is not None and draws.cost_gradient is not None
        x, gradient = _in_base(draws.x, draws.cost_gradient, transforms)
        parameters = {name: value[None] for name, value in recipe.parameters(base).items()}
        path = recipe.path(x, parameters, recipe.family)
        if draws.includes_log_q:  # the controls bring the gradient of the entropy with them
            gradient = gradient + path.from_field(path.own_field())

        drafts: dict[str, State] = {}
        problems = draws.q.batch_shape
        key = f"{recipe.family.__name__}{list(problems)}{list(x.shape[1 + len(problems) :])}"
        controls = pathwise_controls(
            [path],
            [gradient],
            [float(draws.includes_log_q)],
            self.memory.draft(key, x, drafts),
            quadratic=path.joins,
            problem_dims=len(problems),
        )
        if all_finite([draws.cost, gradient]):
            self.memory.commit(drafts)

        zeros = torch.zeros_like(draws.cost[0])
        for push in [Push(x, gradient), *controls]:
            tensor, mean = (part.movedim(0, len(problems)) for part in push.averaged(len(x)))
            zeros = zeros + attach(tensor, mean, len(problems))
        return zeros


def _in_base(x: Tensor, gradient: Tensor, transforms: list) -> tuple[Tensor, Tensor]:
    """The draws before the transforms, and the gradient with respect to those."""
    for transform in reversed(transforms):
        x = transform.inv(x)
        before = x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(transform(before), before, gradient)
    return x, gradient
