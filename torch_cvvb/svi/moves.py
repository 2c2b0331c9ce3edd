"""Moves one group of parameters along its natural gradient."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..natgrad.pullback import Atlas, Pullback, flatten
from ..program.guide.prototype import Prototype
from .families import chart_of
from .grouping import Group, Grouping

__all__ = ["Move", "atlas_of"]

_MISS = 1e-4  # nats for each parameter, by which a step may fail to reach its aim
_STRAIGHT = 0.03  # nats for each parameter, within which a map is taken for linear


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
    """A group's natural direction at one step, which can be tried at several lengths."""

    def __init__(
        self, group: Group, atlas: Atlas, leaves: list[Tensor], direct: Tensor | None
    ) -> None:
        self.group, self.atlas, self.leaves = group, atlas, leaves
        self.start = flatten([leaf.detach() for leaf in leaves]).clone()
        self._origin = atlas.coordinates.detach().to(torch.float64, copy=True)
        damping = 0.0 if group.fixed else min((len(self.start) / len(self._origin)) ** 2, 1.0)
        self.pullback = Pullback(atlas, leaves, group.onto, damping)
        self.weight = atlas.weight()

        gradient = None
        if direct is None or any(leaf.grad is not None for leaf in leaves):
            parts = [torch.zeros_like(x) if x.grad is None else x.grad for x in leaves]
            gradient = flatten(parts).double()
        if direct is not None:
            direct = torch.nn.functional.pad(direct, (0, len(self._origin) - len(direct)))
        self.tangent = -self.pullback.natural(gradient, direct)
        if direct is not None:
            pulled = self.pullback.pull(direct)
            gradient = pulled if gradient is None else gradient + pulled
        assert gradient is not None
        self.gradient = gradient / self.weight
        self._touched = max(int(self.pullback.touched.sum()), 1)
        self.correlations = sum(chart.correlations for chart in atlas.charts)
        self.rate, self._part, self.step = 0.0, 1.0, torch.zeros_like(gradient)
        self._change = torch.zeros_like(self._origin)

    def aim(self, rate: float, part: float = 1.0) -> None:
        """Works out a part of the step of this length. The parameters must be at the start."""
        if (rate, part) != (self.rate, self._part):
            self.rate, self._part = rate, part
            self._change = part * self.atlas.retract(rate * self.tangent)
            self.step = self.pullback.step_for(self._change)

    def length(self) -> float:
        """About the KL divergence of that step, for each parameter that it moves."""
        return self.rate * abs(float(self.gradient @ self.step)) / 2 / self._touched

    def breadth(self) -> float:
        """The share of those parameters that are not correlations."""
        return max(self._touched - self.correlations, 1) / self._touched

    def may_miss(self) -> bool:
        """Whether the step is long enough, or a chart delicate enough, for a curve to matter."""
        return self.group.fixed and (self.correlations > 0 or not self.length() < _STRAIGHT)

    def way(self) -> Tensor:
        """The step, and about the metric times it. See `Momentum`."""
        return torch.stack([self.step, -self.rate * self.gradient])

    def take(self) -> None:
        """Puts the parameters at the end of the step."""
        assign(self.leaves, self.start + self.step)

    def take_with(self, push: Tensor) -> None:
        """Goes on by a push in the parameters, as far as the charts let one step go.

        Unchecked, a push that suits the straight part of a softplus can run far down its tail.
        """
        self.undo()
        tangent = self.rate * self.tangent + self.pullback.push(push)
        change = self._part * self.atlas.retract(tangent)
        assign(self.leaves, self.start + self.step + self.pullback.step_for(change - self._change))

    def undo(self) -> None:
        """Puts them back."""
        assign(self.leaves, self.start)

    def correct(self, reached: Atlas) -> bool:
        """Takes a Gauss-Newton step if a curved map has missed the aim, and says whether it did."""
        miss = self._miss(reached)
        if not self.atlas.length(miss) > _MISS * self._touched:
            return False
        self.step = self.step + Pullback(reached, self.leaves, self.group.onto).step_for(miss)
        self.take()
        return True

    def is_lost(self, reached: Atlas) -> bool:
        """Whether a chart has ended further from its aim than it began, as down a softplus."""
        metric = self.atlas.diagonal() / (2 * self.weight)
        began, ended = (
            self.atlas.parts(metric * x**2) for x in (self._change, self._miss(reached))
        )
        return not all(
            b.max() <= a.max() + 1 for a, b in zip(began, ended, strict=True) if a.numel()
        )

    def _miss(self, reached: Atlas) -> Tensor:
        return self._origin + self._change - reached.coordinates.detach()


def assign(leaves: Sequence[Tensor], values: Tensor) -> None:
    """Writes flat values into parameters, in a way that leaves graphs made from them usable."""
    for leaf, part in zip(leaves, values.split([x.numel() for x in leaves]), strict=True):
        leaf.data.copy_(part.view(leaf.shape))
