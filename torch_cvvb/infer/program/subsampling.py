"""Evaluates a subsampled model on all its data, by sweeping over the batches."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from .mapping import Mapper
from .sites import Plate, Tensors

__all__ = ["Locate", "Sweep"]

# Given the indices of each plate, returns results that have the draws on dimension 0.
Evaluate = Callable[[Tensors], Tensors]
# Given all the batches of a result, the dimension (from the right) along which the plate runs.
Locate = Callable[[str, Tensor, Plate], int | None]


class Sweep:
    """Runs every batch of every subsampled plate, and joins the results to full size."""

    def __init__(self, plates: Mapping[str, Plate], device: torch.device) -> None:
        self.plates = list(plates.values())
        # The last batch wraps around, and what it repeats is cut off the results.
        self.batches = {
            p.name: torch.arange(-(-p.size // p.batch) * p.batch, device=device).view(-1, p.batch)
            % p.size
            for p in self.plates
        }
        self.mappers = {plate.name: Mapper() for plate in self.plates}

    def __len__(self) -> int:
        return math.prod(len(batches) for batches in self.batches.values())

    def __iter__(self) -> Iterator[Tensors]:
        """Indices that together cover every plate."""
        for choice in itertools.product(*self.batches.values()):
            yield dict(zip(self.batches, choice, strict=True))

    def __call__(self, evaluate: Evaluate, locate: Locate) -> Tensors:
        def sweep(depth: int, chosen: Tensors) -> Tensors:
            if depth == len(self.plates):
                return evaluate(chosen)
            plate = self.plates[depth]
            batches = self.batches[plate.name]
            results = self.mappers[plate.name](
                lambda batch: sweep(depth + 1, chosen | batch), {plate.name: batches}, len(batches)
            )
            return {name: _join(x, locate(name, x, plate), plate) for name, x in results.items()}

        return sweep(0, {})


def _join(results: Tensor, dim: int | None, plate: Plate) -> Tensor:
    if dim is None:
        return results.mean(0) if results.is_floating_point() else results[0]
    return results.movedim(0, dim - 1).flatten(dim - 1, dim).narrow(dim, 0, plate.size)
