"""HMC's reference Gaussian: a diagonal, and the directions that stand out from it.

It minimises the Fisher divergence, and so comes from the draws and their gradients together
(Seyboldt, Carlson and Carpenter, arXiv:2603.18845). Its covariance solves Σ Cov(∇) Σ = Cov(x). That
has no sampling error at all where the density is Gaussian.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["MassMatrix"]

_MOST_ROWS = 256  # of the draws that propose axes: the eigenvalues cost the cube of this
_LEAST_STRETCH = 1.3  # an axis that needs less would save less than it costs


class MassMatrix(NamedTuple):
    """``u → centre + scale (u + Σ_k (stretch_k - 1) (u·a_k) a_k)``, for orthonormal axes a_k."""

    centre: Tensor  # (d,)
    scale: Tensor  # (d,)
    axes: Tensor  # (k, d)
    stretch: Tensor  # (k,)

    @classmethod
    def identity(cls, like: Tensor) -> "MassMatrix":
        """The standard normal, for points like these."""
        zeros = like.new_zeros(like.size(1))
        return cls(zeros, zeros + 1, like.new_zeros(0, len(zeros)), zeros[:0])

    @classmethod
    def estimate(cls, points: Tensor, gradients: Tensor, correlated: bool) -> "MassMatrix":
        """From ``(draws, chains, d)``. Without ``correlated`` it is diagonal.

        Example:
            >>> x = torch.randn(1, 4, 1)  # for a Gaussian, any few draws give the exact answer
            >>> [round(y.item(), 3) for y in MassMatrix.estimate(x, (5 - x) / 9, False)[:2]]
            [5.0, 3.0]
        """
        centre, mean_gradient = points.mean((0, 1)), gradients.mean((0, 1))
        x, g = points - centre, gradients - mean_gradient
        scale = _fisher_scale(x, g)
        mass = cls.identity(centre[None])._replace(scale=scale)
        if correlated:
            x, g = x / scale, g * scale
            # Half of the chains propose the axes, and the others measure them, so that an axis
            # which stands out by chance is not kept.
            half = x.size(1) // 2
            try:
                axes = _candidates(*(_thinned(each[:, :half]) for each in (x, g)))
            except torch.linalg.LinAlgError:  # one stray chain's gradient can swamp all the others
                axes = mass.axes
            stretch = _fisher_scale(*(each[:, half:] @ axes.mT for each in (x, g)))
            kept = stretch.log().abs() > math.log(_LEAST_STRETCH)
            mass = mass._replace(axes=axes[kept], stretch=stretch[kept])
        shift = mass.whiten(mean_gradient[None])
        return mass._replace(centre=centre + mass.unwhiten(shift)[0])

    def unwhiten(self, position: Tensor) -> Tensor:
        """The map itself."""
        return self.centre.addcmul(self.scale, self._stretched(position, self.stretch))

    def standardise(self, points: Tensor) -> Tensor:
        """Its inverse."""
        return self._stretched((points - self.centre) / self.scale, 1 / self.stretch)

    def whiten(self, gradient: Tensor) -> Tensor:
        """A gradient to the points, as one to u."""
        return self._stretched(gradient * self.scale, self.stretch)

    def _stretched(self, x: Tensor, factors: Tensor) -> Tensor:
        return x.addmm(x @ self.axes.mT * (factors - 1), self.axes) if len(factors) else x


def _fisher_scale(x: Tensor, gradient: Tensor) -> Tensor:
    ratio = x.square().mean((0, 1)) / gradient.square().mean((0, 1))
    return ratio.pow(0.25).where(ratio.isfinite() & (ratio > 0), 1)


def _thinned(x: Tensor) -> Tensor:
    rows = x.flatten(0, 1)
    most = max(_MOST_ROWS, _MOST_ROWS**3 // rows.size(1) ** 2)
    return rows[torch.linspace(0, len(rows) - 1, min(most, len(rows)), device=x.device).long()]


def _candidates(x: Tensor, gradient: Tensor) -> Tensor:
    """The eigenvectors of Σ, within the span of the rows. Both covariances are regularised."""
    count, size = x.shape
    basis = torch.linalg.qr(torch.cat([x, gradient]).mT).Q if size > 2 * count else None
    if basis is not None:
        x, gradient = x @ basis, gradient @ basis
    prior = torch.eye(x.size(1)).to(x) * (size / count) ** 2
    lower = torch.linalg.cholesky(gradient.mT @ gradient + prior)
    values, vectors = torch.linalg.eigh(lower.mT @ (x.mT @ x + prior) @ lower)
    root = torch.linalg.solve_triangular(lower.mT, vectors * values.abs() ** 0.25, upper=True)
    axes = torch.linalg.eigh(root @ root.mT).eigenvectors
    return (axes if basis is None else basis @ axes).mT
