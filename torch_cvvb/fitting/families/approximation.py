"""What the fitting loop and a posterior need from a variational family."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from ...program.model.density import Density
from ...program.model.sites import Tensors
from .whitening import Coordinates, Whitening

__all__ = ["Approximation", "Iterative", "State", "blend"]

State = list[Tensor]


class Approximation(ABC):
    """A distribution q over a target's latent sites.

    Attributes:
        size: The number of latent coordinates, by which tolerances in nats are scaled.
        jumps: Whether it has a :meth:`jump`.
    """

    jumps = False

    def __init__(self, target: Density, size: int) -> None:
        self.target, self.size = target, size

    @property
    def state(self) -> State:
        """q's :meth:`tensors`, followed by the model's parameters."""
        return self.tensors() + [leaf.detach().clone() for leaf in self.target.leaves.values()]

    def load(self, state: Sequence[Tensor]) -> None:
        """Goes to a state."""
        own = len(state) - len(self.target.leaves)
        self.set_tensors(state[:own])
        with torch.no_grad():
            for leaf, value in zip(self.target.leaves.values(), state[own:], strict=True):
                leaf.copy_(value)

    @abstractmethod
    def tensors(self) -> State:
        """q's parameters."""

    @abstractmethod
    def set_tensors(self, tensors: Sequence[Tensor]) -> None:
        """The inverse of :meth:`tensors`."""

    @abstractmethod
    def sample(self, count: int) -> tuple[Tensors, Tensor]:
        """Draws, and ``log q`` at each."""

    @abstractmethod
    def shrink(self, factor: float) -> None:
        """Makes q narrower, around the same centre."""

    @abstractmethod
    def whitening(self) -> Coordinates:
        """Coordinates in which q, or each of its components, is about standard normal."""

    def sample_broadly(self, count: int) -> tuple[Tensors, Tensor, Tensor]:
        """``count`` draws of q, then as many of a distribution r with heavier tails.

        Returns them with ``log q`` and ``log r - log q`` at each.
        """
        draws, log_q = self.sample(2 * count)
        return draws, log_q, torch.zeros_like(log_q)

    def jump(self, draws: Tensors) -> tuple[Tensors, Tensor]:
        """Proposes a move that no gradient could make, from unconstrained draws.

        Also returns the log of the Hastings ratio, reverse proposal over forward proposal.
        """
        raise NotImplementedError

    def unresolved_site(self) -> str | None:
        """A site whose conditional sd is smaller than the rounding error of its values."""
        return None


class Iterative(Approximation):
    """One that natural-gradient steps fit from any start, and that is close to a Gaussian.

    Steps replace the tensors of ``state`` and never write into them, so an old state can be kept.
    An average of valid states is valid.

    Attributes:
        watched: How many leading entries of a displacement belong to global sites. The stopping
            rule weights them up, since the local sites are far more numerous.
        parameter_gain: What the last step could have gained from the model's own parameters.
    """

    def __init__(self, target: Density, size: int) -> None:
        super().__init__(target, size)
        self.watched, self.parameter_gain = 0, 0.0

    @abstractmethod
    def whitening(self) -> Whitening:
        """As for any approximation, and affine."""

    @abstractmethod
    def search(self) -> float:
        """Takes a full Newton step, for use far from the optimum. Returns the ELBO before it."""

    @abstractmethod
    def refine(self, rate: float) -> float:
        """Takes a natural-gradient step of this length. Returns the ELBO before it."""

    @abstractmethod
    def top_rate(self) -> float:
        """The longest step that the draws of one call of :meth:`refine` can support."""

    @abstractmethod
    def displacement(self, before: Sequence[Tensor], after: Sequence[Tensor]) -> Tensor:
        """A vector whose half squared length is about the KL divergence between two states."""

    def diverged(self) -> bool:
        """Whether q has left the range that any proper posterior could have."""
        return not all(tensor.abs().le(1e24).all() for tensor in self.tensors())


def blend(before: Sequence[Tensor], after: Sequence[Tensor], weight: float) -> State:
    """The state that lies this fraction of the way from one to another."""
    return [a.lerp(b, weight) for a, b in zip(before, after, strict=True)]
