"""A whitening that bends with a few of its coordinates, so that the chains meet no funnel."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...natgrad.gaussian import BlockGaussian
from ...program.model.sites import Tensors
from .whitening import Whitening

__all__ = ["BentFrame"]

_RATES = (1.0, 1.0, 1.0, 0.5, 0.3)  # of the head's steps: to widen, and then to average
_DRAWS = 32  # in each of those, at least
_WIDENING = 3.0  # in one step: further out the bend is only a guess


class BentFrame(Whitening, ABC):
    """Maps a *head* and the rest, which given the head is about standard normal, to a plain frame.

    The head is then free to move, and far wider than q has it. So it gets a Gaussian of its own,
    whose noise the points begin with. Any bend leaves the chains' target exact.
    """

    def __init__(self, plain: Whitening, head: BlockGaussian) -> None:
        vars(self).update(vars(plain))
        self._plain, self._head, self._width = plain, head, len(head.loc)
        for rate in _RATES:
            self._fit_head(rate)

    @abstractmethod
    def bend(self, head: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """The plain whitening's points, and the log Jacobian up to a constant."""

    @abstractmethod
    def unbend(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The head and the rest, for points of the plain whitening."""

    def draws(self, points: Tensor) -> Tensors:
        return self._plain.draws(self._to_plain(points)[0])

    def points(self, draws: Tensors) -> Tensor:
        head, rest = self.unbend(self._plain.points(draws))
        return torch.cat([self._head.standardise(head - self._head.loc), rest], 1)

    def evaluate(self, points: Tensor, discrete: Tensors | None = None) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            plain, log_volume = self._to_plain(points)
        values, pull = self._plain.evaluate(plain.detach(), discrete)
        (gradient,) = torch.autograd.grad(
            [plain, log_volume], points, [pull, torch.ones_like(values)]
        )
        values = values + log_volume.detach().nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return values, gradient.nan_to_num(0, 0, 0)

    def _to_plain(self, points: Tensor) -> tuple[Tensor, Tensor]:
        head, rest = points.tensor_split([self._width], 1)
        return self.bend(self._head.transform(head), rest)

    def _fit_head(self, rate: float) -> None:
        """One regression step, which moves the mean by at most one sd."""
        head, width = self._head, self._width
        noise = head.design(max(_DRAWS, 4 * width))
        rest = torch.randn(len(noise) // 2, self.size - width, device=noise.device).to(noise)
        values, gradient = self.evaluate(torch.cat([noise, rest.repeat(2, 1)], 1))
        if values.isfinite().all():
            unit = BlockGaussian.diagonal(0 * head.loc, 1 + 0 * head.loc, width, [])
            step = unit.step(unit.regress(noise, gradient[:, :width]), rate, widening=_WIDENING)
            centre = head.transform(step.loc[None] / step.loc.norm().clamp(min=1))[0]
            self._head = BlockGaussian(centre, head.scale @ step.scale, [], [])
