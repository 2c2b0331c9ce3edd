r"""A frame in which a series narrows and widens with the dense sites, as it does under its scale.

A long centred series all but fixes its scale, so a Gaussian is many times too narrow there, and a
chain in its frame can only creep. Each entry of q's noise is a detail at one time scale. If a dense
coordinate is a log scale, and moves by :math:`\Delta`, then the share :math:`\rho_i` of a detail's
precision that it decides is multiplied by :math:`e^{-2 p \Delta}`, and so is that term's pull:

.. math:: \lambda_i = 1 + \rho_i g, \qquad m_i = -c_i g / (2 p \lambda_i), \qquad
    g = e^{-2 p \Delta} - 1,

where :math:`c_i` is the mean's measured slope. So the details that the data decide stay as they
are, until the scale is so small that the prior takes them over too. With any other dense
coordinate, the mean and the log spread are taken to be linear. Where the data decide only a few
details, those are turned to their own axes, in which the formulas are exact for a Gaussian series.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...natgrad.gaussian import BlockGaussian
from .bent import BentFrame
from .whitening import Whitening

__all__ = ["breathing"]

_MOST_DENSE = 64  # each coordinate takes one pass to measure
# Rows of noise behind each slope. Only the details between prior and data are noisy.
_FEWEST_SIGNS, _MOST_SIGNS = 16, 64
_RATES = (0.8, 2.2)  # the size of 2p is 2 for a scale, and 1 for a variance or a precision
_FEW_DETAILS = 16  # if the data decide more than these, the scale cannot be near zero
_STRAY = 0.2  # the part of a scale's shares that noise may put outside [0, 1]
_LEAST_SHARE = 1e-3  # so that no detail is left wide in the very neck


def breathing(whitening: Whitening) -> Whitening | None:
    """Such a whitening, if this one's Gaussian has a band and a dense block."""
    layout = whitening.parts[0].layout
    return _Breathing(whitening) if layout.chained and 0 < layout.dense <= _MOST_DENSE else None


class _Response(NamedTuple):
    """How the details' precision follows each dense coordinate, in ``(dense, details)``.

    A log scale has ``rates``, which are -2p, and ``shares``. Any other coordinate has ``slopes``.
    """

    rates: Tensor
    shares: Tensor
    slopes: Tensor


class _Breathing(BentFrame):
    def __init__(self, plain: Whitening) -> None:
        layout, gaussian = plain.parts[0]
        moves = torch.eye(layout.dense, layout.size).to(gaussian.loc)
        heads, rests = gaussian.standardise(moves).tensor_split([layout.dense], 1)
        self._to_moves = torch.linalg.inv(heads)
        self._reflections: tuple[Tensor, Tensor] | None = None
        response = self._measure(plain, heads)
        decided, main = response.shares.sum(1).max(0)
        if decided > max(rests.size(1) - _FEW_DETAILS, rests.size(1) / 2):
            self._reflections = _others_axes(plain, heads[main], response.rates[main, 0])
            response = self._measure(plain, heads)
        self._response, self._linear = response, self._turned(rests, False) * (response.rates != 0)
        # q's own slopes are averages, whose small errors would be many sds in the neck.
        per_move = heads.norm(dim=1, keepdim=True)
        along = torch.cat([heads, rests], 1) / per_move
        pulls = plain.evaluate(torch.cat([along, -along]))[1][:, layout.dense :].chunk(2)
        gains = 2 * (response.rates / per_move).sinh()
        self._pulls = (self._turned(pulls[0] - pulls[1], False) / gains).nan_to_num(0, 0, 0)
        axes = moves[:, : layout.dense]
        super().__init__(plain, BlockGaussian(0 * axes[0], axes, [], []))

    def bend(self, head: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_spread = self._given(head)
        details = self._turned(mean.addcmul(rest, log_spread.exp()), True)
        return torch.cat([head, details], 1), log_spread.sum(1)

    def unbend(self, points: Tensor) -> tuple[Tensor, Tensor]:
        head, rest = points.tensor_split([len(self._to_moves)], 1)
        mean, log_spread = self._given(head)
        return head, (self._turned(rest, False) - mean) * (-log_spread).exp()

    def _given(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """The details' means and log spreads, beyond the linear part that the plain frame has."""
        (rates, shares, slopes), move = self._response, head @ self._to_moves
        gain = (rates.mT * move).expm1()
        precision = 1 + gain @ shares
        mean = (gain @ self._pulls / precision).addmm(move, self._linear)
        return mean, move @ slopes - precision.log() / 2

    def _turned(self, rows: Tensor, to_plain: bool) -> Tensor:
        if self._reflections is None:
            return rows
        return torch.ormqr(*self._reflections, rows, left=False, transpose=to_plain)

    def _measure(self, plain: Whitening, heads: Tensor) -> _Response:
        """From the curvatures one sd above and below along each of the ``heads``."""

        def diagonals(head: Tensor) -> Tensor:
            signs = _signs(plain, head)
            changes = _changes(plain, head, self._turned(signs, True))
            return torch.stack([(self._turned(x, False) * signs).mean(0) for x in changes])

        per_move = heads.norm(dim=1, keepdim=True)
        up, down = torch.stack([diagonals(head) for head in heads], 1)
        slopes = (down - up) / 4 * per_move
        rates = (-up.sum(1, keepdim=True) / down.sum(1, keepdim=True)).log() * per_move
        shares = -2 * slopes / rates
        stray = (shares - shares.clamp(0, 1)).abs().sum(1) / shares.abs().sum(1)
        is_scale = (rates.abs() > _RATES[0]) & (rates.abs() < _RATES[1]) & (stray[:, None] < _STRAY)
        shares = shares.clamp(_LEAST_SHARE, 1).where(is_scale, 0)
        shares = shares / shares.sum(0).clamp(min=1)
        return _Response(rates.where(is_scale, 0), shares, slopes * ~is_scale)


def _others_axes(plain: Whitening, head: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Reflections that put first the axes of the curvature that a scale does not decide.

    They come from its products with random signs, by Nyström's approximation.
    """
    signs = _signs(plain, head)
    products = signs - _changes(plain, head, signs)[0] / (rate / head.norm()).expm1()
    values, vectors = torch.linalg.eigh(signs @ products.mT)
    root = products.mT @ vectors * values.clamp(min=_LEAST_SHARE * signs.size(1)).rsqrt()
    return torch.geqrf(torch.linalg.svd(root, full_matrices=False).U)


def _signs(plain: Whitening, head: Tensor) -> Tensor:
    count = min(max(plain.target.affordable(4) // 6, _FEWEST_SIGNS), _MOST_SIGNS)
    return torch.randn(count, plain.size - len(head), device=head.device).sign().to(head)


def _changes(plain: Whitening, head: Tensor, rows: Tensor) -> Tensor:
    """How the curvature times the rows changes, one sd along ``head`` and one against it."""
    rest, head = torch.cat([rows, -rows]), head / head.norm()
    points = [torch.cat([side * head.expand(len(rest), -1), rest], 1) for side in (1, -1, 0)]
    gradients = plain.evaluate(torch.cat(points))[1][:, len(head) :].unflatten(0, (3, 2, -1))
    products = (gradients[:, 1] - gradients[:, 0]) / 2
    return products[:2] - products[2]
