"""The function of the effects that is maximised at each value of the scales.

It takes the effects in centred form, y = gain · x. Then the same y suits all nearby scales, however
the model is written.

Where effects multiply each other, their mode is far from their mass, or does not exist. The density
is then averaged over fixed *offsets* from y, which are draws from the Gaussian so far. The gradient
and the Hessian of that average are the stochastic linear regression of log p on a Gaussian's
statistics (Salimans and Knowles, arXiv:1206.6679). Without offsets, it is Laplace's method.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .hessian import Derivatives

__all__ = ["Objective", "Point"]


class Point(NamedTuple):
    """A batch of y ``(B, n)``, with the objective and its gradient.

    ``gradients`` is ``(B, offsets, n)``: that of the density to x, at each offset.
    """

    effects: Tensor
    values: Tensor
    gradient: Tensor
    gradients: Tensor

    def where(self, kept: Tensor, other: "Point") -> "Point":
        """These where ``kept`` is true, and the other's elsewhere."""
        pairs = zip(self, other, strict=True)
        return Point(*(a.where(kept.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs))


class Objective(NamedTuple):
    """At a batch of scales ``(B, d)``. ``units`` is ``(B, n)``: one over the gains."""

    derivatives: Derivatives
    scales: Tensor
    units: Tensor
    offsets: Tensor

    @classmethod
    def at(cls, derivatives: Derivatives, scales: Tensor, offsets: Tensor) -> "Objective":
        """``offsets`` is one row of zeros, or rows in opposite pairs."""
        return cls(derivatives, scales, 1 / derivatives.gains(scales), offsets)

    def pick(self, rows: Tensor) -> "Objective":
        """At some of the scales."""
        return self._replace(scales=self.scales[rows], units=self.units[rows])

    def __call__(self, effects: Tensor) -> Point:
        values, gradients = self.derivatives.gradient(*self._arguments(effects))
        gradients = gradients.view(len(effects), len(self.offsets), -1)
        values = values.view(len(effects), -1).mean(1)
        return Point(effects, values, gradients.mean(1).mul_(self.units), gradients)

    def precision(self, point: Point, widths: Tensor) -> Tensor:
        """Minus the Hessian. ``widths`` are rough conditional sds."""
        stored = self.derivatives.precision(
            *self._arguments(point.effects),
            self._repeated(point.values),
            point.gradients.flatten(0, 1),
            self._repeated(widths),
            self._repeated(self.units),
        )
        return stored if len(self.offsets) == 1 else stored.unflatten(0, (len(widths), -1)).mean(1)

    def peak(self, point: Point) -> Tensor:
        """The height of the quadratic that the regression fits, as a log density of y."""
        fall = (point.gradients * self.offsets).mean(1).mul_(self.units).sum(1) / 2
        return point.values - fall + self.units.log().sum(1)

    def _arguments(self, effects: Tensor) -> tuple[Tensor, Tensor]:
        moved = (effects[:, None] + self.offsets).mul_(self.units[:, None])
        return self._repeated(self.scales), moved.flatten(0, 1)

    def _repeated(self, x: Tensor) -> Tensor:
        return torch.repeat_interleave(x, len(self.offsets), 0) if len(self.offsets) > 1 else x
