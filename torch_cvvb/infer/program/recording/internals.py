"""What recording needs of torch that has no public name."""

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

__all__ = [
    "DispatchMode",
    "Traits",
    "below_autograd",
    "entry_point",
    "inside_transform",
    "memory_of",
    "traits",
    "version",
]

below_autograd = torch._C._AutoDispatchBelowADInplaceOrView


class DispatchMode(TorchDispatchMode):
    """A dispatch mode whose first use does not spend a second on importing the compiler."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class Traits(NamedTuple):
    """What an operator's schema and tags say."""

    name: str
    arguments: tuple[str, ...]
    writes: tuple[int, ...]
    random: bool
    reshapes_in_place: bool
    sized_by_data: bool


@cache
def traits(op: Any) -> Traits:
    """The traits of one overload."""
    arguments = op._schema.arguments
    name = op._schema.name.removeprefix("aten::")
    writes = [i for i, a in enumerate(arguments) if a.alias_info and a.alias_info.is_write]
    if name == "native_batch_norm":  # its schema hides the update of the running statistics
        writes = [3, 4]
    return Traits(
        name,
        tuple(a.name for a in arguments),
        tuple(writes),
        torch.Tag.nondeterministic_seeded in op.tags,
        torch.Tag.inplace_view in op.tags,
        torch.Tag.dynamic_output_shape in op.tags,
    )


def entry_point(op: Any) -> Any:
    """The compiled function behind an overload."""
    return op._op


def memory_of(tensor: Tensor) -> int:
    """Identifies a tensor's storage for as long as that lives."""
    return torch._C._storage_id(tensor)


def version(tensor: Tensor) -> int:
    """How often a tensor has been changed in place."""
    return tensor._version


def inside_transform() -> bool:
    """Whether the caller is being mapped, traced or recorded itself."""
    return (
        torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._is_tracing()
    )
