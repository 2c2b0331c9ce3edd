"""What recording needs to know about an ATen operator."""

from typing import Any, NamedTuple

import torch

from ..private import written_arguments

__all__ = ["Traits", "traits"]


class Traits(NamedTuple):
    """What an operator's schema and tags say."""

    name: str  # with its namespace, unless that is aten
    writes: tuple[tuple[int, str], ...]  # each argument's position and name
    random: bool
    reshapes_in_place: bool
    sized_by_data: bool


_known: dict[int, tuple[Traits, Any]] = {}  # by identity, since an overload is slow to hash


def traits(op: Any) -> Traits:
    """The traits of one overload."""
    if id(op) not in _known:
        _known[id(op)] = _read(op), op
    return _known[id(op)][0]


def _read(op: Any) -> Traits:
    name = op.name().removeprefix("aten::").partition(".")[0]
    writes = written_arguments(op)
    if name == "native_batch_norm":  # its schema hides the update of the running statistics
        writes = [(3, "running_mean"), (4, "running_var")]
    return Traits(
        name,
        tuple(writes),
        torch.Tag.nondeterministic_seeded in op.tags,
        torch.Tag.inplace_view in op.tags,
        torch.Tag.dynamic_output_shape in op.tags,
    )
