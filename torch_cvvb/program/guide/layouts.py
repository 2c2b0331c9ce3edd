"""Where the particles are in the tensors of one run of a program."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ...distributions.structure import tensors_in
from ...estimators.surrogate import recipe_for
from ...private import draws_dim, is_mapped, unmapped
from ...vmap.sampling import MappedBuffers, by_gammas

__all__ = ["MappedLayout", "ParticleLayout", "PlateLayout"]


class ParticleLayout:
    """A run with one particle. The subclasses hold many, and look the same from outside.

    Attributes:
        count: The number of particles in the run.
        index: Which of the step's particles each one is.
    """

    count = 1

    def __init__(self, index: Any = 0) -> None:
        self.index = index

    @property
    def slot(self) -> int:
        """Which of the step's runs this is."""
        return self.index if isinstance(self.index, int) else 0

    def draw(self, q: Any, reparameterised: bool) -> Tensor:
        """Draws from a distribution, independently for each particle."""
        return q.rsample() if reparameterised else q.sample()

    def buffers(self) -> AbstractContextManager:
        """A context in which each particle gets its own copy of a new tensor, to fill in place."""
        return nullcontext()

    def locate(self, tensor: Tensor, event_dim: int) -> tuple[Tensor, int | None]:
        """The ordinary tensor that holds all the particles, and their dimension if it has one."""
        return tensor, None

    def varies(self, tensor: Tensor, event_dim: int) -> bool | None:
        """Whether the tensor may depend on a draw, or None if the layout cannot tell."""
        return None

    def shares(self, q: Any) -> bool:
        """Whether this is one particle's distribution, and the same for all in the run."""
        return not any(is_mapped(tensor) for tensor in tensors_in(q))

    def lift(self, tensor: Tensor, event_dim: int = 0) -> Tensor:
        """An ordinary tensor whose first dimension is the particles, or 1 if they share it."""
        tensor, dim = self.locate(tensor, event_dim)
        return tensor[None] if dim is None else _first(tensor, dim)

    def own_part(self, tensor: Tensor, dim: int | None) -> Tensor:
        """The inverse of :meth:`locate`, which also serves a later run with the same layout."""
        return tensor

    def total(self, scalar: Tensor) -> Tensor:
        """The sum over the particles of what was summed inside the run."""
        return scalar


class PlateLayout(ParticleLayout):
    """Particles along an outermost plate, as with Pyro's ``vectorize_particles``."""

    def __init__(self, count: int, dim: int) -> None:
        self.count, self.dim = count, dim

    @property
    def index(self) -> Tensor:
        """The particles' numbers, along their plate."""
        return torch.arange(self.count).view(-1, *[1] * (-1 - self.dim))

    def locate(self, tensor: Tensor, event_dim: int) -> tuple[Tensor, int | None]:
        dim = self.dim - event_dim
        return tensor, dim if tensor.dim() >= -dim else None

    def varies(self, tensor: Tensor, event_dim: int) -> bool:
        _, dim = self.locate(tensor, event_dim)
        return dim is not None and tensor.shape[dim] > 1 and tensor.stride(dim) != 0

    def shares(self, q: Any) -> bool:
        return False

    def lift(self, tensor: Tensor, event_dim: int = 0) -> Tensor:
        lifted = super().lift(tensor, event_dim)
        return lifted if lifted.stride(0) else lifted[:1]


class MappedLayout(ParticleLayout):
    """Particles hidden by ``torch.vmap``, given the mapped index of the particle."""

    def __init__(self, index: Tensor) -> None:
        self.index, self.count = index, len(unmapped(index))

    def draw(self, q: Any, reparameterised: bool) -> Tensor:
        with torch.set_grad_enabled(reparameterised and torch.is_grad_enabled()):
            if recipe_for(q) and (value := by_gammas(q)) is not None:
                return value
        with self.buffers():
            value = super().draw(q, reparameterised)
        if not reparameterised and not is_mapped(value):
            raise RuntimeError(f"vmap cannot repeat {type(q).__name__}'s sampler for each draw")
        return value

    def buffers(self) -> AbstractContextManager:
        return MappedBuffers(self.index)

    def locate(self, tensor: Tensor, event_dim: int) -> tuple[Tensor, int | None]:
        return (unmapped(tensor), draws_dim(tensor)) if is_mapped(tensor) else (tensor, None)

    def own_part(self, tensor: Tensor, dim: int | None) -> Tensor:
        return tensor if dim is None else _first(tensor, dim)[self.index]

    def varies(self, tensor: Tensor, event_dim: int) -> bool:
        return is_mapped(tensor)

    def total(self, scalar: Tensor) -> Tensor:
        return unmapped(scalar).sum() if is_mapped(scalar) else scalar * self.count


def _first(tensor: Tensor, dim: int) -> Tensor:
    return tensor if dim % tensor.dim() == 0 else tensor.movedim(dim, 0)
