"""Charts of a Gaussian's covariance Σ = A Aᵀ: diagonal, triangular and of low rank.

A loss whose expected Hessian is H has, with the entropy, the gradient ½ A⁻ᵀ R A⁻¹ in Σ, where
R = Aᵀ H A - I. The natural step multiplies the whitened precision by I + R.
"""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from .charts import Chart, stretch

__all__ = ["CovarianceFactor", "Diagonal", "GaussianChart", "LowRank", "Triangular"]

_NEARLY_LINEAR = 0.25  # a norm of R below which a step needs no eigenvalues
_IDLE_FACTOR = 0.1  # damps a column that holds little of the variance, and so has no direction
_DENSITY_ERROR = 0.05  # nats
_FACTOR_STEP = 0.5  # how far a step may move the columns, in q's standard deviations


class CovarianceFactor(Chart):
    """The covariances of a batch of events. The first ``size`` coordinates are log scales.

    Its methods take rows of shape ``(rows, *blocks, size)``.

    Arguments:
        coordinates: ``(*blocks, k)``.
        size: The size of an event.
        relative: Whether the other coordinates are entries over their row's scale.
    """

    def __init__(self, coordinates: Tensor, size: int = 1, relative: bool = False) -> None:
        self.coordinates, self.size, self.relative = coordinates, size, relative
        self._log_scale, self._rest = self._split(coordinates.detach().double())
        self.scale, self.correlations = self._log_scale.exp(), self._rest.numel()

    @abstractmethod
    def unwhiten(self, noise: Tensor) -> Tensor:
        """``A noise``."""

    @abstractmethod
    def whiten(self, gradient: Tensor) -> Tensor:
        """``Aᵀ gradient``."""

    @abstractmethod
    def precision_times(self, shift: Tensor) -> Tensor:
        """``Σ⁻¹ shift``."""

    @abstractmethod
    def gradient(self, left: Tensor, right: Tensor) -> Tensor:
        """The gradient in the coordinates, for R the symmetric part of ``leftᵀ right``."""

    @abstractmethod
    def diagonal_gradient(self, residual: Tensor) -> Tensor:
        """The gradient in the coordinates, for a diagonal R."""

    def log_det(self) -> Tensor:
        """``log |A|``, for each block."""
        return self._log_scale.sum(-1)

    def moved(self, change: Tensor) -> "CovarianceFactor":
        """The same kind of covariance, at the coordinates plus a change."""
        return type(self)(self.coordinates.detach() + change, self.size, self.relative)

    def _split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        return vector[..., : self.size], vector[..., self.size :]


class Diagonal(CovarianceFactor):
    """Independent coordinates, each a block of its own."""

    @classmethod
    def of(cls, scale: Tensor) -> "Diagonal":
        """The covariance with these standard deviations."""
        return cls(scale.log()[..., None])

    def unwhiten(self, noise: Tensor) -> Tensor:
        return noise * self.scale

    def whiten(self, gradient: Tensor) -> Tensor:
        return gradient * self.scale

    def precision_times(self, shift: Tensor) -> Tensor:
        return shift / self.scale.square()

    def gradient(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(0)

    def diagonal_gradient(self, residual: Tensor) -> Tensor:
        return residual

    def diagonal(self) -> Tensor:
        return torch.full_like(self.scale, 2.0)

    def retract(self, tangent: Tensor) -> Tensor:
        return stretch(-2 * tangent).log_().mul_(-0.5)


class Triangular(CovarianceFactor):
    """A Cholesky factor L: the logarithms of its diagonal, then the entries below that."""

    @classmethod
    def of(cls, tril: Tensor, relative: bool) -> "Triangular":
        """The covariance with this factor."""
        return cls(_triangular_coordinates(tril, relative), tril.size(-1), relative)

    @cached_property
    def _tril(self) -> Tensor:
        below = self._below(self._rest)
        return (below * self.scale[..., None] if self.relative else below) + self.scale.diag_embed()

    def unwhiten(self, noise: Tensor) -> Tensor:
        return (self._tril @ noise.movedim(0, -1)).movedim(-1, 0)

    def whiten(self, gradient: Tensor) -> Tensor:
        return (self._tril.mT @ gradient.movedim(0, -1)).movedim(-1, 0)

    def precision_times(self, shift: Tensor) -> Tensor:
        return torch.cholesky_solve(shift.movedim(0, -1), self._tril).movedim(-1, 0)

    def gradient(self, left: Tensor, right: Tensor) -> Tensor:
        product = left.movedim(0, -1) @ right.movedim(0, -2)
        return self._gradient_of((product + product.mT) / 2)

    def diagonal_gradient(self, residual: Tensor) -> Tensor:
        return self._gradient_of(residual.diag_embed())

    def diagonal(self) -> Tensor:
        eye = torch.eye(self.size, dtype=self.scale.dtype, device=self.scale.device)
        inverse = torch.linalg.solve_triangular(self._tril, eye, upper=False)
        precision = inverse.square().sum(-2)
        moved = self._tril.square().sum(-1) if self.relative else self.scale.square()
        rows = precision * self.scale.square() if self.relative else precision
        return torch.cat([1 + precision * moved, _lower(rows[..., None].expand_as(inverse))], -1)

    def times(self, tangent: Tensor) -> Tensor:
        change = self._whitened(tangent)
        return self._gradient_of(change + change.mT)

    def solve(self, gradient: Tensor) -> Tensor:
        first, rest = self._split(gradient)
        below = self._below(rest)
        if self.relative:
            below = below / self.scale[..., None]
            first = first - (below * self._tril).sum(-1)
        white = (self._tril.mT @ (below + (first / self.scale).diag_embed())).tril()
        white.diagonal(0, -2, -1).div_(2)
        change = self._tril @ white
        first = change.diagonal(0, -2, -1) / self.scale
        if self.relative:
            change = (change - first[..., None] * self._tril) / self.scale[..., None]
        return torch.cat([first, _lower(change)], -1)

    def retract(self, tangent: Tensor) -> Tensor:
        change = self._whitened(tangent)
        if change.square().sum((-2, -1)).max() < _NEARLY_LINEAR**2:
            root = change.tril(-1) + change.diagonal(0, -2, -1).exp().diag_embed()
        else:
            values, vectors = torch.linalg.eigh(-(change + change.mT))
            root = torch.linalg.qr((vectors * stretch(values).rsqrt()[..., None, :]).mT).R.mT
            root = root * root.diagonal(0, -2, -1).sign()[..., None, :]
        moved = _triangular_coordinates(self._tril @ root, self.relative)
        return moved - self.coordinates.detach()

    def _whitened(self, tangent: Tensor) -> Tensor:
        """``L⁻¹ dL``."""
        first, rest = self._split(tangent)
        if self.relative:
            change = first[..., None] * self._tril + self.scale[..., None] * self._below(rest)
        else:
            change = (first * self.scale).diag_embed() + self._below(rest)
        return torch.linalg.solve_triangular(self._tril, change, upper=False)

    def _gradient_of(self, residual: Tensor) -> Tensor:
        to_tril = torch.linalg.solve_triangular(self._tril.mT, residual, upper=True)
        if self.relative:
            first, to_tril = (to_tril * self._tril).sum(-1), to_tril * self.scale[..., None]
        else:
            first = to_tril.diagonal(0, -2, -1) * self.scale
        return torch.cat([first, _lower(to_tril)], -1)

    def _below(self, entries: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(self.size, self.size, -1, device=entries.device)
        matrix = entries.new_zeros(*entries.shape[:-1], self.size, self.size)
        matrix[..., rows, columns] = entries
        return matrix


class LowRank(CovarianceFactor):
    """Σ = S² + W Wᵀ with S diagonal: the logarithms of S, then W.

    With the singular values λ and left vectors U of S⁻¹ W, A = S (I + U (√(1 + λ²) - 1) Uᵀ). The
    metric leaves out what the Fisher matrix has between S and W, and between the entries of S.
    """

    @classmethod
    def of(cls, factor: Tensor, variance: Tensor, relative: bool) -> "LowRank":
        """The covariance with these W and S²."""
        factor = factor * variance.rsqrt()[..., None] if relative else factor
        coordinates = torch.cat([variance.log() / 2, factor.flatten(-2)], -1)
        return cls(coordinates, variance.size(-1), relative)

    @cached_property
    def _ratio(self) -> Tensor:
        """``S⁻¹ W``."""
        rest = self._rest.unflatten(-1, (self.size, -1))
        return rest if self.relative else rest / self.scale[..., None]

    @cached_property
    def _svd(self) -> tuple[Tensor, Tensor, Tensor]:
        vectors, values, right = torch.linalg.svd(self._ratio.nan_to_num(), full_matrices=False)
        return vectors, 1 + values.square(), right

    def _power(self, columns: Tensor, power: float) -> Tensor:
        """``(S⁻¹ Σ S⁻¹)^power columns``."""
        vectors, values, _ = self._svd
        return columns + vectors @ ((values**power - 1)[..., None] * (vectors.mT @ columns))

    def unwhiten(self, noise: Tensor) -> Tensor:
        return self._power(noise.movedim(0, -1), 0.5).movedim(-1, 0) * self.scale

    def whiten(self, gradient: Tensor) -> Tensor:
        return self._power((gradient * self.scale).movedim(0, -1), 0.5).movedim(-1, 0)

    def precision_times(self, shift: Tensor) -> Tensor:
        return self._power((shift / self.scale).movedim(0, -1), -1).movedim(-1, 0) / self.scale

    def log_det(self) -> Tensor:
        return super().log_det() + self._svd[1].log().sum(-1) / 2

    def gradient(self, left: Tensor, right: Tensor) -> Tensor:
        left, right = (self._power(rows.movedim(0, -1), -0.5) for rows in (left, right))
        to_ratio = (left @ (right.mT @ self._ratio) + right @ (left.mT @ self._ratio)) / 2
        return self._join_gradient((left * right).sum(-1), to_ratio)

    def diagonal_gradient(self, residual: Tensor) -> Tensor:
        # The part in S takes A for diagonal, as the metric does.
        to_ratio = self._power(residual[..., None] * self._power(self._ratio, -0.5), -0.5)
        return self._join_gradient(residual * self._own_precision, to_ratio)

    @cached_property
    def _own_precision(self) -> Tensor:
        """The diagonal of ``S Σ⁻¹ S``."""
        vectors, values, _ = self._svd
        return 1 - (vectors.square() * (1 - 1 / values)[..., None, :]).sum(-1)

    def diagonal(self) -> Tensor:
        rows = self._own_precision if self.relative else self._own_precision / self.scale.square()
        rest = rows[..., None].expand_as(self._ratio).flatten(-2)
        return torch.cat([torch.full_like(self.scale, 2.0), rest], -1)

    def times(self, tangent: Tensor) -> Tensor:
        first, change = self._split_tangent(tangent)
        to_ratio = self._power(change, -1) @ self._columns(1)
        return self._join_gradient(2 * self._own_precision * first, to_ratio)

    def solve(self, gradient: Tensor) -> Tensor:
        first, rest = self._split(gradient)
        to_ratio = rest.unflatten(-1, (self.size, -1))
        if self.relative:
            first = first - (to_ratio * self._ratio).sum(-1)
        else:
            to_ratio = to_ratio * self.scale[..., None]
        first = first / (2 * self._own_precision)
        change = self._power(to_ratio, 1) @ self._columns(-1)
        if self.relative:
            change = change - first[..., None] * self._ratio
        else:
            change = change * self.scale[..., None]
        return torch.cat([first, change.flatten(-2)], -1)

    def retract(self, tangent: Tensor) -> Tensor:
        first, change = self._split_tangent(tangent)
        length = self._power(change, -0.5).norm(dim=-2, keepdim=True)
        share = (_FACTOR_STEP / length.amax(-1, keepdim=True)).clamp(max=1)
        first = stretch(-2 * first).log_().mul_(-0.5)
        # What the columns cannot do in one step, they do by shrinking along with their rows.
        along = ((1 - share) * first.clamp(max=0)[..., None]).exp()
        ratio = (self._ratio + share * change) * along
        # The best S is often 0, but torch's density has an error of about eps |S⁻¹ W|² nats.
        most = (_DENSITY_ERROR / torch.finfo(self.coordinates.dtype).eps) ** 0.5
        first = first.maximum((ratio.norm(dim=-1) / most).log())
        rest = ratio / first.exp()[..., None] if self.relative else ratio * self.scale[..., None]
        return torch.cat([first, rest.flatten(-2) - self._rest], -1)

    def _columns(self, power: int) -> Tensor:
        """A power of ``2 Wᵀ Σ⁻¹ W``, damped."""
        _, values, right = self._svd
        idle = 2 * _IDLE_FACTOR
        weights = (idle + 2 * (1 - 1 / values)) ** power - idle**power
        eye = torch.eye(right.size(-1), dtype=right.dtype, device=right.device)
        return right.mT @ (weights[..., None] * right) + idle**power * eye

    def _split_tangent(self, tangent: Tensor) -> tuple[Tensor, Tensor]:
        """``d log S`` and ``S⁻¹ dW``."""
        first, rest = self._split(tangent)
        change = rest.unflatten(-1, (self.size, -1))
        if self.relative:
            return first, change + first[..., None] * self._ratio
        return first, change / self.scale[..., None]

    def _join_gradient(self, first: Tensor, to_ratio: Tensor) -> Tensor:
        """The transpose of `_split_tangent`."""
        if self.relative:
            first = first + (to_ratio * self._ratio).sum(-1)
        else:
            to_ratio = to_ratio / self.scale[..., None]
        return torch.cat([first, to_ratio.flatten(-2)], -1)


class GaussianChart(Chart):
    """A mean ``(*blocks, size)``, then the coordinates of its `CovarianceFactor`."""

    def __init__(self, loc: Tensor, covariance: CovarianceFactor) -> None:
        self.loc, self.covariance, self.correlations = loc, covariance, covariance.correlations

    @cached_property
    def coordinates(self) -> Tensor:  # type: ignore[override]
        return torch.cat([self.loc, self.covariance.coordinates], -1)

    def diagonal(self) -> Tensor:
        return torch.cat([self.covariance.scale**-2, self.covariance.diagonal()], -1)

    def times(self, tangent: Tensor) -> Tensor:
        shift, rest = self._split(tangent)
        return torch.cat(
            [self.covariance.precision_times(shift)[0], self.covariance.times(rest)], -1
        )

    def solve(self, gradient: Tensor) -> Tensor:
        slope, rest = self._split(gradient)
        shift = self.covariance.unwhiten(self.covariance.whiten(slope))[0]
        return torch.cat([shift, self.covariance.solve(rest)], -1)

    def retract(self, tangent: Tensor) -> Tensor:
        shift, rest = self._split(tangent)
        change = self.covariance.retract(rest)
        moved = self.covariance.moved(change)
        return torch.cat(
            [moved.unwhiten(moved.whiten(self.covariance.precision_times(shift)))[0], change], -1
        )

    def _split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        size = self.covariance.size
        return vector[None, ..., :size], vector[..., size:]


def _lower(matrix: Tensor) -> Tensor:
    size = matrix.size(-1)
    rows, columns = torch.tril_indices(size, size, -1, device=matrix.device)
    return matrix[..., rows, columns]


def _triangular_coordinates(tril: Tensor, relative: bool) -> Tensor:
    scale = tril.diagonal(0, -2, -1)
    return torch.cat([scale.log(), _lower(tril / scale[..., None] if relative else tril)], -1)
