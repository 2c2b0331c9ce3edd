"""Better routes through vmap for two kinds of indexing."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .mapping import is_mapped

__all__ = ["MappedIndexing"]


class MappedIndexing(TorchFunctionMode):
    """While active, gives the same results by operations that vmap handles well.

    ``effects[group]``, where hierarchical models spend most, becomes a ``gather``, whose backward
    pass is two to four times faster. ``x[mask] = 0``, which vmap refuses and Multinomial's density
    uses, becomes a ``masked_fill_``.
    """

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
        elif func is Tensor.__setitem__:
            source, mask, value = args
            by_mask = isinstance(mask, Tensor) and mask.dtype == torch.bool and is_mapped(mask)
            if by_mask and mask.shape == source.shape and isinstance(value, int | float):
                source.masked_fill_(mask, value)
                return None
        return func(*args, **(kwargs or {}))
