"""The gradient of a quadratic surrogate, b + H d, fitted by stochastic regression."""

from collections.abc import Callable

import torch
from torch import Tensor

from .memory import State

__all__ = ["AffineField", "dense_sites"]

_DENSE = 512  # up to this many coordinates, every pair is linked
_BORDER = 32  # past it, this many are linked to all the others


def dense_sites(sizes: list[int], couples: list[bool]) -> list[bool]:
    """Chooses the sites that are linked to every coordinate: all, or else the smallest."""
    room = _DENSE if sum(sizes) <= _DENSE else _BORDER
    dense = [False] * len(sizes)
    for i in sorted(range(len(sizes)), key=sizes.__getitem__):
        if couples[i] and sizes[i] <= room:
            dense[i], room = True, room - sizes[i]
    return dense


class AffineField:
    """Predicts the gradient of the cost at each draw from its deviation d.

    H is a diagonal plus an arrowhead: the first ``border`` coordinates are linked to all, and the
    rest only to those. In a hierarchical model that is most of the Hessian, at a cost linear in the
    number of groups. The links of the first coordinates to the rest are not regressed, which would
    take more draws than there are coordinates, but follow from symmetry.

    The regression is normalised least mean squares. The covariance of d is known, so there is no
    matrix to estimate or solve, and old steps are forgotten at a steady rate.

    Arguments:
        state: What earlier steps learned; empty at first. :meth:`learn` updates it.
        centre: The mean of the unconstrained coordinates, of shape ``(problems, n)``.
        deviation: The deviations of the draws, of shape ``(num_draws, problems, n)``.
        border: The number of leading coordinates that are linked to all.

    Attributes:
        slope: H d for each draw.
        level: b at the present centre, shrunk towards zero where it has predicted badly.
    """

    def __init__(self, state: State, centre: Tensor, deviation: Tensor, border: int) -> None:
        self.state, self.deviation, self.border = state, deviation, border
        if "level" not in state:
            zeros = torch.zeros_like(centre)
            state.update(level=zeros, error=zeros, diagonal=zeros, centre=centre)
            state.update(links=centre.new_zeros(*centre.shape, border), draws=centre.new_zeros(()))
        self.links = state["links"]  # (problems, n, border)
        self._shift = centre - state["centre"]
        products = self._times(torch.cat([deviation, self._shift[None]]))
        self.slope, self._drift = products[:-1], products[-1]
        self._level = state["level"] + self._drift
        square = self._level.square()
        self.level = self._level * (square / (square + state["error"])).nan_to_num(0.0)

    def diagonal(self) -> Tensor:
        """The diagonal of H, of shape ``(problems, n)``."""
        diagonal = self.state["diagonal"].clone()
        diagonal[:, : self.border] += self.links.diagonal(dim1=1, dim2=2)
        return diagonal

    def learn(self, target: Tensor, variance: Tensor, whiten: Callable[[Tensor], Tensor]) -> None:
        """Moves b and H towards the gradients met at the draws.

        Arguments:
            target: The gradients, shaped like the deviations.
            variance: The variance of each deviation.
            whiten: Solves the covariance of the deviations against its argument.
        """
        state, border, count = self.state, self.border, len(target)
        seen = state["draws"].item()
        residual = target - self._level - self.slope
        miss = residual.mean(0)
        if count > 1:  # differences between the draws know nothing of an error in b
            regressor, residual, follow = (
                self.deviation - self.deviation.mean(0),
                residual - miss,
                1.0,
            )
        else:  # the regression is on positions, about a centre that lags behind
            regressor, follow = self.deviation + self._shift, 0.3

        if seen or count > 1:
            # Rates for each draw: a running mean at first, and then a floor.
            diagonal_rate = max(0.3 / (8 + count), 0.5 / (2 + count + seen))
            link_rate = max(0.25 / (border + 2 * count), 1 / (border + 2 * count + seen))
            alone = regressor * (diagonal_rate / variance)
            jointly = whiten(regressor)[..., :border] * link_rate
            leverage = (regressor[..., :border] * jointly).sum(-1, keepdim=True)
            residual = residual / (leverage + 1).addcmul(regressor, alone)  # cannot overshoot
            state["diagonal"] = state["diagonal"] + (residual * alone).sum(0)
            state["links"] = self.links.baddbmm(residual.permute(1, 2, 0), jointly.transpose(0, 1))

        rate = max(0.5 if count > 1 else 0.15, count / (count + seen))
        state["level"] = state["level"].add(self._drift, alpha=follow).add(miss, alpha=rate)
        state["centre"] = state["centre"].add(self._shift, alpha=follow)
        state["error"] = state["error"].lerp(miss.square(), 0.3)
        state["draws"] = state["draws"] + count

    def _times(self, vectors: Tensor) -> Tensor:
        """H times each of ``(count, problems, n)`` vectors."""
        border, rows = self.border, vectors.transpose(0, 1)
        products = rows[..., :border] @ self.links.mT
        if border < vectors.shape[-1]:
            products[..., :border] += rows[..., border:] @ self.links[:, border:]
        return products.transpose(0, 1).addcmul(self.state["diagonal"], vectors)
