"""The chains' reference Gaussian: a diagonal, and the few directions that stand out from it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["MassMatrix"]

_MOST_ROWS = 512  # of the points that are used: the eigenvalues cost the cube of this
# Coordinates for each effective point. Beyond it an axis that stands out is largely noise, and
# stretching that shortens every step.
_MOST_RATIO = 16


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
    def estimate(cls, points: Tensor, effective: float) -> "MassMatrix":
        """The identity, changed only where the points differ from it by more than chance.

        In many dimensions the noise of a sample's moments would do more harm than they do good.
        """
        size = points.size(1)
        chance = math.sqrt(2 * math.log(2 * size) / effective)  # the largest of d errors in a mean
        variance, centre = torch.var_mean(points, 0)
        log_scale = 0.5 * variance.clamp(min=1e-12).log()
        scale = (log_scale * (log_scale.abs() > chance)).exp()
        rows = ((points - centre) / scale)[:: math.ceil(len(points) / _MOST_ROWS)]
        rows = rows / math.sqrt(len(rows))
        wide = size > len(rows)
        values, vectors = torch.linalg.eigh(rows @ rows.mT if wide else rows.mT @ rows)
        # Noise alone spreads the eigenvalues between (1 ± √(d/n))²: Marchenko and Pastur's law.
        ratio = size / min(effective, len(rows))
        root, edge = values.clamp(min=1e-12).sqrt(), 1.2 * math.sqrt(ratio)
        kept = ((root > 1.1 + edge) | (root < 0.9 - edge)) & (ratio <= _MOST_RATIO)
        axes = vectors[:, kept].mT @ rows / root[kept, None] if wide else vectors[:, kept].mT
        stretch = torch.where(root > 1, (values - ratio).clamp(min=1).sqrt(), root)[kept]
        return cls(centre * (centre.abs() > chance * scale), scale, axes, stretch)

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
