"""Independent sets of a graph, which give both a colouring and an order of elimination."""

import torch
from torch import Tensor

__all__ = ["colouring", "independent_set", "ranking", "unique_pairs"]

_GOLDEN = 0.6180339887498949  # its multiples, modulo one, break ties evenly and without a seed


def unique_pairs(first: Tensor, second: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The distinct unordered pairs ``(2, m)``, smaller first, and where each given one is."""
    keys = first.minimum(second) * size + first.maximum(second)
    if size * size <= 8 * len(keys):  # marking a table is quicker than sorting
        present = torch.zeros(size * size, dtype=torch.bool, device=keys.device)
        present[keys] = True
        keys, places = present.nonzero()[:, 0], (present.cumsum(0) - 1)[keys]
    else:
        keys, places = keys.unique(return_inverse=True)
    return torch.stack([keys // size, keys % size]), places


def ranking(degrees: Tensor, groups: Tensor, alive: Tensor) -> Tensor:
    """Each node's place, by the mean degree of its group's live nodes and then by its own.

    So the levels of one factor stay together, and the factor with the most levels comes first.
    """
    typical = groups.bincount(degrees.double()) / groups.bincount(alive.double()).clamp(min=1)
    numbers = torch.arange(len(degrees), dtype=torch.float64, device=degrees.device)
    within = degrees + (numbers * _GOLDEN).frac()
    return (typical.argsort().argsort()[groups] * (len(degrees) + 1) + within).argsort().argsort()


def independent_set(edges: Tensor, candidates: Tensor, rank: Tensor) -> Tensor:
    """The candidates that a greedy pass in order of rank would take, found in parallel rounds.

    Example:
        >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> independent_set(path, torch.ones(4, dtype=torch.bool), torch.arange(4)).tolist()
        [True, False, True, False]
    """
    chosen, undecided = torch.zeros_like(candidates), candidates.clone()
    early, late = torch.where(rank[edges[0]] < rank[edges[1]], edges, edges.flip(0))
    while undecided.any():
        open_edges = (undecided[early] & undecided[late]).nonzero()[:, 0]
        early, late = early[open_edges], late[open_edges]
        winners = undecided.index_fill(0, late, False)
        chosen |= winners
        undecided &= ~winners
        undecided[late[winners[early]]] = False
    return chosen


def colouring(edges: Tensor, nodes: Tensor, groups: Tensor, most: int) -> Tensor:
    """Up to that many colours, unequal across each edge. Other nodes, and any left over, get -1."""
    colours, left = torch.full_like(groups, -1), nodes.clone()
    rank = ranking(edges.flatten().bincount(minlength=len(nodes)), groups, nodes)
    for colour in range(most):
        if not left.any():
            break
        chosen = independent_set(edges, left, rank)
        colours[chosen] = colour
        left &= ~chosen
    return colours
