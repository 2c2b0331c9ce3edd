"""Finds the weights of networks in autograd's graph, by what they do."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

__all__ = ["leaves_behind", "weights_behind"]

# By the start of their names.
_PRODUCTS = ("Mm", "Addmm", "Bmm", "Baddbmm", "Mv", "Addmv")
_NETWORKS = ("Convolution", "MkldnnRnn", "CudnnRnn")
_VIEWS = ("TBack", "Transpose", "View", "UnsafeView", "Expand", "Reshape", "Permute", "Unsqueeze")
_LINEAR = (*_PRODUCTS, *_VIEWS, "Add", "Sub", "Mul", "Squeeze", "Select", "Slice", "Cat", "Clone")


def leaves_behind(tensors: Iterable[Tensor]) -> set[Tensor]:
    """The leaves that some tensors were computed from."""
    return _leaves(_upstream(_roots(tensors)))


def weights_behind(tensors: Iterable[Tensor], deep: bool) -> set[Tensor]:
    """The leaves of the layers that the tensors came through, and of all that fed those.

    A *layer* multiplies by a matrix that is itself a parameter, perhaps masked.

    Arguments:
        tensors: The outputs.
        deep: If true, a layer counts if it takes a nonlinear function of another layer. If false,
            it also counts if it takes data, as a linear encoder does.
    """
    found = []
    for node in _upstream(_roots(tensors)):
        if node.name().startswith(_NETWORKS):
            found.append(node)
        elif _is_layer(node):
            factors = [source for source, _ in node.next_functions[-2:]]
            inputs = _upstream(x for x in factors if x is not None and not _is_matrix(x))
            nonlinear = _upstream(x for x in inputs if not x.name().startswith(_LINEAR))
            if any(map(_is_layer, nonlinear)) or (not deep and None in factors):
                found.append(node)
    return _leaves(_upstream(found))


def _is_layer(node: Any) -> bool:
    factors = (source for source, _ in node.next_functions[-2:])
    return node.name().startswith(_PRODUCTS) and any(map(_is_matrix, factors))


def _is_matrix(node: Any) -> bool:
    while node is not None and node.name().startswith((*_VIEWS, "Mul")):
        sources = [source for source, _ in node.next_functions if source is not None]
        node = sources[0] if len(sources) == 1 else None
    return hasattr(node, "variable") and node.variable.dim() > 1


def _roots(tensors: Iterable[Tensor]) -> list[Any]:
    return [torch.autograd.graph.get_gradient_edge(x).node for x in tensors if x.requires_grad]


def _upstream(nodes: Iterable[Any]) -> set[Any]:
    waiting = list(nodes)
    seen = set(waiting)
    while waiting:
        inputs = {node for node, _ in waiting.pop().next_functions if node is not None} - seen
        seen |= inputs
        waiting += inputs
    return seen


def _leaves(nodes: Iterable[Any]) -> set[Tensor]:
    return {node.variable for node in nodes if hasattr(node, "variable")}
