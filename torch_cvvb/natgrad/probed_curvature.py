"""Curvature in parameters that have no Fisher matrix, from gradients at ± s on the same noise.

With y half the difference of the two gradients, an entry's curvature is about h = |y / s|.
That equilibrates the Hessian (Dauphin, de Vries and Bengio, arXiv:1502.04390): it is exact
for independent entries, and too large for correlated ones. A few entries can be linked to each
other too, by the metric of `curvature`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .charts import Chart
from .curvature import Curvature, metric_root, rescaled_root, safe_mean

__all__ = ["PointsChart", "ProbedCurvature"]

_WIDTH = 0.05  # of a probe, in units of `ProbedCurvature.units`
_RESOLUTION = 100  # the least width, in units in the last place
_MOST_ROWS = 1024


@dataclass(frozen=True)
class ProbedCurvature:
    """What probes have shown.

    Attributes:
        moments: The means of h and h², over the probes in which an entry had a gradient.
        shifts: The latest s, a row for each probe, if the entries are linked.
        changes: The y that went with them.
    """

    moments: Tensor | None = None
    shifts: Tensor | None = None
    changes: Tensor | None = None

    def diagonal(self, point: Tensor, gradient: Tensor, rate: float = 1.0) -> Tensor:
        """The curvatures, raised where a flat entry would step by more than its own size, or 1."""
        least = rate * gradient.abs() / (1 + point.abs())
        return least if self.moments is None else safe_mean(self.moments, rate).maximum(least)

    def units(self, point: Tensor) -> Tensor:
        """The standard deviations that the curvatures imply, and at most each entry's size."""
        most = 1 + point.abs()
        return most / 10 if self.moments is None else self.moments[0].rsqrt().minimum(most)

    def probed(
        self,
        gradient_at: Callable[[Tensor], Tensor],
        point: Tensor,
        eps: float,
        probes: int = 1,
        weight: float = 1.0,
        linked: bool = False,
    ) -> "ProbedCurvature":
        """The state after some probes. Those with a gradient that is not finite are dropped.

        Arguments:
            gradient_at: The gradient, on fixed noise.
            point: Where to probe.
            eps: The relative precision of the parameters.
            probes: How many.
            weight: Of these probes, against the earlier ones.
            linked: Whether to keep what links the entries.
        """
        widths = (_WIDTH * self.units(point)).maximum(_RESOLUTION * eps * point.abs())
        signs = torch.randn(probes, len(point), device=point.device).sign()
        # With signs alone, the rows of a few entries would often be linearly dependent.
        shifts = widths * signs * (1 + torch.rand_like(signs))
        above, below = (torch.stack([gradient_at(point + s) for s in x]) for x in (shifts, -shifts))
        sound = (above - below).isfinite().all(1)
        if not sound.any():
            return self
        shifts, changes = shifts[sound], (above - below)[sound] / 2
        found = (changes / shifts).square().mean(0).sqrt()
        moments = torch.stack([found, found.square()])
        if self.moments is not None:
            followed = torch.where(self.moments > 0, self.moments.lerp(moments, weight), moments)
            moments = torch.where((above[sound] != 0).any(0), followed, self.moments)
        if not linked:
            return ProbedCurvature(moments)
        if self.shifts is not None and self.changes is not None:
            kept = min(int(2 * Curvature.least_pairs(len(point)) + 1 / weight), _MOST_ROWS)
            shifts = torch.cat([shifts, self.shifts])[:kept]
            changes = torch.cat([changes, self.changes])[:kept]
        return ProbedCurvature(moments, shifts, changes)

    def root(self, rate: float) -> Tensor | None:
        """R with M⁻¹ = R Rᵀ, if the entries are linked and there are probes enough."""
        if self.moments is None or self.shifts is None or self.changes is None:
            return None
        if len(self.shifts) < Curvature.least_pairs(self.shifts.size(1)):
            return None
        root = metric_root(torch.linalg.qr(self.shifts).R, self.changes)
        wanted = safe_mean(self.moments, rate)
        return None if root is None else rescaled_root(root, self.moments, wanted)


class PointsChart(Chart):
    """Parameters as their own coordinates, with their probed curvature for a Fisher matrix.

    Each is a block, unless they are linked.
    """

    def __init__(
        self, point: Tensor, gradient: Tensor, curvature: ProbedCurvature, rate: float
    ) -> None:
        self._root, flat = curvature.root(rate), point.detach().double()
        diagonal = curvature.diagonal(flat, gradient, rate)
        self.coordinates = point[:, None] if self._root is None else point
        self._diagonal = diagonal.where(diagonal > 0, 1.0).view(self.coordinates.shape)
        self._size = ((1 + flat.abs()) / rate).view(self.coordinates.shape)

    def diagonal(self) -> Tensor:
        return self._diagonal

    def times(self, tangent: Tensor) -> Tensor:
        if self._root is None:
            return super().times(tangent)
        return torch.linalg.solve(self._root.mT, torch.linalg.solve(self._root, tangent))

    def solve(self, gradient: Tensor) -> Tensor:
        if self._root is None:
            return super().solve(gradient)
        shift = self._root @ (gradient @ self._root)
        return shift / (shift / self._size).abs().max().clamp(min=1)
