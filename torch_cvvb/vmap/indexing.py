"""Better routes through vmap for two kinds of indexing."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..private import is_mapped, unmapped

__all__ = ["MappedIndexing"]

_LONG = 1000  # entries in an index, for which another route repays looking for negative ones


class MappedIndexing(TorchFunctionMode):
    """While active, gives the same results by operations that vmap handles well.

    ``effects[group]``, where hierarchical models spend most, becomes a ``gather``, whose backward
    pass is two to four times faster. ``features[batch]`` becomes an ``embedding``, which copies
    whole rows.
    """

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if func is Tensor.__getitem__:
            source, index = args
            if _is_long_index(index, source):
                if source.dim() == 1 and is_mapped(source) and not is_mapped(index):
                    if index.min() >= 0:
                        return source.gather(0, index)
                elif _is_table(source) and unmapped(index).min() >= 0:
                    return functional.embedding(index, source)
        return func(*args, **(kwargs or {}))


def _is_long_index(index: Any, source: Tensor) -> bool:
    plain = type(index) is Tensor and index.dtype == torch.long and index.device == source.device
    return plain and index.dim() == 1 and unmapped(index).numel() > _LONG


def _is_table(source: Tensor) -> bool:
    """Whether it is a dense matrix of data."""
    plain = source.layout == torch.strided and not is_mapped(source) and not source.requires_grad
    return plain and source.dim() == 2
