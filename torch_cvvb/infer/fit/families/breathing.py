r"""A frame in which a series narrows and widens with the dense sites, as it does under its scale.

A long centred series all but fixes its scale, so a Gaussian is many times too narrow there, and a
chain in its frame can only creep. With e the dense block's noise, the series' noise is taken to be

.. math:: \varepsilon_i = u_i \exp(\gamma_i \cdot e).

Each :math:`\varepsilon_i` is a detail at one time scale. Those that the prior decides follow the
scale, and those that the data decide stay as they are, so u hardly depends on e.
"""

import torch
from torch import Tensor

from ....optim.gaussian import BlockGaussian
from ...program.sites import Tensors
from .frame import Frame

__all__ = ["breathing"]

_MOST_DENSE = 64  # each coordinate takes one pass to measure
_SIGNS = 16  # rows of noise behind each γ. Only the few details between prior and data are noisy.
_RATES = (1.0, 1.0, 1.0, 0.5, 0.3)  # of the dense block's steps: to widen, then to average
_DRAWS = 32  # in each of those, at least


def breathing(frame: Frame) -> Frame:
    """The frame to run chains in: this one, unless its Gaussian has a band and a dense block."""
    layout = frame.parts[0].layout if frame.parts else None
    if not (layout and layout.chained and 0 < layout.dense <= _MOST_DENSE):
        return frame
    if frame.names != list(frame.target.sites):
        return frame  # its density needs the values of discrete sites too
    return _BreathingFrame(frame)


class _BreathingFrame(Frame):
    """Its points are u, after the noise of a Gaussian that is fitted to e at fixed u."""

    def __init__(self, plain: Frame) -> None:
        vars(self).update(vars(plain))
        layout, gaussian = plain.parts[0]
        self._plain, self._dense = plain, layout.dense
        axes = torch.eye(layout.dense).to(gaussian.loc)
        self._slopes = torch.stack([self._slope(axis) for axis in axes])  # γ, (dense, rest)
        self._head = BlockGaussian(0 * axes[0], axes, [], [])
        for rate in _RATES:
            self._fit_head(rate)

    def draws(self, points: Tensor) -> Tensors:
        return self._plain.draws(self._bend(points)[0])

    def points(self, draws: Tensors) -> Tensor:
        head, rest = self._halves(self._plain.points(draws))
        own = self._head.standardise(head - self._head.loc)
        return torch.cat([own, rest * (-head @ self._slopes).exp()], 1)

    def evaluate(self, points: Tensor, discrete: Tensors | None = None) -> tuple[Tensor, Tensor]:
        noise, stretch, log_volume = self._bend(points)
        values, gradient = self._plain.evaluate(noise, discrete)
        head, rest = self._halves(gradient)
        head = head + (rest * self._halves(noise)[1]).add_(1) @ self._slopes.mT
        gradient = torch.cat([self._head.whiten(head), rest * stretch], 1)
        return values + log_volume, gradient.nan_to_num_(0, 0, 0)

    def _bend(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The plain frame's points, how much each u was stretched, and the log Jacobian."""
        head, rest = self._halves(points)
        head = self._head.transform(head)
        log_stretch = head @ self._slopes
        stretch = log_stretch.exp()
        return torch.cat([head, rest * stretch], 1), stretch, log_stretch.sum(1)

    def _halves(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return points[:, : self._dense], points[:, self._dense :]

    def _slope(self, axis: Tensor) -> Tensor:
        """Half the rate at which each whitened curvature falls, along an axis of e."""
        signs = torch.randn(_SIGNS, self.size - self._dense, device=axis.device).sign().to(axis)
        rest = torch.cat([signs, -signs])
        head = axis.expand(len(rest), -1)
        points = torch.cat([torch.cat([head, rest], 1), torch.cat([-head, rest], 1)])
        above, below = self._halves(self._plain.evaluate(points)[1])[1].chunk(2)
        return ((above - below) * rest).mean(0) / 4

    def _fit_head(self, rate: float) -> None:
        noise = self._head.design(max(_DRAWS, 4 * self._dense))
        rest = torch.randn(len(noise) // 2, self.size - self._dense, device=noise.device).to(noise)
        values, gradient = self.evaluate(torch.cat([noise, rest.repeat(2, 1)], 1))
        if values.isfinite().all():
            unit = BlockGaussian.diagonal(0 * noise[0], 1 + 0 * noise[0], self._dense, [])
            step = unit.step(unit.regress(noise, self._halves(gradient)[0]), rate, widening=3.0)
            centre = self._head.transform(step.loc[None] / step.loc.norm().clamp(min=1))[0]
            self._head = BlockGaussian(centre, self._head.scale @ step.scale, [], [])
