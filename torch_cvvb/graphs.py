"""Walks autograd's graph."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

__all__ = ["leaves_of", "reaches"]


def leaves_of(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The leaves of the graph behind some tensors, in an order that the graph decides."""
    nodes: list[Any] = [torch.autograd.graph.get_gradient_edge(tensor).node for tensor in tensors]
    seen = dict.fromkeys(nodes)
    while nodes:
        for node, _ in nodes.pop().next_functions:
            if node is not None and node not in seen:
                seen[node] = None
                nodes.append(node)
    return [node.variable for node in seen if hasattr(node, "variable")]


def reaches(values: Tensor, target: object) -> bool:
    """Whether a backward pass from `values` would arrive at this node of the graph."""
    pending, seen = [values.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is target:
            return True
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(child for child, _ in node.next_functions)
    return False
