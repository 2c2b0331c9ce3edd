"""A faster route for ``effects[group]``, the line on which hierarchical models spend most."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..mapping import is_mapped

__all__ = ["FastIndexing"]


class FastIndexing(TorchFunctionMode):
    """While active, indexes a mapped vector by ``gather``: the same result, with a backward pass
    two to four times faster than that of advanced indexing."""

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if func is Tensor.__getitem__:
            source, index = args
            if (
                type(index) is Tensor
                and index.dtype == torch.long
                and source.dim() == index.dim() == 1
                and is_mapped(source)
                and not is_mapped(index)
                and index.device == source.device
                and len(index) > 1000
                and index.min() >= 0
            ):
                return source.gather(0, index)
        return func(*args, **(kwargs or {}))
