"""Finds which coordinates of a density interact, by moving some and watching the gradient.

Two coordinates interact if the Hessian has an entry for them. The best Gaussian's precision is the
mean Hessian, so a family with that pattern loses nothing against a dense one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["Graph", "Probe"]

_ROUNDING = 64  # epsilons of a gradient's size, within which it has not changed
_HALVINGS = 4  # random splits in two. Each reveals a given interaction with probability 1/2.
_SINGLES = 8  # coordinates that are moved alone, to tell a dense model at little cost
_CLASSES = 64  # in the round that counts each coordinate's neighbours
# A coordinate is a hub if more classes change its gradient. 64 neighbours fall into about 41.
_CROWDED = 42
_ROOM, _FEWEST_CLASSES = 4, 32  # classes for each neighbour, so that few pairs pass by chance
_MOST_CANDIDATES = 500_000_000  # pairs times classes, in bytes


class Graph(NamedTuple):
    """The coordinates that interact with many others, and the ``(2, m)`` pairs among the rest."""

    hubs: Tensor
    edges: Tensor


class Probe:
    """Detects interactions by evaluating a gradient, which takes ``(S, d)`` to the same shape.

    Arguments:
        gradient: The function.
        here: A point ``(d,)`` with nothing special about it.
        there: Another, whose values the moved coordinates take.
        precision: The epsilon of the dtype that the function computes in.

    Example:
        >>> def chain(x):
        ...     return (x.roll(1, 1) - x).sin() + (x.roll(-1, 1) - x).sin()
        >>> Probe(chain, *torch.rand(2, 200).double(), 1e-16).graph(0).edges.shape
        torch.Size([2, 400])
    """

    def __init__(
        self, gradient: Callable[[Tensor], Tensor], here: Tensor, there: Tensor, precision: float
    ) -> None:
        self.gradient, self.here, self.there, self.precision = gradient, here, there, precision
        self.size, self.device = len(here), here.device

    def separates(self, blocks: Tensor) -> bool:
        """Whether coordinates with different labels interact only through those labelled -1."""
        coins = torch.rand(_HALVINGS, self.size, device=self.device) < 0.5
        moved = coins[:, blocks] & (blocks >= 0)
        return not (self._felt(moved) & ~moved & (blocks >= 0)).any()

    def graph(self, most_hubs: int) -> Graph | None:
        """All interactions, unless there are more hubs than that or too many pairs to sort out.

        This is group testing. Each round puts the coordinates into classes, and moves one class at
        a time. A pair stays a candidate as long as each one's gradient changes when the other's
        class moves. The first rounds' classes are the digits of a random numbering, so that
        candidates are never listed in full.
        """
        everyone = torch.arange(self.size, device=self.device)
        numbering = torch.randperm(self.size, device=self.device)
        reached = self._felt(everyone == numbering[:_SINGLES, None]).sum(1)
        if reached.median() > most_hubs + _CLASSES:
            return None
        counts = self._round(everyone, numbering % _CLASSES, _CLASSES).sum(1)
        crowded = counts > min(_CROWDED, self.size // 2)
        hubs, rest = everyone[crowded], everyone[~crowded]
        if len(hubs) > most_hubs or len(rest) < 2:
            return None
        # Every hub has added a class to the counts.
        typical = float(counts[rest].double().mean()) - len(hubs)
        edges = self._pairs(rest, max(_FEWEST_CLASSES, math.ceil(_ROOM * typical)))
        return None if edges is None else Graph(hubs, edges)

    def _pairs(self, members: Tensor, classes: int) -> Tensor | None:
        count = len(members)
        members = members[torch.randperm(count, device=self.device)]
        numbers = torch.arange(count, device=self.device)
        rows, columns, unit, rounds = numbers, torch.zeros_like(numbers), 1, []
        while unit < count:
            if len(rows) * classes > _MOST_CANDIDATES:
                return None
            labels = numbers // unit % classes
            rounds.append((labels, self._round(members, labels, classes)))
            kept, digits = rounds[-1][1][rows].nonzero(as_tuple=True)
            rows, columns, unit = rows[kept], columns[kept] + unit * digits, unit * classes
            rows, columns = rows[columns < count], columns[columns < count]
        mutual = rows != columns
        for labels, felt in rounds:
            mutual &= felt[columns, labels[rows]]
        rows, columns = rows[mutual], columns[mutual]
        while len(rows):
            labels = torch.randperm(count, device=self.device) % classes
            felt = self._round(members, labels, classes)
            mutual = felt[rows, labels[columns]] & felt[columns, labels[rows]]
            if mutual.all():
                break
            rows, columns = rows[mutual], columns[mutual]
        return members[torch.stack([rows, columns])]

    def _round(self, members: Tensor, labels: Tensor, classes: int) -> Tensor:
        """``(members, classes)``: whether each one's gradient changes when each class moves."""
        moved = torch.zeros(classes, self.size, dtype=torch.bool, device=self.device)
        moved[labels, members] = True
        return self._felt(moved).mT[members]

    def _felt(self, moved: Tensor) -> Tensor:
        """Which entries of the gradient change. One that is not finite counts as changed."""
        points = torch.stack([self.here, self.there])
        gradients = self.gradient(torch.cat([points, self.there.where(moved, self.here)]))
        size = gradients.abs().nan_to_num(0, 0).amax(0)
        return ~((gradients[2:] - gradients[0]).abs() <= _ROUNDING * self.precision * size)
