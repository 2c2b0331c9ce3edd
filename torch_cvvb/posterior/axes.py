"""Finds the axis along which a plate runs in a deterministic site that does not declare it."""

import torch
from torch import Tensor

from ..program.model.runner import Runner
from ..program.model.sites import Plate, Tensors
from ..vmap.random_state import seeded

__all__ = ["plate_axes"]


def plate_axes(model: Runner, draw: Tensors, params: Tensors) -> dict[tuple[str, str], int]:
    """For such a site and each plate around it, the axis, counted from the right.

    By default ``pyro.deterministic`` calls all its dimensions event dimensions. If several have a
    plate's size, the model is run with the plate's first index changed, and the plate's axis is the
    one along which only the first slice changes. If that shows nothing, Pyro's order decides:
    plates on the left, event dimensions on the right.
    """
    structure, batches = model.structure, next(iter(model.sweep))
    names = [n for n in structure.order if n not in structure.latent and structure.term_plates[n]]
    if not names:
        return {}

    def values_at(changed: Tensors) -> Tensors:
        with seeded(0):
            return model.run(draw, batches | changed, score=False, params=params).values

    values, moved, axes = values_at({}), dict[str, Tensors](), dict[tuple[str, str], int]()
    for name in names:
        value, plates = values[name], structure.term_plates[name]
        if structure.event_dims[name] < value.dim():
            continue
        extra = max(0, value.dim() + min(plate.dim for plate in plates))
        for plate in plates:
            fitting = [d for d in range(-value.dim(), 0) if plate.batch in (-1, value.size(d))]
            if len(fitting) > 1 and (plate.name in batches or plate.batch == plate.size > 1):
                if plate.name not in moved:
                    moved[plate.name] = values_at({plate.name: _first_replaced(plate, model)})
                other = moved[plate.name][name]
                fitting = [d for d in fitting if _first_slice_only(value, other, d)] or fitting
            if plate.dim - extra in fitting:
                axes[name, plate.name] = plate.dim - extra
            elif len(fitting) == 1 and (extra or fitting[0] == plate.dim):
                axes[name, plate.name] = fitting[0]
    return axes


def _first_replaced(plate: Plate, model: Runner) -> Tensor:
    indices = torch.arange(plate.batch, device=model.device)
    indices[0] = plate.size - 1
    return indices


def _first_slice_only(value: Tensor, other: Tensor, dim: int) -> bool:
    if value.shape != other.shape:
        return False
    changed = ~value.isclose(other, equal_nan=True).movedim(dim, 0)
    return bool(changed[0].any() and not changed[1:].any())
