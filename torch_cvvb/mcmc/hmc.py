"""One transition of Hamiltonian Monte Carlo, for many chains at once.

With log p = log N + r for a reference Gaussian N, a leapfrog step is half a kick by ∇r, a rotation
in phase space, and half a kick (Casas, Sanz-Serna and Shaw, arXiv:2207.07516). Only r causes error,
so near a Gaussian a step or two make an independent draw in any dimension. But a chain would
stick in a tail that is heavier than N's, so a few *free* coordinates can take plain leapfrog steps.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .mass_matrix import MassMatrix

__all__ = ["LogDensity", "Settings", "State", "Transition", "transition"]

# Each chain's step size is jittered, against periodic orbits. It is between this share of the
# nominal one and all of it or, with the odds _RARELY, shorter still, to get out of a narrow region.
_SHORTEST, _RARELY = 0.4, 0.1
_MEAN_SHARE = (1 + _SHORTEST) / 2
_MOST_STEPS = 128  # past this, more trajectories tell more than longer ones


class State(NamedTuple):
    """Where the chains are, ``(chains, d)``, with the log density and its gradient there.

    The density is -inf where there is none. ``draws`` is whatever else it has found at the points.
    """

    points: Tensor
    values: Tensor
    gradient: Tensor
    draws: dict[str, Tensor]

    def moved(self, accepted: Tensor, to: "State") -> "State":
        """With the chains that have accepted a proposal at its place."""

        def chosen(new: Tensor, old: Tensor) -> Tensor:
            return new.where(accepted.view(-1, *[1] * (new.dim() - 1)), old)

        draws = {name: chosen(x, self.draws[name]) for name, x in to.draws.items()}
        return State._make([*map(chosen, to[:3], self[:3]), draws])


LogDensity = Callable[[Tensor], State]


class Settings(NamedTuple):
    """What adaptation tunes. After a quarter turn, a Gaussian chain has forgotten where it was."""

    mass: MassMatrix
    free: int = 0  # how many coordinates, at the start, are not rotated
    step_size: float = 0.8
    length: float = math.pi / 2

    @property
    def steps(self) -> int:
        """The leapfrog steps of a trajectory."""
        return min(math.ceil(self.length / (self.step_size * _MEAN_SHARE)), _MOST_STEPS)


class Transition(NamedTuple):
    """What happened to each chain.

    Attributes:
        acceptance: The probability that it had of moving.
        energy_error: The change in the Hamiltonian. Where the trajectory has only left the support,
            it is that in the kinetic energy, so that this is not taken for a divergence.
        jumps: ``(2, d)``: the expected squared distance moved, by half way and by the end.
    """

    acceptance: Tensor
    energy_error: Tensor
    jumps: Tensor


def transition(density: LogDensity, state: State, settings: Settings) -> tuple[State, Transition]:
    """One trajectory of every chain.

    Example:
        >>> def density(x):
        ...     return State(x, -(x - 3).square().sum(1) / 2, 3 - x, {})
        >>> x = torch.randn(4000, 1)
        >>> state, settings = density(x), Settings(MassMatrix.identity(x))
        >>> for _ in range(10):
        ...     state, _ = transition(density, state, settings)
        >>> state.points.mean().round()
        tensor(3.)
    """
    mass, like, steps = settings.mass, state.points, settings.steps
    share, chance = torch.rand(2, len(like), 1, dtype=like.dtype, device=like.device)
    share = share * (1 + _RARELY) - _RARELY
    share = _SHORTEST + share * torch.where(share < 0, _SHORTEST / _RARELY, 1 - _SHORTEST)
    size = share * min(settings.step_size, settings.length / (steps * _MEAN_SHARE))
    rotated = (torch.arange(like.size(1), device=like.device) >= settings.free).to(like)
    cos, sin = (torch.lerp(a, b, rotated) for a, b in ((size**0, size.cos()), (size, size.sin())))
    back = -sin * rotated
    start = position = middle = mass.standardise(like)
    momentum = torch.randn(like.shape, dtype=torch.float32, device=like.device).to(like)
    kinetic = momentum.square().sum(1) / 2
    end, kick = state, size / 2
    for step in range(1, steps + 1):
        momentum.addcmul_(kick, mass.whiten(end.gradient).addcmul_(position, rotated))
        turned = (position * cos).addcmul_(momentum, sin)
        position, momentum, kick = turned, momentum.mul_(cos).addcmul_(position, back), size
        end = density(mass.unwhiten(position))
        middle = position if 2 * step <= steps else middle
    momentum.addcmul_(size / 2, mass.whiten(end.gradient).addcmul_(position, rotated))
    kinetic = (momentum.square().sum(1) / 2 - kinetic).nan_to_num(math.inf, math.inf)
    inside = end.values.isfinite()
    error = (
        (kinetic + state.values - end.values).nan_to_num(math.inf, math.inf).where(inside, kinetic)
    )
    acceptance = (-error).clamp(max=0).exp() * inside
    jumps = acceptance @ (torch.stack([middle, position]) - start).square_().nan_to_num_(0, 0, 0)
    return state.moved(chance[:, 0] < acceptance, end), Transition(
        acceptance, error, jumps / len(like)
    )
