"""The Gaussian families, whitened in closed form so that a narrow q far from zero stays exact."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal

from .family import ExponentialFamily
from .linalg import (
    is_positive_definite,
    matvec,
    pack,
    pack_pairing,
    precise,
    symmetric_product,
    unpack_pairing,
)
from .registry import register_family

__all__ = ["MultivariateNormalFamily", "NormalFamily"]

ROOT_TWO = math.sqrt(2)


@register_family(Normal)
class NormalFamily(ExponentialFamily):
    """T = (x, x²) and η = (μ/σ², -1/(2σ²)). With z = (x - μ)/σ, u = (z, (z² - 1)/√2)."""

    size = 2

    def __init__(self, distribution: Normal) -> None:
        super().__init__(distribution)
        self.loc, self.scale = precise(distribution.loc), precise(distribution.scale)

    def coordinates(self) -> Tensor:
        precision = self.scale**-2
        return torch.stack([self.loc * precision, -precision / 2], -1)

    def at(self, coordinates: Tensor) -> Distribution:
        variance = -0.5 / coordinates[..., 1]
        return type(self.distribution)(coordinates[..., 0] * variance, variance.sqrt())

    def admits(self, coordinates: Tensor) -> Tensor:
        return coordinates[..., 1] < 0

    def statistics(self, x: Tensor) -> Tensor:
        return torch.stack([x, x**2], -1)

    def mean_statistics(self) -> Tensor:
        return torch.stack([self.loc, self.loc**2 + self.scale**2], -1)

    def score(self, x: Tensor) -> Tensor:
        centred = x - self.loc
        return torch.stack([centred, centred * (x + self.loc) - self.scale**2], -1)

    def fisher(self) -> Tensor:
        factor = self.factor()
        return factor @ factor.mT

    def factor(self) -> Tensor:
        loc, scale = self.loc, self.scale
        entries = [scale, torch.zeros_like(scale), 2 * loc * scale, ROOT_TWO * scale**2]
        return torch.stack(entries, -1).unflatten(-1, (2, 2))

    def whitened_score(self, x: Tensor) -> Tensor:
        z = (x - self.loc) / self.scale
        return torch.stack([z, (z**2 - 1) / ROOT_TWO], -1)

    def whitened_coordinates(self) -> Tensor:
        return torch.stack([self.loc, ROOT_TWO * self.scale], -1) / self.scale.detach()[..., None]

    def whitened_path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        return torch.stack([gradient * self.scale, gradient * (x - self.loc) / ROOT_TWO], -1)


@register_family(MultivariateNormal)
class MultivariateNormalFamily(ExponentialFamily):
    """T = (x, x_i x_j for i ≥ j). With Σ = L Lᵀ and z = L⁻¹(x - μ), u = (z, z_i z_j - δ_ij).

    The squares in u are divided by √2. Only `fisher` and `factor` cost d⁴.
    """

    def __init__(self, distribution: MultivariateNormal) -> None:
        super().__init__(distribution)
        self.dim = distribution.event_shape[0]
        self.loc, self.tril = precise(distribution.loc), precise(distribution.scale_tril).tril()

    @property
    def size(self) -> int:
        return self.dim * (self.dim + 3) // 2

    def coordinates(self) -> Tensor:
        inverse = self._solve(self._identity())
        precision = inverse.mT @ inverse
        return torch.cat([matvec(precision, self.loc), pack_pairing(precision)], -1)

    def at(self, coordinates: Tensor) -> Distribution:
        # The Cholesky factor of the reversed precision is the reversed inverse of Lᵀ.
        wide = precise(coordinates)
        precision = unpack_pairing(wide[..., self.dim :], self.dim)
        inverse = torch.linalg.cholesky(precision.flip(-2, -1)).flip(-2, -1).mT
        tril = torch.linalg.solve_triangular(inverse, self._identity(), upper=False)
        loc = matvec(tril, matvec(tril.mT, wide[..., : self.dim]))
        return type(self.distribution)(loc.to(coordinates), scale_tril=tril.to(coordinates))

    def admits(self, coordinates: Tensor) -> Tensor:
        precision = unpack_pairing(precise(coordinates[..., self.dim :]), self.dim)
        return is_positive_definite(precision.flip(-2, -1))

    def statistics(self, x: Tensor) -> Tensor:
        return torch.cat([x, pack(_outer(x, x))], -1)

    def mean_statistics(self) -> Tensor:
        second = _outer(self.loc, self.loc) + self.tril @ self.tril.mT
        return torch.cat([self.loc, pack(second)], -1)

    def score(self, x: Tensor) -> Tensor:
        centred = x - self.loc
        second = _outer(centred, x) + _outer(self.loc, centred) - self.tril @ self.tril.mT
        return torch.cat([centred, pack(second)], -1)

    def fisher(self) -> Tensor:
        factor = self.factor()
        return factor @ factor.mT

    def factor(self) -> Tensor:
        # x_i x_j = μ_i μ_j + Σ_a (μ_i L_ja + L_ia μ_j) z_a + Σ_ab L_ia L_jb z_a z_b
        cross = _outer(self.loc.unsqueeze(-2), self.tril.mT)
        linear = torch.cat([self.tril, pack(cross + cross.mT).mT], -2)
        weights = pack(self.tril.new_ones(self.dim, self.dim), diagonal=1 / ROOT_TWO)
        quadratic = symmetric_product(self.tril) * weights
        return torch.cat([linear, torch.nn.functional.pad(quadratic, (0, 0, self.dim, 0))], -1)

    def whitened_score(self, x: Tensor) -> Tensor:
        z = self._standardize(x)
        return torch.cat([z, pack(_outer(z, z) - self._identity(), diagonal=1 / ROOT_TWO)], -1)

    def whitened_coordinates(self) -> Tensor:
        both = torch.cat([self.loc.unsqueeze(-1), self.tril], -1)
        both = torch.linalg.solve_triangular(self.tril.detach(), both, upper=False)
        return torch.cat([both[..., 0], pack(both[..., 1:], diagonal=ROOT_TWO)], -1)

    def whitened_path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        # z moves by the symmetric root of the change in covariance, which favours no coordinate.
        along_z = matvec(self.tril.mT, gradient)
        cross = _outer(along_z, self._standardize(x))
        return torch.cat([along_z, pack(cross + cross.mT, diagonal=1 / ROOT_TWO) / 2], -1)

    def _standardize(self, x: Tensor) -> Tensor:
        centred = x - self.loc
        columns = centred.reshape(-1, *self.loc.shape).movedim(0, -1)
        return self._solve(columns).movedim(-1, 0).reshape(centred.shape)

    def _solve(self, matrix: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.tril, matrix, upper=False)

    def _identity(self) -> Tensor:
        return torch.eye(self.dim, dtype=self.tril.dtype, device=self.tril.device)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left.unsqueeze(-1) * right.unsqueeze(-2)
