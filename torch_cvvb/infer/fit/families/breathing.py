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
from .bent import BentFrame
from .frame import Frame

__all__ = ["breathing"]

_MOST_DENSE = 64  # each coordinate takes one pass to measure
_SIGNS = 16  # rows of noise behind each slope. Only the details between prior and data are noisy.


def breathing(frame: Frame) -> Frame | None:
    """Such a frame, if this one's Gaussian has a band and a dense block."""
    layout = frame.parts[0].layout
    return _Breathing(frame) if layout.chained and 0 < layout.dense <= _MOST_DENSE else None


class _Breathing(BentFrame):
    def __init__(self, plain: Frame) -> None:
        layout, gaussian = plain.parts[0]
        axes = torch.eye(layout.dense).to(gaussian.loc)
        self._slopes = torch.stack([_slope(plain, axis) for axis in axes])
        super().__init__(plain, BlockGaussian(0 * axes[0], axes, [], []))

    def bend(self, head: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        stretch = (head @ self._slopes).exp()
        return torch.cat([head, rest * stretch], 1), head @ self._slopes.sum(1)

    def unbend(self, points: Tensor) -> tuple[Tensor, Tensor]:
        head, rest = points.tensor_split([len(self._slopes)], 1)
        return head, rest * (-head @ self._slopes).exp()


def _slope(plain: Frame, axis: Tensor) -> Tensor:
    """Half the rate at which each whitened curvature falls, along an axis of e."""
    signs = torch.randn(_SIGNS, plain.size - len(axis), device=axis.device).sign().to(axis)
    rest = torch.cat([signs, -signs])
    head = axis.expand(len(rest), -1)
    points = torch.cat([torch.cat([head, rest], 1), torch.cat([-head, rest], 1)])
    above, below = plain.evaluate(points)[1][:, len(axis) :].chunk(2)
    return ((above - below) * rest).mean(0) / 4
