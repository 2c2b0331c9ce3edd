"""A quadratic surrogate over the discrete units of an entry, shared by all the entries."""

import torch
from torch import Tensor

from .memory import State

__all__ = ["Interactions", "others_mean"]

_RATE = 0.2  # the share of the best step on one batch that is taken
_RIDGE = 0.05


def others_mean(draws: Tensor) -> Tensor:
    """For each draw, the mean of the others."""
    return (draws.sum(0) - draws) / (len(draws) - 1)


class Interactions:
    """The surrogate ½ sᵀ H s, where s are the centred indicators of an entry's units.

    In an autoencoder most of the noise in one unit's gradient comes from pairs of other units, and
    the decoder makes a pair interact in much the same way for every image. So one H serves all the
    entries, and minibatches need not line up.

    Arguments:
        state: What earlier steps learned; empty at first. The ``learn`` methods update it.
        score: s, of shape ``(draws, entries, units, k)``.

    Attributes:
        value: The terms of the surrogate that join different units, for each draw and entry. Their
            mean is zero, and so is the gradient of their mean.
    """

    MAX_SIZE = 512  # of H

    def __init__(self, state: State, score: Tensor) -> None:
        self.state, self.shape = state, score.shape
        self.score = score.flatten(2)
        units = torch.arange(score.shape[2], device=score.device).repeat_interleave(score.shape[3])
        self._across = units[:, None] != units
        self.hessian = state.get("hessian", score.new_zeros(self._across.shape))
        self.value = self._value(self.hessian)

    def curvature(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Two corrections that turn the others' mean gradient into the best slope for a draw.

        The first moves the gradient from where the other draws were to the mean. The second turns
        the tangent there into the chord between a unit's own states.
        """
        self._gradient = self.score @ self.hessian
        own = self.hessian.masked_fill(self._across, 0)
        chord = self.hessian.diagonal() / 2 - mean.flatten(2) @ own
        return -others_mean(self._gradient).view(self.shape), chord.view(mean.shape)

    def learn_gradients(self, gradients: Tensor) -> None:
        """Regresses the differences between the draws' gradients on those between the draws."""
        residual = gradients.flatten(2) - self._gradient
        residual = (residual - residual.mean(0)).flatten(0, 1)
        score = (self.score - self.score.mean(0)).flatten(0, 1)
        energy = score.square().sum(0)
        moments = score.mT @ residual
        step = (moments + moments.mT) / (energy[:, None] + energy + 1)
        self._advance(step, (step * moments).sum(), score @ step)

    def learn_values(self, residual: Tensor) -> None:
        """Regresses costs, centred over the draws and less :attr:`value`, on products of units."""
        score = self.score.flatten(0, 1)
        squares = score.square()
        step = (score.mT * residual.flatten()) @ score / (squares.mT @ squares + 1) * self._across
        change = self._value(step)
        change = change - others_mean(change)
        self._advance(step, (change * residual).sum(), change)

    def _value(self, hessian: Tensor) -> Tensor:
        return torch.linalg.vecdot(self.score @ (hessian * self._across), self.score) / 2

    def _advance(self, step: Tensor, gain: Tensor, change: Tensor) -> None:
        # The ridge keeps a step short when the draws hardly differ, and so say little about H.
        curvature = change.square().sum() + _RIDGE * step.square().sum()
        length = (_RATE * gain / curvature).nan_to_num(0, 0, 0)
        self.state["hessian"] = self.hessian.addcmul(step, length)
