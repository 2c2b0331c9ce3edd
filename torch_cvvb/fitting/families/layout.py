"""Where each continuous site lies in the flat vector of a Gaussian."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ...program.model.sites import Site, Tensors

__all__ = ["Band", "Group", "Layout"]

# Sites that share blocks, and how many blocks they are cut into.
Group = tuple[Sequence[str], int]
# An order of the sites' joined coordinates, how many at its start are dense, and the width of the
# blocks in the chain that the rest make.
Band = tuple[Sequence[int], int, int]


class Layout:
    """The dense sites come first, then the groups' blocks, batched by their width.

    A ``band`` takes the place of groups, and arranges the dense sites coordinate by coordinate.

    Attributes:
        size: The number of coordinates.
        dense: How many of them are in the dense block.
        batches: The number and width of the blocks in each batch.
        chained: Whether there is one batch, whose blocks depend on their neighbours.
    """

    def __init__(
        self,
        sites: Mapping[str, Site],
        dense: Sequence[str],
        groups: Sequence[Group],
        band: Band | None = None,
    ) -> None:
        self.names = [*dense, *(name for names, _ in groups for name in names)]
        self.starts = [sites[name].start for name in self.names]
        self.sizes = [start.numel() for start in self.starts]
        self.size, self.dense = sum(self.sizes), sum(self.sizes[: len(dense)])
        self.batches: list[tuple[int, int]] = []
        self._order: Tensor | None = None
        self._inverse: Tensor | None = None
        self.chained = band is not None
        if band is not None:
            self.dense = band[1]
            self.batches = [((self.size - self.dense) // band[2], band[2])]
            self._arrange(torch.tensor(band[0], device=self.starts[0].device))
        elif groups:
            self._group(groups)

    def _group(self, groups: Sequence[Group]) -> None:
        identity = torch.arange(self.size, device=self.starts[0].device)
        places = dict(zip(self.names, identity.split(self.sizes), strict=True))
        by_width = defaultdict(list)
        for names, count in groups:
            blocks = torch.cat([places[name].view(count, -1) for name in names], 1)
            by_width[blocks.size(1)].append(blocks)
        batches = [torch.cat(blocks) for blocks in by_width.values()]
        self.batches = [(len(batch), batch.size(1)) for batch in batches]
        self._arrange(torch.cat([identity[: self.dense], *(batch.flatten() for batch in batches)]))

    def _arrange(self, order: Tensor) -> None:
        if (order.diff() < 0).any():
            self._order, self._inverse = order, order.argsort()

    def pack(self, parts: Sequence[Tensor]) -> Tensor:
        """Joins a tensor ``(S, ...)`` for each site into ``(S, size)``, in float64."""
        flat = torch.cat([part.reshape(len(part), -1).double() for part in parts], 1)
        return flat if self._order is None else flat.index_select(1, self._order)

    def unpack(self, flat: Tensor) -> Tensors:
        """Cuts ``(..., size)`` into the sites' shapes and dtypes."""
        if self._inverse is not None:
            flat = flat.index_select(-1, self._inverse)
        parts = zip(self.names, self.starts, flat.split(self.sizes, -1), strict=True)
        return {
            name: part.to(start.dtype).reshape(flat.shape[:-1] + start.shape)
            for name, start, part in parts
        }
