"""A quadratic surrogate of the cost, learned from earlier calls."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions.structure import peel
from ..distributions.support import is_discrete
from ..private import new_leaf
from .base import Draws, Estimator, attach
from .surrogate import (
    Memory,
    Push,
    State,
    all_finite,
    pathwise_controls,
    recipe_for,
    score_gradient,
    wants_gradients,
)

__all__ = ["QuadraticCV", "uses_slopes"]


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

    A discrete q gets the score function in place of `Pathwise()`, with a baseline, as in
    `TraceCV_ELBO`. For Bernoulli and categorical units and two or more draws, m is quadratic in up
    to 512 indicators, and the batch entries share H: it serves an amortised q. It learns from the
    cost's gradient if there is one, and is unbiased either way. With one draw, and for Poisson,
    Binomial and Geometric distributions, m is linear.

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

    def is_pathwise(self, q: Distribution) -> bool:
        return not is_discrete(q)

    def check(self, q: Distribution, num_samples: int) -> None:
        super().check(q, num_samples)
        base, _ = peel(q)
        recipe = recipe_for(base)
        if recipe is None or (recipe.path if self.is_pathwise(q) else recipe.statistics) is None:
            raise ValueError(
                f"QuadraticCV() has no surrogate for a {type(base).__name__}. Use the default, or "
                "Pathwise() if it has rsample."
            )

    def estimate(self, draws: Draws) -> Tensor:
        return self._by_path(draws) if self.is_pathwise(draws.q) else self._by_score(draws)

    def _by_score(self, draws: Draws) -> Tensor:
        (base, _), problems = peel(draws.q), draws.q.batch_shape
        recipe, count, entries = recipe_for(base), len(draws.x), problems.numel()
        assert recipe is not None and recipe.statistics is not None
        parameters = {name: value[None] for name, value in recipe.parameters(base).items()}
        statistics = recipe.statistics(draws.x.detach(), parameters, recipe.family, entries)
        slopes = draws.cost_gradient
        if slopes is not None and draws.includes_log_q:  # the surrogate has log q's slope already
            slopes = slopes - parameters["logits"].detach().nan_to_num(0.0, 0.0, 0.0)

        drafts: dict[str, State] = {}
        key = f"{recipe.family.__name__}{list(statistics.score.shape[2:])}"
        states = [
            self.memory.draft(k, statistics.score, drafts) for k in (key, f"{key}[{entries}]")
        ]
        cost, factor = draws.cost.reshape(count, entries), float(draws.includes_log_q)
        coordinates, gradient = score_gradient(statistics, cost, factor, slopes, *states)
        if all_finite([draws.cost]):
            self.memory.commit(drafts)
        return attach(coordinates[0], gradient.mean(0), 1).reshape(problems)

    def _by_path(self, draws: Draws) -> Tensor:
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


def uses_slopes(q: Distribution, count: int) -> bool:
    """Whether the surrogate for these Bernoulli or one-hot units learns from the cost's slopes."""
    size = q.event_shape.numel()
    return wants_gradients(count, size // peel(q)[0].event_shape.numel(), size)


def _in_base(x: Tensor, gradient: Tensor, transforms: list) -> tuple[Tensor, Tensor]:
    """The draws before the transforms, and the gradient with respect to those."""
    for transform in reversed(transforms):
        x = transform.inv(x)
        before = new_leaf(x)
        (gradient,) = torch.autograd.grad(transform(before), before, gradient)
    return x, gradient
