"""The families built from gamma variables: Exponential, Gamma, Beta, Dirichlet and Wishart."""

import math

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Distribution, Exponential, Gamma, Wishart

from ..private import dirichlet_gradient, gamma_gradient
from .family import ExponentialFamily
from .linalg import (
    is_positive_definite,
    pack,
    pack_pairing,
    precise,
    symmetric_product,
    unpack_pairing,
)
from .registry import register_family

__all__ = ["BetaFamily", "DirichletFamily", "GammaFamily", "RateFamily", "WishartFamily"]


@register_family(Exponential)
class RateFamily(ExponentialFamily):
    """The exponential distribution: T = x and η = -rate."""

    def __init__(self, distribution: Exponential) -> None:
        super().__init__(distribution)
        self.rate = precise(distribution.rate).unsqueeze(-1)

    def coordinates(self) -> Tensor:
        return -self.rate

    def at(self, coordinates: Tensor) -> Distribution:
        return type(self.distribution)(-coordinates[..., 0])

    def admits(self, coordinates: Tensor) -> Tensor:
        return coordinates[..., 0] < 0

    def statistics(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-1)

    def mean_statistics(self) -> Tensor:
        return 1 / self.rate

    def fisher(self) -> Tensor:
        return self.rate.unsqueeze(-1) ** -2

    def path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        return (gradient * x).unsqueeze(-1) / self.rate


@register_family(Gamma)
class GammaFamily(ExponentialFamily):
    """T = (log x, x) and η = (concentration - 1, -rate)."""

    def __init__(self, distribution: Gamma) -> None:
        super().__init__(distribution)
        self.shape, self.rate = precise(distribution.concentration), precise(distribution.rate)

    def coordinates(self) -> Tensor:
        return torch.stack([self.shape - 1, -self.rate], -1)

    def at(self, coordinates: Tensor) -> Distribution:
        return type(self.distribution)(coordinates[..., 0] + 1, -coordinates[..., 1])

    def admits(self, coordinates: Tensor) -> Tensor:
        return (coordinates[..., 0] > -1) & (coordinates[..., 1] < 0)

    def statistics(self, x: Tensor) -> Tensor:
        return torch.stack([x.log(), x], -1)

    def mean_statistics(self) -> Tensor:
        return torch.stack([self.shape.digamma() - self.rate.log(), self.shape / self.rate], -1)

    def fisher(self) -> Tensor:
        entries = [_trigamma(self.shape), 1 / self.rate, 1 / self.rate, self.shape / self.rate**2]
        return torch.stack(entries, -1).unflatten(-1, (2, 2))

    def path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        velocity = torch.stack([gamma_gradient(self.shape, x * self.rate), x], -1)
        return velocity * (gradient / self.rate).unsqueeze(-1)


@register_family(Dirichlet)
class DirichletFamily(ExponentialFamily):
    """T = log x and η = concentration - 1."""

    @property
    def concentration(self) -> Tensor:
        return precise(self.distribution.concentration)

    def coordinates(self) -> Tensor:
        return self.concentration - 1

    def at(self, coordinates: Tensor) -> Distribution:
        return type(self.distribution)(coordinates + 1)

    def admits(self, coordinates: Tensor) -> Tensor:
        return (coordinates > -1).all(-1)

    def statistics(self, x: Tensor) -> Tensor:
        return x.log()

    def mean_statistics(self) -> Tensor:
        return self.concentration.digamma() - self.concentration.sum(-1, keepdim=True).digamma()

    def fisher(self) -> Tensor:
        shared = _trigamma(self.concentration.sum(-1))
        return torch.diag_embed(_trigamma(self.concentration)) - shared[..., None, None]

    def path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        # The same implicit derivative that Dirichlet.rsample uses.
        total = self.concentration.sum(-1, keepdim=True)
        speed = dirichlet_gradient(x, self.concentration, total)
        return speed * (gradient - (x * gradient).sum(-1, keepdim=True))


@register_family(Beta)
class BetaFamily(DirichletFamily):
    """The Dirichlet family of (x, 1 - x)."""

    @property
    def concentration(self) -> Tensor:
        beta = self.distribution
        return precise(torch.stack([beta.concentration1, beta.concentration0], -1))

    def at(self, coordinates: Tensor) -> Distribution:
        return type(self.distribution)(*(coordinates + 1).unbind(-1))

    def statistics(self, x: Tensor) -> Tensor:
        return torch.stack([x.log(), (-x).log1p()], -1)

    def path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        padded = torch.stack([gradient, torch.zeros_like(gradient)], -1)
        return super().path_gradient(torch.stack([x, 1 - x], -1), padded)


@register_family(Wishart)
class WishartFamily(ExponentialFamily):
    """T = (log det X, X_ij for i ≥ j), and η·T = (ν - d - 1)/2 log det X - tr(V⁻¹X)/2."""

    def __init__(self, distribution: Wishart) -> None:
        super().__init__(distribution)
        self.dim = distribution.event_shape[0]
        self.df, self.tril = precise(distribution.df), precise(distribution.scale_tril).tril()
        self.df = self.df.expand(distribution.batch_shape).unsqueeze(-1)

    def coordinates(self) -> Tensor:
        precision = torch.cholesky_inverse(self.tril)
        return torch.cat([(self.df - self.dim - 1) / 2, pack_pairing(precision)], -1)

    def at(self, coordinates: Tensor) -> Distribution:
        precision = unpack_pairing(coordinates[..., 1:], self.dim)
        df = 2 * coordinates[..., 0] + self.dim + 1
        return type(self.distribution)(df, precision_matrix=precision)

    def admits(self, coordinates: Tensor) -> Tensor:
        precision = unpack_pairing(coordinates[..., 1:], self.dim)
        return (coordinates[..., 0] > -1) & is_positive_definite(precision)

    def statistics(self, x: Tensor) -> Tensor:
        return torch.cat([torch.linalg.slogdet(x).logabsdet.unsqueeze(-1), pack(x)], -1)

    def mean_statistics(self) -> Tensor:
        diagonal = self.tril.diagonal(dim1=-2, dim2=-1)
        log_det = (self._shapes().digamma() + math.log(2) + 2 * diagonal.log()).sum(-1, True)
        return torch.cat([log_det, self.df * pack(self.tril @ self.tril.mT)], -1)

    def fisher(self) -> Tensor:
        scale = self.tril @ self.tril.mT
        cross = 2 * pack(scale)
        first = torch.cat([_trigamma(self._shapes()).sum(-1, keepdim=True), cross], -1)
        rest = torch.cat([cross[..., None], self.df[..., None] * symmetric_product(scale)], -1)
        return torch.cat([first.unsqueeze(-2), rest], -2)

    def path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        # Bartlett: X = C Cᵀ with C = L A, where A_ii² / 2 is a gamma variable.
        gradient = (gradient + gradient.mT) / 2
        root = torch.linalg.cholesky_ex(x).L
        bartlett = root.diagonal(dim1=-2, dim2=-1) / self.tril.diagonal(dim1=-2, dim2=-1)
        speed = gamma_gradient(self._shapes(), bartlett**2 / 2) / bartlett
        along_df = 2 * ((root * (gradient @ self.tril)).sum(-2) * speed).sum(-1, keepdim=True)
        cross = x @ gradient @ (self.tril @ self.tril.mT)
        return torch.cat([along_df, pack(cross + cross.mT)], -1)

    def _shapes(self) -> Tensor:
        return (self.df - torch.arange(self.dim, device=self.df.device)) / 2


def _trigamma(x: Tensor) -> Tensor:
    # torch.polygamma has nine digits, too few for the nearly singular matrices built from it.
    return torch.special.zeta(2, x)
