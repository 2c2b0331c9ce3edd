"""Multi-start optimisation of a diagonal Gaussian's ELBO, which ranks optima by their mass."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .lbfgs import inverse_times

__all__ = ["Ascents", "optimize_starts"]

# Takes points (S, d) to log densities, -inf where there is none, and their gradients.
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]

_MEMORY = 10  # pairs of L-BFGS
_MOST_RESCALING = 1.5  # of a log scale in one step: beyond that it is far from quadratic
_LEVEL = 0.02  # nats: an ascent has converged if its next full step predicts less
# It also stops if it is further below the record than _HOPE times its gain in _LAP iterations.
_LAP, _HOPE = 8, 30


class Ascents(NamedTuple):
    """Where the ascent from each start ended.

    Attributes:
        points: The means, ``(K, d)``.
        scales: The standard deviations.
        elbos: The ELBOs, up to the entropy of a standard normal, from two fixed draws.
        arrived: Whether it stopped on coming to a known mode.
        ended: Whether it stopped at an optimum.
        draws: How many draws they all took.
        passes: In how many calls.
    """

    points: Tensor
    scales: Tensor
    elbos: Tensor
    arrived: Tensor
    ended: Tensor
    draws: int
    passes: int


def optimize_starts(
    evaluate: Evaluate,
    starts: Tensor,
    scales: Tensor,
    iterations: int,
    known: Callable[[Tensor, Tensor, Tensor], Tensor],
    record: float = -math.inf,
) -> Ascents:
    """Maximises ``½ [f(m + s ε) + f(m - s ε)] + Σ log s`` over m and s, for each start.

    With fixed signs ε that is a deterministic ELBO (Giordano, Ingram and Broderick,
    arXiv:2304.05527), which unlike the density has no peak in the neck of a funnel. Each start has
    an L-BFGS of its own and tries one length a call, so none waits for another's line search.

    Arguments:
        evaluate: The density f.
        starts: The first means, ``(K, d)``.
        scales: The first scales, ``(K,)``. They should be narrow, to see only their own basins.
        iterations: The most calls.
        known: Given means, log scales and ELBOs, says which are at a known mode. Those stop.
        record: The ELBO to beat. An ascent that is too slow ever to reach it stops.

    Example:
        >>> def wells(x):
        ...     return -(x**2 - 4).square().sum(1), -4 * x * (x**2 - 4)
        >>> starts, scales = torch.tensor([[-0.5], [5.0]]), torch.full((2,), 0.1)
        >>> found = optimize_starts(wells, starts, scales, 50, lambda *x: x[2].isnan())
        >>> found.points.round().flatten()
        tensor([-2.,  2.])
    """
    count, size = starts.shape
    signs = torch.randn_like(starts[0]).sign()

    def objective(state: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_scale = state.chunk(2, 1)
        spread = log_scale.exp() * signs
        values, gradients = evaluate(torch.cat([mean + spread, mean - spread]))
        (above, below), value = gradients.chunk(2), values.view(2, -1).mean(0)
        slope = torch.cat([above + below, (above - below) * spread + 2], 1) / 2
        return value + log_scale.sum(1), slope

    state = torch.cat([starts, scales.log()[:, None].expand_as(starts)], 1)
    batch = _Batch(state, *objective(state))
    states, elbos, rows = state.clone(), batch.value.clone(), torch.arange(count).to(state.device)
    arrived, ended = torch.zeros(2, count, dtype=torch.bool, device=state.device)
    draws, passes = 2 * count, 1
    while True:
        step, level = batch.propose()
        if passes % _LAP == 0:
            level |= (batch.value - batch.lap) * _HOPE < record - batch.value
            batch.lap = batch.value
        returned = known(batch.state[:, :size], batch.state[:, size:], batch.value)
        done = returned | level | batch.value.isneginf() | (passes >= iterations)
        if done.any():
            states[rows], elbos[rows] = batch.state, batch.value
            arrived[rows], ended[rows] = returned, level & batch.value.isfinite()
            if done.all():
                return Ascents(
                    states[:, :size], states[:, size:].exp(), elbos, arrived, ended, draws, passes
                )
            rows, step = rows[~done], step[~done]
            batch.keep(~done)
        batch.take(step, *objective(batch.state + step))
        draws, passes = draws + 2 * len(rows), passes + 1


class _Batch:
    """A batch of L-BFGS ascents, each with its own pairs and trust region."""

    def __init__(self, state: Tensor, value: Tensor, slope: Tensor) -> None:
        self.state, self.value, self.slope = state, value, slope
        self.steps = self.changes = state.new_zeros(len(state), 0, state.size(1))
        self.lap = value  # the value some iterations ago
        self.gain = torch.ones_like(value)  # of the first guess at the inverse Hessian
        # The radius of each trust region, in units of the start's own scales.
        self.radius = torch.full_like(value, 10 * math.sqrt(state.size(1)))

    def keep(self, rows: Tensor) -> None:
        vars(self).update({name: x[rows] for name, x in vars(self).items()})

    def propose(self) -> tuple[Tensor, Tensor]:
        """The next step of each, and whether that has nothing left to gain."""
        guess = self.gain[:, None] * self._units()
        step = inverse_times(self.steps, self.changes, self.slope, guess.mul).nan_to_num(0, 0, 0)
        level = (step * self.slope).sum(1) < _LEVEL
        mean, log_scale = step.chunk(2, 1)
        excess = torch.maximum(
            self._length(mean) / self.radius, log_scale.abs().amax(1) / _MOST_RESCALING
        )
        return step / excess.clamp(min=1)[:, None], level | (self.radius < 1e-3)

    def take(self, step: Tensor, value: Tensor, slope: Tensor) -> None:
        """Keeps each step that went up. One that did not still tells of the curvature."""
        rose, length = value > self.value, self._length(step.chunk(2, 1)[0])
        change = self.slope - slope
        curvature, promised = (step * change).sum(1), (step * self.slope).sum(1)
        # A step that fell by much has left the range in which any quadratic holds.
        useful = (curvature > 0.01 * promised) & (value > self.value - 4 * promised)
        gain = curvature / (change.square() * self._units()).sum(1)
        longer = torch.where(rose, 4 * self.gain, self.gain / 4)
        self.gain = torch.where(useful, gain, longer)
        pair = useful[:, None, None] * torch.stack([step, change], 1)
        self.steps = torch.cat([self.steps[:, 1 - _MEMORY :], pair[:, :1]], 1)
        self.changes = torch.cat([self.changes[:, 1 - _MEMORY :], pair[:, 1:]], 1)
        self.radius = torch.where(rose, torch.maximum(self.radius, 4 * length), length / 4)
        self.state = torch.where(rose[:, None], self.state + step, self.state)
        self.slope = torch.where(rose[:, None], slope, self.slope)
        self.value = torch.maximum(value, self.value)

    def _units(self) -> Tensor:
        """The inverse of the Fisher matrix."""
        variance = (2 * self.state.chunk(2, 1)[1]).exp()
        return torch.cat([variance, torch.full_like(variance, 0.5)], 1)

    def _length(self, shift: Tensor) -> Tensor:
        return (shift * (-self.state.chunk(2, 1)[1]).exp()).norm(dim=1)
