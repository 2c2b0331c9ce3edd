"""Tensors whose dimensions are named after the enumerated sites and plates that they run over."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .table_limit import LARGEST_TABLE, TableSizeError

__all__ = ["Axes", "Table", "plates_of"]

Message = Mapping[str, Any]


class Table(NamedTuple):
    """A tensor with a name for each dimension, in the order that :class:`Axes` gives them."""

    values: Tensor
    dims: tuple[str, ...]

    def along(self, dims: Sequence[str]) -> Tensor:
        """The values, shaped to broadcast against a table with these dimensions."""
        spanned = dims[dims.index(self.dims[0]) :] if self.dims else ()
        if len(spanned) == len(self.dims):
            return self.values
        return self.values[tuple(slice(None) if dim in self.dims else None for dim in spanned)]

    def summed(self, dims: Collection[str]) -> "Table":
        """The sum over those of ``dims`` that it has."""
        positions = [i for i, dim in enumerate(self.dims) if dim in dims]
        if not positions:
            return self
        return Table(self.values.sum(positions), tuple(d for d in self.dims if d not in dims))


class Axes:
    """The names of the dimensions in one run. ``pyro.markov`` reuses positions, but not names.

    Arguments:
        sites: The run's sample sites, the guide's first, as they were traced under enumeration.

    Attributes:
        variables: The sites that were enumerated in parallel, by name and in order.
    """

    def __init__(self, sites: Iterable[Message]) -> None:
        self.variables: dict[str, Message] = {}
        self._names: dict[int, str] = {}
        for site in sites:
            dim = site["infer"].get("_enumerate_dim")
            if dim is not None and site["name"] not in self.variables:
                self.variables[site["name"]] = site
                self._names[site["infer"]["_dim_to_id"][dim]] = site["name"]
        # Plates go last: they are long, so torch's innermost loops run over them efficiently.
        self._rank = {name: -1 - i for i, name in enumerate(self.variables)}

    def ordered(self, dims: Iterable[str]) -> tuple[str, ...]:
        """Each of ``dims`` once: the variables from the latest to the earliest, then the plates."""
        return tuple(sorted(set(dims), key=lambda dim: (self._rank.get(dim, 0), dim)))

    def aligned(self, *tables: Table) -> tuple[list[Tensor], tuple[str, ...]]:
        """The tables' values, shaped to broadcast together, and the dimensions of the result."""
        dims = self.ordered(dim for table in tables for dim in table.dims)
        if math.prod(table.values.numel() for table in tables) > LARGEST_TABLE:
            sizes = {d: n for t in tables for d, n in zip(t.dims, t.values.shape, strict=True)}
            if (size := math.prod(sizes.values())) > LARGEST_TABLE:
                names = [name for name in self.variables if name in sizes]
                raise TableSizeError.over(names, size, LARGEST_TABLE)
        return [table.along(dims) for table in tables], dims

    def variables_in(self, site: Message, tensor: Tensor) -> dict[int, str]:
        """By dimension, the variables that a tensor shaped like the site's density varies with."""
        return {
            dim: self._names[number]
            for dim, number in site["infer"].get("_dim_to_id", {}).items()
            if -dim <= tensor.dim() and tensor.shape[dim] != 1 and number in self._names
        }

    def table(self, site: Message, tensor: Tensor) -> Table:
        """Names the dimensions of a tensor shaped like the site's log density."""
        names = self.variables_in(site, tensor)
        self._check_inside(site["name"], plates_of(site), names.values())
        names.update((dim, name) for name, dim in plates_of(site).items())
        positions = [dim for dim in range(-tensor.dim(), 0) if tensor.shape[dim] != 1]
        if not all(dim in names for dim in positions):
            raise ValueError(
                f"Invalid tensor shape at site '{site['name']}': its log density has shape "
                f"{tuple(tensor.shape)}, but only the dimensions {sorted(names)} belong to its "
                "plates or to enumerated sites. Declare the others with pyro.plate or to_event, "
                "and check max_plate_nesting and the history of pyro.markov."
            )
        found = [names[dim] for dim in positions]
        dims = self.ordered(found)
        values = tensor if len(found) == tensor.dim() else tensor.squeeze()
        return Table(_permuted(values, found, dims), dims)

    def tensor(self, table: Table, site: Message) -> Tensor:
        """Undoes :meth:`table`, with dimensions of size one for what the table lacks."""
        positions = {f.name: f.dim for f in site["cond_indep_stack"] if f.vectorized}
        for dim, number in site["infer"].get("_dim_to_id", {}).items():
            if self._names.get(number) in table.dims:
                positions[self._names[number]] = dim
        shape = [1] * -min(positions.values(), default=0)
        for name, size in zip(table.dims, table.values.shape, strict=True):
            shape[positions[name]] = size
        values = _permuted(table.values, table.dims, sorted(table.dims, key=positions.__getitem__))
        return values if values.dim() == len(shape) else values.reshape(shape)

    def _check_inside(self, name: str, plates: Collection[str], dims: Iterable[str]) -> None:
        """Refuses a term that depends on an enumerated site from outside that site's plate.

        Enumeration gives all the entries of a plate the same value at once, so the sum is right
        only if no term depends on two of them.
        """
        for dim in dims:
            if left := [p for p in plates_of(self.variables.get(dim)) if p not in plates]:
                raise ValueError(
                    f"Site '{name}' is outside plate '{left[0]}', but depends on the site '{dim}' "
                    "that is enumerated inside it. That sum is intractable. Make the plate "
                    f"sequential, or let the guide sample '{dim}'."
                )


def plates_of(site: Message | None) -> dict[str, int]:
    """The position of each vectorised plate around a site. Plates of size one are left out."""
    frames = () if site is None else site["cond_indep_stack"]
    return {frame.name: frame.dim for frame in frames if frame.vectorized and frame.size != 1}


def _permuted(values: Tensor, dims: Sequence[str], wanted: Sequence[str]) -> Tensor:
    order = [dims.index(dim) for dim in wanted]
    return values if order == sorted(order) else values.permute(order)
