"""Moves one group of parameters, and sees to it that q really gets where the step aimed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..natgrad.pullback import Atlas, Pullback, flatten
from ..program.guide.prototype import Prototype
from .families import chart_of
from .grouping import Group, Grouping

__all__ = ["Move", "assign", "atlas_of"]

# KL divergences, in nats for each coordinate.
_MISS = 1e-4  # by which a step may fail to reach its aim, on average
_STRAIGHT = 0.03  # within which a map is taken for linear
_LOST = 1.0  # by which a block may end further from its aim than it began
_CORRECTIONS = 3  # Gauss-Newton steps, which converge quadratically


def atlas_of(group: Group, grouping: Grouping, prototype: Prototype, regressed: Atlas) -> Atlas:
    """The charts of a group's sites in one run, after those of the regression if it has that."""
    charts = list(regressed.charts) if group.regresses else []
    weights = list(regressed.weights) if group.regresses else []
    for factor in prototype.factors:
        if factor.name in group.sites and factor.name not in grouping.regressed:
            charts.append(chart_of(factor.base, factor.name in grouping.relative))
            scale = factor.weight
            weights.append(scale[..., None] if isinstance(scale, Tensor) else scale)
    return Atlas(charts, weights)


class Move:
    """One step of a group: aimed in the charts' coordinates, and taken in the parameters.

    Attributes:
        start: The flat parameters before it.
        origin: The charts' coordinates there.
        weight: What a nat is worth in the loss.
        touched: Which entries have a part in this step's distributions.
        gradient: Of the loss, in nats.
        tangent: The natural direction, in the charts' coordinates.
        step: The change in the parameters.
        natural: That change without momentum, and as it was first aimed.
    """

    def __init__(self, group: Group, atlas: Atlas, leaves: list[Tensor]) -> None:
        self.group, self.atlas, self.leaves = group, atlas, leaves
        self.start = flatten([leaf.detach() for leaf in leaves]).clone()
        self.origin = atlas.coordinates.detach().to(torch.float64, copy=True)
        damping = 0.0 if group.fixed else min((len(self.start) / len(self.origin)) ** 2, 1.0)
        self.pullback = Pullback(atlas, leaves, group.onto, damping)
        self.weight, self.touched = atlas.weight(), self.pullback.touched
        self.rate, self._corrections = 0.0, 0
        self.tangent = self._change = torch.zeros_like(self.origin)
        self.gradient = self.step = self.natural = self.origin.new_zeros(len(self.start))

    def point_downhill(self, gradient: Tensor | None, direct: Tensor | None) -> None:
        """Finds the natural direction, from gradients in parameters and in first coordinates."""
        if direct is not None:
            direct = self._padded(direct)
        self.tangent = -self.pullback.natural(gradient, direct)
        if direct is not None:
            pulled = self.pullback.pull(direct)
            gradient = pulled if gradient is None else gradient + pulled
        assert gradient is not None
        self.gradient = gradient / self.weight
        if not self.group.sites:
            self.touched = gradient != 0

    def aim(self, rate: float) -> None:
        """Works out the natural step of this length. The parameters must be at the start."""
        if rate != self.rate:
            self.aim_at(self.atlas.retract(rate * self.tangent))
            self.rate, self.natural = rate, self.step

    def aim_at(self, change: Tensor) -> None:
        """Works out the step for a change in the first coordinates."""
        self._change, self._corrections = self._padded(change), 0
        self.step = self.pullback.step_for(self._change)

    def add_momentum(self, push: Tensor) -> None:
        """Adds a change in the parameters to the tangent, so that the charts limit both."""
        self.aim_at(self.atlas.retract(self.rate * self.tangent + self.pullback.push(push)))

    def shorten(self, share: float | Tensor) -> None:
        """Goes back to the start, and aims at a share of the change."""
        self.undo()
        self.aim_at(share * self._change)

    def length(self) -> float:
        """About the KL divergence of the natural step, for each parameter that it moves."""
        square = abs(float(self.gradient @ self.natural))
        return self.rate * square / 2 / max(int(self.touched.sum()), 1)

    def has_correlations(self) -> bool:
        """Whether an error of second order in the step can be large in KL."""
        return any(chart.correlations for chart in self.atlas.charts)

    def may_miss(self) -> bool:
        """Whether a curve in the map from parameters to distributions can matter to any block."""
        if not (self.group.fixed and self.group.sites):
            return False
        return self.has_correlations() or not self._lengths(self._change).max() < _STRAIGHT

    def displacement(self) -> Tensor:
        """The natural step, and about the metric times it. See `Momentum`."""
        return torch.stack([self.natural, -self.rate * self.gradient])

    def take(self) -> None:
        """Puts the parameters at the end of the step."""
        assign(self.leaves, self.start + self.step)

    def undo(self) -> None:
        """Puts them back."""
        assign(self.leaves, self.start)

    def arrived(self, reached: Atlas) -> bool:
        """Judges the step by the distributions that it reached, and takes a better one if it must.

        A block that has ended further from its aim than it began, in KL, has its step halved.
        Smaller misses get Gauss-Newton steps.
        """
        miss = self.origin + self._change - reached.coordinates.detach()
        missed = self._lengths(miss)
        lost = ~(missed <= self._lengths(self._change) + _LOST)
        if lost.any():
            self.shorten(torch.where(lost, 0.5, 1.0))
        elif missed.mean() > _MISS and self._corrections < _CORRECTIONS:
            self._corrections += 1
            self.step = self.step + Pullback(reached, self.leaves, self.group.onto).step_for(miss)
        else:
            return True
        self.take()
        return False

    def _lengths(self, change: Tensor) -> Tensor:
        return self.atlas.block_lengths(change)

    def _padded(self, vector: Tensor) -> Tensor:
        return torch.nn.functional.pad(vector, (0, len(self.origin) - len(vector)))


def assign(leaves: Sequence[Tensor], values: Tensor) -> None:
    """Writes flat values into parameters, in a way that leaves graphs made from them usable."""
    for leaf, part in zip(leaves, values.split([x.numel() for x in leaves]), strict=True):
        leaf.data.copy_(part.view(leaf.shape))
