"""The estimators without a control variate, which serve any distribution."""

from abc import abstractmethod

from torch import Tensor
from torch.distributions import Distribution

from ..distributions.linalg import precise
from ..distributions.support import support_moves
from .base import Draws, Estimator, attach

__all__ = ["Covariance", "Pathwise", "Simple"]


class ScoreFunction(Estimator):
    """Σ_i w_i ∇ log q(x_i), for weights made from the costs."""

    @abstractmethod
    def weights(self, cost: Tensor) -> Tensor:
        """w, with the draws along the last dimension."""

    def check(self, q: Distribution, num_samples: int) -> None:
        super().check(q, num_samples)
        if support_moves(q):
            raise ValueError(
                f"The support of q = {q} moves with its parameters, which makes "
                f"{type(self).__name__}() biased. Use Pathwise()."
            )

    def estimate(self, draws: Draws) -> Tensor:
        log_q = draws.q.log_prob(draws.x.detach()).expand_as(draws.cost).movedim(0, -1)
        return attach(log_q, self.weights(precise(draws.cost).movedim(0, -1)), log_q.dim() - 1)


class Simple(ScoreFunction):
    """The score-function estimator, or REINFORCE: the mean of s_i f_i.

    A constant in f adds to its variance, so it is for comparison, and for a single draw.

    Example:
        >>> import torch, torch_cvvb as cvvb
        >>> loc = torch.zeros((), requires_grad=True)
        >>> q = torch.distributions.Normal(loc, 1.0)
        >>> cvvb.expectation(q, lambda x: 3 * x, Simple(), num_samples=10_000).backward()
        >>> loc.grad.round()
        tensor(3.)
    """

    def weights(self, cost: Tensor) -> Tensor:
        return cost / cost.shape[-1]


class Covariance(ScoreFunction):
    """The sample covariance of score and cost, Σ_i s_i (f_i - mean f) / (S - 1).

    Elsewhere it is called REINFORCE leave-one-out, or RLOO. It needs two draws.

    Example:
        >>> import torch, torch_cvvb as cvvb
        >>> loc = torch.zeros((), requires_grad=True)
        >>> q = torch.distributions.Normal(loc, 1.0)
        >>> cvvb.expectation(q, lambda x: 3 * x + 1000, Covariance(), 10_000).backward()
        >>> loc.grad.round()
        tensor(3.)
    """

    min_draws = 2

    def weights(self, cost: Tensor) -> Tensor:
        return (cost - cost.mean(-1, keepdim=True)) / (cost.shape[-1] - 1)


class Pathwise(Estimator):
    """The reparameterisation estimator: the mean of (∂x_i/∂θ)ᵀ ∂f/∂x_i.

    In `kl` it is the path derivative only: the score of log q, which has mean zero, is left out.
    It is unbiased if f is continuous in x and autograd sees all of its dependence on x.

    Example:
        >>> import torch, torch_cvvb as cvvb
        >>> loc = torch.zeros((), requires_grad=True)
        >>> q = torch.distributions.Normal(loc, 1.0)
        >>> cvvb.expectation(q, lambda x: 3 * x, Pathwise(), num_samples=1).backward()
        >>> loc.grad
        tensor(3.)
    """

    pathwise = True

    def estimate(self, draws: Draws) -> Tensor:
        assert draws.cost_gradient is not None
        ndims = len(draws.q.batch_shape)
        gradient = draws.cost_gradient.movedim(0, ndims) / len(draws.x)
        return attach(draws.x.movedim(0, ndims), gradient, ndims)
