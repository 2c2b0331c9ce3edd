"""What a family of distributions must know: its coordinates, score and Fisher matrix."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..private import new_leaf
from .linalg import matvec, precise, square_roots

__all__ = ["ExponentialFamily", "Family", "NoFisherError"]


class NoFisherError(ValueError):
    """The distribution has no score or Fisher matrix that can be computed; says why."""


class Family(ABC):
    """The geometry of one family at one (batched) member.

    With coordinates θ, the score is s(x) = ∂ log q(x) / ∂θ and the Fisher matrix F = Cov[s, s].
    A subclass gives those, and gets the whitened versions that the estimators regress on. With
    F = R Rᵀ,

        u(x) = R⁻¹ s(x),    dξ = Rᵀ dθ,    so that    d log q(x) = u(x)·dξ  and  Cov[u, u] = I.

    An instance is made for each use, so it may cache. Values x arrive in float64, and results
    should be computed in float64 too (see `precise`): they are rounded once, at the end.

    Arguments:
        distribution: A member of the family, without `Independent` or transforms around it.
    """

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    @abstractmethod
    def coordinates(self) -> Tensor:
        """θ, of shape `batch_shape + (k,)`, differentiable in the distribution's tensors."""

    @abstractmethod
    def at(self, coordinates: Tensor) -> Distribution:
        """The member with these coordinates, differentiable in them and of their dtype."""

    @abstractmethod
    def admits(self, coordinates: Tensor) -> Tensor:
        """Whether finite coordinates name a member, for each batch entry."""

    @abstractmethod
    def score(self, x: Tensor) -> Tensor:
        """s(x), of shape `sample_shape + batch_shape + (k,)`."""

    @abstractmethod
    def fisher(self) -> Tensor:
        """F, of shape `batch_shape + (k, k)`."""

    def path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """(∂x/∂θ)ᵀ `gradient`, for draws that move with θ. Only pathwise estimators need it."""
        raise NoFisherError(
            f"{type(self).__name__} does not define path_gradient, so it does not say how draws "
            "move with the parameters. Use pathwise=False, or Pathwise()."
        )

    @property
    def size(self) -> int:
        """k, the number of coordinates."""
        return self.coordinates().shape[-1]

    def factor(self) -> Tensor:
        """R = Cov[s, u], a constant."""
        return self._roots[0]

    def whitened_score(self, x: Tensor) -> Tensor:
        """u(x). It is zero along directions in which the score does not vary."""
        return matvec(self._roots[1], precise(self.score(x)))

    def whitened_coordinates(self) -> Tensor:
        """A tensor whose differential is dξ. Its value has no meaning."""
        return matvec(self.factor().mT, precise(self.coordinates()))

    def whitened_path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """(∂x/∂ξ)ᵀ `gradient`."""
        return matvec(self._roots[1], precise(self.path_gradient(x, gradient)))

    def path_jacobian(self, x: Tensor) -> Tensor:
        """J(x), with J[i, j] the rate at which u_j(x) changes as x moves with ξ_i."""
        with torch.enable_grad():
            copies = new_leaf(x.expand(self.size, *x.shape).clone())
            own = self.whitened_score(copies).diagonal(dim1=0, dim2=-1)
            (slopes,) = torch.autograd.grad(own.sum(), copies)
        return self.whitened_path_gradient(x, slopes).movedim(0, -1)

    def mean_path_jacobian(self) -> Tensor:
        """E[J], which is Cov[u, u] = I if the score is continuous in x."""
        return torch.diag_embed(torch.ones_like(precise(self.coordinates())))

    @cached_property
    def _roots(self) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            return square_roots(precise(self.fisher()))


class ExponentialFamily(Family):
    """A family with log q(x) = η·T(x) - A(η) + log h(x), whose coordinates are η.

    The score is T(x) - E[T], and the Fisher matrix is Cov[T, T].
    """

    @abstractmethod
    def statistics(self, x: Tensor) -> Tensor:
        """T(x), with the k statistics along the last dimension."""

    @abstractmethod
    def mean_statistics(self) -> Tensor:
        """E[T], of shape `batch_shape + (k,)`."""

    def score(self, x: Tensor) -> Tensor:
        return self.statistics(x) - self.mean_statistics()
