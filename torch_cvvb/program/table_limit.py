"""The largest table that enumeration may build, and a guard for those that a program builds."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Self

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..private import unmapped

__all__ = ["LARGEST_TABLE", "TableGuard", "TableSizeError"]

# Half a GB in float32, and several times that with the intermediate results of a gradient.
LARGEST_TABLE = 2**27
# A program adds one site after another to a table. This limit on the sites' joint values stops it
# while the steps towards the table are still small.
_MOST_VALUES = 2**24
_MOST_NAMED = 20


class TableSizeError(ValueError):
    """A table over enumerated sites would be too large."""

    @classmethod
    def over(cls, sites: Collection[str], size: int, limit: float, some: bool = False) -> Self:
        """The error for a table over these sites, or over ``some`` of them."""
        names = ", ".join(f"'{name}'" for name in list(sites)[:_MOST_NAMED])
        names = f"several of {names}" if some else names
        more = f" and {len(sites) - _MOST_NAMED} more" if len(sites) > _MOST_NAMED else ""
        return cls(
            f"Enumerating {names}{more} together would take a table of {size:,} numbers, and the "
            f"limit is {limit:,.0f}. Mark fewer sites for enumeration, let each term depend on "
            "fewer of them, or subsample their plates."
        )


class TableGuard(TorchFunctionMode):
    """Refuses an operation that would broadcast enumerated values to too large a table.

    Arguments:
        variables: The name and the number of values of the site on each enumerated dimension.
            It may change while the guard is active.
    """

    def __init__(self, variables: Mapping[int, tuple[str, int]]) -> None:
        super().__init__()
        self.variables = variables

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        operands = (
            args[1:2] if name in ("__getitem__", "__setitem__") else (*args, *kwargs.values())
        )
        if len(tensors := list(_tensors(operands))) > 1:
            matrix = 2 if "matmul" in name else 0
            shapes = [x.shape[:-matrix] + (1,) * matrix if matrix else x.shape for x in tensors]
            particles = max(unmapped(x).numel() // max(x.numel(), 1) for x in tensors)
            self.check(shapes, particles)
        return func(*args, **kwargs)

    def check(self, shapes: Sequence[Sequence[int]], particles: int = 1) -> None:
        """Raises if these shapes broadcast to a new one that is too large."""
        joint: dict[int, int] = {}
        for shape in shapes:
            for dim, size in enumerate(shape, -len(shape)):
                if size != 1 and joint.setdefault(dim, size) != size:
                    return  # they do not broadcast
        size = math.prod(joint.values())
        if size * particles <= _MOST_VALUES or size == max(map(math.prod, shapes)):
            return
        # Event dimensions may have shifted the sites to the left, so the error names them all.
        counts = [n for dim, n in joint.items() if dim <= max(self.variables)]
        names = [name for name, _ in self.variables.values()]
        for found, limit in ((math.prod(counts), _MOST_VALUES), (size * particles, LARGEST_TABLE)):
            if counts and found > limit:
                raise TableSizeError.over(names, found, limit, some=len(counts) < len(names))


def _tensors(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)
