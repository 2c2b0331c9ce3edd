"""What the pathwise surrogate needs to know of each reparameterised family.

A family has an unconstrained coordinate u(x) and a *deviation* d(x) of mean zero, chosen so that
the gradient in u of any log density of the same family is affine in d. A surrogate gradient
b + H d then has a known effect on the parameters θ,

    E[(b + H d) · ∂u/∂θ],

which each class gives in closed form.

| family    | u       | d                   |
|-----------|---------|---------------------|
| Gaussian  | x       | x - m               |
| Gamma     | log x   | x / m - 1           |
| Dirichlet | log x   | x / m - 1           |
| Beta      | logit x | (x - m) / m (1 - m) |

Here m is the mean. A *field* is a gradient with respect to u.
"""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...private import new_leaf
from .memory import Push

__all__ = [
    "BetaPath",
    "DirichletPath",
    "GammaPath",
    "GaussianPath",
    "MomentPath",
    "NormalPath",
    "Path",
]

_LARGE = 1e4  # the largest gradient in u that must not overflow when divided by x
_NEVER = math.log(1e-8)  # the chance of an overflow below which dropping it leaves no visible bias


class Path:
    """Draws from a distribution on the real line, of which only the entropy need be known.

    Arguments:
        value: The draws, of shape ``(num_draws, ...)``, as functions of the parameters.
        parameters: The tensors named by ``parameter_names``, which broadcast over the draws.
        family: The distribution's class.

    Attributes:
        joins: Whether the family has a deviation, and so can join the quadratic surrogate.
        couples: Whether the surrogate may link coordinates of one draw with each other.
        correlated: Whether :meth:`whiten` does more than divide by the variance.
        own_mean: The mean of :meth:`own_field`, where that is not zero.
        safe: The entries at which a learned field cannot overflow, if there may be others.
    """

    joins = False
    couples = True
    correlated = False
    own_mean: Tensor | None = None
    safe: Tensor | None = None

    def __init__(self, value: Tensor, parameters: dict[str, Tensor], family: type) -> None:
        self.value, self.x = value, value.detach()
        self.parameters, self.family = parameters, family

    @cached_property
    def q(self) -> Any:
        """The distribution, as a function of the parameters."""
        return self.family(**self.parameters, validate_args=False)

    def own_field(self) -> Tensor:
        """The field of -log q, which is what that of -log p averages to at the optimum."""
        return self._minus_score(self.x)

    def to_field(self, gradient: Tensor) -> Tensor:
        """Turns a gradient with respect to x into one with respect to u."""
        return gradient

    def from_field(self, field: Tensor) -> Tensor:
        """Turns a gradient with respect to u into one with respect to x."""
        return field

    def entropy(self, weight: Tensor) -> Push:
        """``weight`` times the gradient of the entropy, which is the effect of the own field."""
        entropy = self.q.entropy()
        return Push(entropy[..., None] if self.q.event_shape else entropy, weight)

    @cached_property
    def centre(self) -> Tensor:
        """E[u], as a function of the parameters."""
        return self.q.mean

    def deviation(self) -> tuple[Tensor, Tensor]:
        """The deviation of each draw, and its variance."""
        return self.x - self.centre.detach(), self.q.variance.detach()

    def whiten(self, deviation: Tensor, variance: Tensor) -> Tensor:
        """Solves the covariance matrix of the deviation against a vector."""
        return deviation / variance

    def effect(self, weight: Tensor, diagonal: Tensor, block: Tensor | None) -> list[Push]:
        """``weight`` times the effect of H d, for H = ``diag(diagonal) + block``.

        ``block`` is this site's own square of a dense matrix. Only correlated families need it:
        for the others its diagonal has been added to ``diagonal`` and the rest has no effect.
        """
        return [Push(self.q.variance, weight * diagonal / 2)]

    def _minus_score(self, x: Tensor) -> Tensor:
        q = self.q
        with torch.inference_mode(False), torch.enable_grad():
            x = new_leaf(x.clone())
            return -torch.autograd.grad(q.log_prob(x).sum(), x)[0]


class MomentPath(Path):
    """A scalar family with a mean and a variance, for which E[d ∂x] = ∂Var[x] / 2."""

    joins = True


class NormalPath(MomentPath):
    """The commonest case, written out for speed."""

    @cached_property
    def centre(self) -> Tensor:
        return self.parameters["loc"]

    @cached_property
    def _deviation(self) -> tuple[Tensor, Tensor]:
        return self.x - self.centre.detach(), self.parameters["scale"].detach().square()

    def deviation(self) -> tuple[Tensor, Tensor]:
        return self._deviation

    def own_field(self) -> Tensor:
        return self.whiten(*self._deviation)

    def entropy(self, weight: Tensor) -> Push:
        scale = self.parameters["scale"]
        return Push(scale, weight / scale.detach())

    def effect(self, weight: Tensor, diagonal: Tensor, block: Tensor | None) -> list[Push]:
        scale = self.parameters["scale"]
        return [Push(scale, weight * diagonal * scale.detach())]


class GaussianPath(MomentPath):
    """A correlated Gaussian, x = m + A ε, for which E[H d · ∂x] = <H A, ∂A>."""

    correlated = True

    def whiten(self, deviation: Tensor, variance: Tensor) -> Tensor:
        centre = self.centre.detach()  # of each draw, while the deviations may span several calls
        deviation = deviation.to(centre).unflatten(0, (-1, len(centre)))
        return self._minus_score(centre + deviation).flatten(0, 1)

    def effect(self, weight: Tensor, diagonal: Tensor, block: Tensor | None) -> list[Push]:
        low_rank = "cov_factor" in self.parameters
        root = self.parameters["cov_factor" if low_rank else "scale_tril"]
        product = diagonal[..., None] * root.detach()
        if block is not None:  # of shape (problems, n, n): keep the square of each event
            size = diagonal.shape[-1]
            events = block.unflatten(1, (-1, size)).unflatten(3, (-1, size))
            events = events.diagonal(dim1=1, dim2=3).movedim(-1, 1).reshape(*diagonal.shape, size)
            off_diagonal = events - events.diagonal(dim1=-2, dim2=-1).diag_embed()
            product = product + off_diagonal @ root.detach().to(block)
        pushes = [Push(root, weight[..., None] * product)]
        if low_rank:
            pushes.append(Push(self.parameters["cov_diag"], weight * diagonal / 2))
        return pushes

    def entropy(self, weight: Tensor) -> Push:
        if "cov_factor" in self.parameters:
            return super().entropy(weight)
        diagonal = self.parameters["scale_tril"].diagonal(dim1=-2, dim2=-1)
        return Push(diagonal, weight / diagonal.detach())


class GammaPath(Path):
    """With u = log x, E[d ∂u] = ∂m / m - ∂E[u]."""

    joins = True

    def __init__(self, value: Tensor, parameters: dict[str, Tensor], family: type) -> None:
        super().__init__(value, parameters, family)
        self.mean = self.q.mean
        self.own_mean = self._own_field(self.mean.detach())
        # A field is divided by x, and P(x < t) is about t to the power of the shape. The shape
        # decides, since to choose by the draw would add bias.
        self.safe = self._shape.detach() > _NEVER / math.log(torch.finfo(value.dtype).tiny * _LARGE)

    @cached_property
    def centre(self) -> Tensor:
        return self._shape.digamma() - self.q.rate.log()

    @property
    def _shape(self) -> Tensor:
        return self.parameters.get("concentration", self.x.new_ones(()))  # 1 for an Exponential

    def _own_field(self, x: Tensor) -> Tensor:
        return (self.q.rate * x + 1 - self._shape).detach()

    def own_field(self) -> Tensor:
        return self._own_field(self.x)

    def to_field(self, gradient: Tensor) -> Tensor:
        return gradient * self.x

    def from_field(self, field: Tensor) -> Tensor:
        return (field / self.x).nan_to_num(0.0, 0.0, 0.0)

    def deviation(self) -> tuple[Tensor, Tensor]:
        mean = self.mean.detach()
        return self.x / mean - 1, self.q.variance.detach() / mean.square()

    def effect(self, weight: Tensor, diagonal: Tensor, block: Tensor | None) -> list[Push]:
        slope = weight * diagonal
        return [Push(self.mean, slope / self.mean.detach()), Push(self.centre, -slope)]


class DirichletPath(GammaPath):
    """As for a Gamma. E[x_j ∂log x_k] has no closed form, so coordinates are not linked."""

    couples = False

    @cached_property
    def centre(self) -> Tensor:
        return self._shape.digamma() - self._shape.sum(-1, keepdim=True).digamma()

    def _own_field(self, x: Tensor) -> Tensor:
        power = self._shape.detach() - 1
        return x * power.sum(-1, keepdim=True) - power

    def to_field(self, gradient: Tensor) -> Tensor:
        field = gradient * self.x
        return field - self.x * field.sum(-1, keepdim=True)  # the part that moves along the simplex


class BetaPath(GammaPath):
    """With u = logit x, E[x ∂u] = -∂E[log(1 - x)]."""

    @property
    def _shape(self) -> Tensor:
        return self.parameters["concentration1"]

    @cached_property
    def centre(self) -> Tensor:
        return self.q.concentration1.digamma() - self.q.concentration0.digamma()

    def _own_field(self, x: Tensor) -> Tensor:
        a, b = self.q.concentration1.detach(), self.q.concentration0.detach()
        return (b - 1) * x - (a - 1) * (1 - x)

    def to_field(self, gradient: Tensor) -> Tensor:
        return gradient * self.x * (1 - self.x)

    def from_field(self, field: Tensor) -> Tensor:
        return (field / (self.x * (1 - self.x))).nan_to_num(0.0, 0.0, 0.0)

    def deviation(self) -> tuple[Tensor, Tensor]:
        mean = self.mean.detach()
        spread = mean * (1 - mean)
        return (self.x - mean) / spread, self.q.variance.detach() / spread.square()

    def effect(self, weight: Tensor, diagonal: Tensor, block: Tensor | None) -> list[Push]:
        a, b, mean = self.q.concentration1, self.q.concentration0, self.mean.detach()
        slope = weight * diagonal / (mean * (1 - mean))
        return [Push((a + b).digamma() - b.digamma(), slope), Push(self.centre, -slope * mean)]
