"""The ways to set up the regression of ``log p - log q`` on one distribution's features.

Each gives, from one step's draws, a Gram matrix C and moments g, and says how the coefficients
``C⁻¹ g`` translate to and from the family's coordinates. None uses the Fisher matrix.
"""

import torch
from torch import Tensor

from ..distributions import Wrapped
from ..distributions.gaussian import MultivariateNormalFamily
from ..distributions.linalg import matvec, unpack_pairing
from ..natgrad.steps import centred_covariances, covariances, quadratic_step
from .learnable import Learnable

__all__ = ["SampleForm", "form_of"]


class SampleForm:
    """Regresses the residual's values on the score. It is made anew for each step."""

    def __init__(self, q: Wrapped, theta: Tensor) -> None:
        self.q, self.theta, self.family = q, theta, q.family()

    def draw(self, count: int) -> Tensor:
        """Draws from q, in float64."""
        return self.q.sample((count,))

    def features(self, x: Tensor) -> Tensor:
        """The regressors, ``(S, *block_shape, k)``."""
        return self.family.score(self.q.to_base(x))

    def first_gram(self) -> Tensor:
        """Where the running Gram matrix starts: at an estimate from draws of q alone."""
        size = self.features(self.q.sample((1,))).size(-1)
        features = self.features(self.q.sample((max(64, 4 * size),)))
        return covariances(features, features)[0]

    def moments(
        self, x: Tensor, residual: Tensor, gradient: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """C and g, from the residual's values ``(S, *batch_shape)`` or its gradient to x."""
        features = self.features(x)
        residual = residual.reshape(residual.shape + (1,) * (features.dim() - residual.dim()))
        # The intercept is this step's own, so minibatches may differ by a constant.
        moments = centred_covariances if len(x) > 1 else covariances
        return moments(features, residual.expand(*features.shape[:-1], 1))

    def to_step(self, coefficients: Tensor) -> Tensor:
        """The change in coordinates that adds the fitted function to ``log q``."""
        return coefficients[..., 0]

    def to_coefficients(self, step: Tensor) -> Tensor:
        """The inverse of `to_step`."""
        return step[..., None]

    def product(self, first: Tensor, second: Tensor, gram: Tensor) -> Tensor:
        """The covariance under q of two fitted functions, as the Gram matrix estimates it."""
        return (first * (gram @ second)).sum((-2, -1))


class PathwiseForm(SampleForm):
    """Estimates the same covariances by differentiating the sampler: Cov[s, h] = ∇ E[h]."""

    def draw(self, count: int) -> Tensor:
        self.theta.requires_grad_()
        return self.q.at(self.theta).rsample((count,))

    def moments(
        self, x: Tensor, residual: Tensor, gradient: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        (moments,) = torch.autograd.grad(x, self.theta, gradient, retain_graph=True)
        if not self.q.is_exponential:
            # Such a score may be discontinuous, as Laplace's is, which biases the pathwise form.
            features = self.features(x.detach())
            return covariances(features, features)[0], moments[..., None] / len(x)
        size = self.theta.size(-1)
        totals = self.features(x).reshape(-1, size).sum(0)
        axes = torch.eye(size, dtype=totals.dtype, device=totals.device)
        (gram,) = torch.autograd.grad(totals, self.theta, axes, is_grads_batched=True)
        return gram.movedim(0, -1) / len(x), moments[..., None] / len(x)


class GaussianForm(SampleForm):
    """Regresses the residual's gradient on ``(1, x)``, which costs d² a draw and not d⁴."""

    family: MultivariateNormalFamily

    def draw(self, count: int) -> Tensor:
        self._base = self.family.distribution.sample((count,)).requires_grad_()
        return self.q.from_base(self._base)

    def features(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.q.to_base(x), (1, 0), value=1.0)

    def moments(
        self, x: Tensor, residual: Tensor, gradient: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        (gradient,) = torch.autograd.grad(x, self._base, gradient)
        return covariances(self.features(x.detach()), gradient)

    def to_step(self, coefficients: Tensor) -> Tensor:
        loc, hessian = self.family.loc, coefficients[..., 1:, :].mT
        return quadratic_step(loc, coefficients[..., 0, :] + matvec(hessian, loc), hessian)

    def to_coefficients(self, step: Tensor) -> Tensor:
        dim = self.family.dim
        return torch.cat([step[..., None, :dim], -unpack_pairing(step[..., dim:], dim)], -2)

    def product(self, first: Tensor, second: Tensor, gram: Tensor) -> Tensor:
        return super().product(first @ self.family.tril, second @ self.family.tril, gram)


def form_of(learnable: Learnable, pathwise: bool) -> SampleForm:
    """The regression for this distribution, at its present coordinates."""
    theta = learnable.coordinates.detach().double()
    q = learnable.at(theta.clone())
    if not pathwise:
        return SampleForm(q, theta)
    is_gaussian = isinstance(q.family(), MultivariateNormalFamily)
    return GaussianForm(q, theta) if is_gaussian else PathwiseForm(q, theta)
