"""The order in which a sparse Cholesky factorisation eliminates its coordinates, and its fill.

Coordinates that do not interact are eliminated together, as a *level*, so that no loop runs over
them. A plate is one level, nested plates are a few, and a series is log n, as in cyclic reduction.
What is left when levels no longer pay is the dense *corner*. Its last coordinates, the *border*,
may interact with every other.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .graph import independent_set, ranking, unique_pairs
from .trace import UnsuitableError

__all__ = ["Elimination", "Level"]

_DENSE_DEGREE = 10  # times √n: the degree from which AMD, too, sets a row aside as dense
# A level costs as much in Python as a corner of _SMALL_CORNER does in arithmetic. One that takes
# less than _LEAST_YIELD of what is left shows that the rest has filled in.
_SMALL_CORNER, _LEAST_YIELD = 24, 0.06
_MOST_UPDATES, _MOST_STORED = 40_000_000, 40_000_000  # about a gigabyte each


class Level(NamedTuple):
    """Its coordinates, their entries, and the update ``target -= first * second / pivot``."""

    nodes: slice
    entries: slice
    first: Tensor
    second: Tensor
    targets: Tensor


class Elimination:
    """Where a symmetric matrix and its factor are stored, in one flat vector.

    That holds the levels' pivots, their entries, the corner's lower triangle in a square, and the
    levels' rows of the border.

    Arguments:
        edges: ``(2, m)``: the distinct pairs that interact, apart from those with a hub.
        hubs: Whether each coordinate may interact with all others.
        groups: A label for each coordinate, the same within a site.

    Attributes:
        order: The coordinates, as they are eliminated. All else counts by position in this.
        sparse: How many are in the levels.
        corner: How many are not.
        border: How many of those are in the border.
        rows: The row of each entry, in increasing order.
        columns: Its column, which is in a later level or in the corner.
        stored: The length of the flat vector.
        updates: How many products the levels subtract.
    """

    def __init__(self, edges: Tensor, hubs: Tensor, groups: Tensor) -> None:
        self.size = size = len(hubs)
        degrees = edges.flatten().bincount(minlength=size)
        dense = hubs | (degrees > min(_DENSE_DEGREE * math.sqrt(size), size / 2))
        nodes, entries, left = _levels(edges[:, ~dense[edges].any(0)], ~dense, groups)
        by_degree = (degrees + size * (dense.long() + hubs.long())).argsort(stable=True)
        self.order = torch.cat([*nodes, by_degree[(left | dense)[by_degree]]])
        self.position = self.order.argsort()
        self.sparse, self.border = sum(map(len, nodes)), int(dense.sum())
        self.corner = size - self.sparse
        pairs = self.position[torch.cat([edges[:, :0], *entries], 1)]
        self._keys = (pairs[0] * size + pairs[1]).sort().values
        self.rows, self.columns = self._keys // size, self._keys % size
        self.parts = [self.sparse, len(self._keys), self.corner**2, self.sparse * self.border]
        self.stored = sum(self.parts)
        if self.stored > _MOST_STORED:
            raise UnsuitableError("the factor of its Hessian would not fit in memory")
        self.levels: list[Level] = []
        node = entry = 0
        for members, links in zip(nodes, entries, strict=True):
            own = slice(node, node := node + len(members))
            span = slice(entry, entry := entry + links.size(1))
            first, second = _within_rows(self.rows[span], diagonal=True)
            columns = self.columns[span]
            targets = self.slots(columns[first], columns[second])
            self.levels.append(Level(own, span, first, second, targets))
        self.updates = sum(len(x.targets) for x in self.levels) + len(self._keys) * self.border

    def slots(self, one: Tensor, other: Tensor) -> Tensor:
        """Where the entries at these pairs of positions are stored."""
        row, column = one.minimum(other), one.maximum(other)
        sparse, entries, corner, _ = self.parts
        slots = sparse + entries + (column - sparse) * self.corner + row - sparse
        early = (row < sparse).nonzero()[:, 0]
        row, column = row[early], column[early]
        in_border = column - (self.size - self.border)
        found = sparse + torch.searchsorted(self._keys, row * self.size + column)
        found = found.where(
            in_border < 0, sparse + entries + corner + row * self.border + in_border
        )
        return slots.index_put_((early,), found.where(row != column, row))


def _levels(
    edges: Tensor, left: Tensor, groups: Tensor
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Multiple minimum degree: each level's nodes and (node, neighbour) pairs, and what is left."""
    nodes, entries, updates = [], [], 0
    while (count := int(left.sum())) > _SMALL_CORNER:
        degrees = edges.flatten().bincount(minlength=len(left))
        modest = left & (degrees <= 2 * degrees[left].median() + 2)
        chosen = independent_set(edges, modest, ranking(degrees, groups, left))
        updates += int((degrees[chosen] * (degrees[chosen] + 1)).sum()) // 2
        if chosen.sum() < _LEAST_YIELD * count or updates > _MOST_UPDATES:
            break
        ends = chosen[edges]
        links = torch.cat([edges[:, ends[0]], edges[:, ends[1]].flip(0)], 1)
        links = links[:, links[0].argsort()]
        fill = links[1][torch.stack(_within_rows(links[0], diagonal=False))]
        one, other = torch.cat([edges[:, ~ends.any(0)], fill], 1)
        edges, left = unique_pairs(one, other, len(left))[0], left & ~chosen
        nodes.append(chosen.nonzero()[:, 0])
        entries.append(links)
    return nodes, entries, left


def _within_rows(rows: Tensor, diagonal: bool) -> tuple[Tensor, Tensor]:
    """All pairs of places, in order, at which the sorted ``rows`` are equal."""
    places = torch.arange(len(rows), device=rows.device)
    starts = places + (not diagonal)
    counts = torch.searchsorted(rows, rows, right=True) - starts
    first = places.repeat_interleave(counts)
    offsets = (starts - counts.cumsum(0) + counts)[first]
    return first, torch.arange(len(first), device=rows.device) + offsets
