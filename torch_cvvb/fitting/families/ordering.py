"""Orders interacting coordinates so that they make a chain of narrow blocks."""

import torch
from torch import Tensor

from .dependence import Graph
from .layout import Band

__all__ = ["narrowest_band"]


def narrowest_band(graph: Graph, size: int, widest: int) -> Band | None:
    """The hubs, then the rest in blocks that interact only with the next, if they can be so narrow.

    It tries the program's own order and Cuthill and McKee's. Coordinates at the end that do not
    fill a block join the hubs.

    Example:
        >>> edges = torch.tensor([[1, 3, 3, 2], [3, 1, 2, 3]])
        >>> narrowest_band(Graph(torch.tensor([0]), edges), 4, 8)
        ([0, 2, 3, 1], 1, 1)
    """
    hubs, edges = graph.hubs.cpu(), graph.edges.cpu()
    rest = torch.arange(size)[~torch.isin(torch.arange(size), hubs)]
    orders = [rest, _breadth_first(rest, edges, size)]
    ends = [torch.empty(size).long().index_put((x,), torch.arange(len(x)))[edges] for x in orders]
    for width in range(1, min(widest, len(rest)) + 1):
        for order, (one, other) in zip(orders, ends, strict=True):
            if (one // width - other // width <= 1).all():
                chain, odd = order.tensor_split([len(order) // width * width])
                return torch.cat([hubs, odd, chain]).tolist(), size - len(chain), width
    return None


def _breadth_first(members: Tensor, edges: Tensor, size: int) -> Tensor:
    """Each connected part from one of its far ends, taking neighbours of low degree first."""
    degrees = edges[0].bincount(minlength=size)
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for one, other in edges[:, (degrees[edges[1]] * size + edges[1]).argsort()].mT.tolist():
        neighbours[one].append(other)

    def visit(start: int) -> list[int]:
        queue, seen = [start], {start}
        for node in queue:
            fresh = [other for other in neighbours[node] if other not in seen]
            seen.update(fresh)
            queue += fresh
        return queue

    order: dict[int, None] = {}
    for member in members.tolist():
        if member not in order:
            order |= dict.fromkeys(visit(visit(member)[-1]))
    return torch.tensor(list(order))
