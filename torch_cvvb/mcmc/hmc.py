"""Parallel Hamiltonian chains on a density that is roughly standard normal."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .mass_matrix import MassMatrix

__all__ = ["HMC"]

# Takes points (chains, d) to log densities, -inf where there is none, and their gradients.
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]

_QUARTER_TURN = math.pi / 2  # after which a Gaussian chain has forgotten where it was
_ACCEPTANCE = 0.8
_DIVERGENT = 20.0  # an error in the energy that no step of a sound length makes
_DIVERGENCE_PRICE = 4.0  # in rejections: divergences keep chains out of a whole region
_SHORTEST = 0.3  # each chain's step is between this share of the longest and all of it
_CAUTIOUS = 0.1  # the odds of one that is shorter still, which frees a chain from a tight corner
_MOST_LEAPS = 128  # past this, more trajectories tell more than longer ones


class HMC:
    """Hamiltonian Monte Carlo that follows a reference Gaussian exactly.

    With log p = log N + r, a step is half a kick by ∇r, a rotation in phase space, and half a kick
    (Casas, Sanz-Serna and Shaw, arXiv:2207.07516). Only r causes error, so near a Gaussian a step
    or two make an independent draw in any dimension. The chains learn from each other: the step
    from their acceptance, the reference from their spread, and the length of a trajectory from
    whether its second half still carries them further.

    Attributes:
        points: Where the chains are, ``(chains, d)``.
        values: The log density there.
        gradient: Its gradient.
        passes: How often the density has been evaluated.

    Example:
        >>> chains = HMC(lambda x: (-(x - 3).square().sum(1) / 2, 3 - x), torch.randn(4000, 1))
        >>> for _ in range(10):
        ...     chains.advance()
        >>> chains.points.mean().round()
        tensor(3.)
    """

    def __init__(self, evaluate: Evaluate, points: Tensor) -> None:
        self.evaluate, self.points = evaluate, points
        self.values, self.gradient = evaluate(points)
        self.metric = MassMatrix.identity(points)
        self.step, self.duration, self.passes = 0.6, _QUARTER_TURN, 1
        self._trajectories = 0  # since the metric last changed
        self._jumps = points.new_zeros(2, points.size(1))  # squared: to half way, and to the end

    @property
    def leaps(self) -> int:
        """How many passes a trajectory takes on average."""
        return min(math.ceil(self.duration / (self.step * (1 + _SHORTEST) / 2)), _MOST_LEAPS)

    def advance(self) -> None:
        """Takes one trajectory of every chain."""
        metric, like, leaps = self.metric, self.points, self.leaps
        share, chance = torch.rand(2, len(like), 1, dtype=like.dtype, device=like.device)
        step = min(self.step, 2 * self.duration / (leaps * (1 + _SHORTEST)))
        share = share * (1 + _CAUTIOUS) - _CAUTIOUS
        step = step * (
            _SHORTEST + share * torch.where(share < 0, _SHORTEST / _CAUTIOUS, 1 - _SHORTEST)
        )
        cos, sin, half = step.cos(), step.sin(), step / 2
        start = position = middle = metric.standardise(like)
        momentum = torch.randn_like(like)
        energy = 0.5 * momentum.square().sum(1) - self.values
        force = metric.whiten(self.gradient) + position
        for leap in range(leaps):
            momentum = momentum.addcmul(half, force)
            position, momentum = position * cos + momentum * sin, momentum * cos - position * sin
            points = metric.unwhiten(position)
            values, gradient = self.evaluate(points)
            force = metric.whiten(gradient) + position
            momentum = momentum.addcmul(half, force)
            middle = position if 2 * (leap + 1) <= leaps else middle
        error = (0.5 * momentum.square().sum(1) - values - energy).nan_to_num(math.inf, math.inf)
        acceptance = (-error).clamp(max=0).exp()[:, None]
        self.move(chance < acceptance, points, values, gradient)
        jumps = (torch.stack([middle, position]) - start).square().nan_to_num(0, 0, 0)
        self._jumps += (jumps * acceptance).mean(1)
        self.passes += leaps
        self._tune_step(acceptance[:, 0] - _DIVERGENCE_PRICE * (error > _DIVERGENT))

    def move(self, accepted: Tensor, points: Tensor, values: Tensor, gradient: Tensor) -> None:
        """Puts the chains for which ``accepted``, of shape ``(chains, 1)``, is true elsewhere."""
        self.points = torch.where(accepted, points, self.points)
        self.values = torch.where(accepted[:, 0], values, self.values)
        self.gradient = torch.where(accepted, gradient, self.gradient)

    def adapt(self, visited: Tensor, effective: float) -> None:
        """Learns from points ``(n, d)`` that are worth this many independent ones."""
        to_middle, to_end = self._jumps.amin(1).tolist()  # of the slowest coordinate
        # Twice the time is worth its cost if it more than doubles the squared distance, until
        # that is most of the way to the 2 that independent draws would be apart.
        if to_end > 2 * to_middle and to_end < 0.6 * self._trajectories:
            self.duration *= 2 if self.leaps < _MOST_LEAPS else 1
        elif to_end < 1.3 * to_middle:
            self.duration = max(self.duration / 2, _QUARTER_TURN)
        self.metric = MassMatrix.estimate(visited, effective)
        self._trajectories, self._jumps = 0, torch.zeros_like(self._jumps)

    def _tune_step(self, merit: Tensor) -> None:
        self._trajectories += 1
        change = max(float(merit.mean()) - _ACCEPTANCE, -0.6)  # at most to a third, at once
        self.step *= math.exp(2 * change / math.sqrt(self._trajectories))
        self.step = min(max(self.step, 1e-4), _QUARTER_TURN)
