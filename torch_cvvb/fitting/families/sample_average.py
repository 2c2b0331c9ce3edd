"""Sample-average L-BFGS: maximises the ELBO on fixed draws, in q and the model's parameters."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...program.model.density import Density
from ...program.model.sites import Tensors
from .gaussian import GaussianFactor

__all__ = ["Gain", "SampleAverage"]

_ITERATIONS = 30  # on one set of draws: more would fit their noise
_HISTORY_NUMBERS, _LEAST_HISTORY = 10**7, 5  # keeps the memory of L-BFGS linear and small
_LEVEL = 1e-8  # nats for each coordinate: it stops at a smaller change
# Times the ELBO, for a loss that is not finite: the line search backtracks only from a finite one.
_PENALTY = 1e3
_PROBE = 0.1  # units, over which a parameter's curvature is measured
# One direction is a noisy measure, so a unit may fall at once but grows slowly, and never beyond
# this many times the parameter itself, along which the density may be flat.
_FALL, _GROWTH, _WIDEST = 1e-4, 3.0, 10.0


class Gain(NamedTuple):
    """What L-BFGS gained, in nats, and what one natural-gradient step promised."""

    total: float
    promised: float


class SampleAverage:
    """Moves the model's parameters and a Gaussian towards their joint optimum, by L-BFGS.

    They move together because parameters are correlated with the latent sites' means and scales, so
    that alternating updates would be slow. The same holds between the blocks of a Gaussian.

    A point is a shift and a log stretch of the Gaussian's noise, then a change in the parameters,
    each in units in which the curvature is about one.
    """

    def __init__(self, target: Density, gaussian: GaussianFactor | None) -> None:
        self.target, self.gaussian = target, gaussian
        size = gaussian.layout.size if gaussian else 0
        self.sizes = [size, size, sum(leaf.numel() for leaf in self.leaves)]
        self.units = torch.ones(self.sizes[2], dtype=torch.float64, device=target.device)
        # Without parameters the scales are best left to the regression, which has less noise.
        self.stretch_unit = math.sqrt(0.5) if self.leaves else 0.0

    @property
    def leaves(self) -> list[Tensor]:
        """The model's parameters."""
        return list(self.target.leaves.values())

    def __call__(self, draws: Tensors, noise: Tensor | None, rate: float) -> Gain:
        """Goes ``rate`` of the way, given the Gaussian's noise and the other sites' draws."""
        parts = [leaf.detach().double().flatten() for leaf in self.leaves]
        self._origin, self._draws, self._noise = torch.cat([self.units[:0], *parts]), draws, noise
        best = self.units.new_zeros(sum(self.sizes))
        start, gradient = self._evaluate(best)
        if start == -math.inf:
            # The parameters are not known to have converged.
            return Gain(math.inf if self.leaves else 0.0, 0.0)
        if self.leaves:
            self._equilibrate(gradient)
        point, highest = best.clone().requires_grad_(), start

        def loss() -> float:
            nonlocal best, highest
            value, slope = self._evaluate(point.detach()) if point.any() else (start, gradient)
            point.grad = -torch.cat([slope[: 2 * self.sizes[0]], self.units * self._own(slope)])
            if value > highest:
                best, highest = point.detach().clone(), value
            return min(start - value, _PENALTY * (1 + abs(start)))

        torch.optim.LBFGS(
            [point],
            max_iter=_ITERATIONS,
            history_size=min(_ITERATIONS, max(_LEAST_HISTORY, _HISTORY_NUMBERS // len(point))),
            tolerance_change=_LEVEL * max(self.sizes[0], 1),
            line_search_fn="strong_wolfe",
        ).step(loss)
        shift, stretch = self._move(rate * best)
        if self.gaussian:
            self.gaussian.load(self.gaussian.q.shifted(shift, stretch.exp()).tensors())
        return Gain(highest - start, 0.5 * float(gradient[: self.sizes[0]].square().sum()))

    def _own(self, vector: Tensor) -> Tensor:
        return vector[2 * self.sizes[0] :]

    def _equilibrate(self, gradient: Tensor) -> None:
        """Corrects the parameters' units by the curvature along one random direction."""
        probe = torch.zeros_like(gradient)
        self._own(probe).copy_(_PROBE * torch.randn_like(self.units).sign())
        value, moved = self._evaluate(probe)
        curvature = (self.units * self._own(moved - gradient)).abs() / _PROBE
        factor = curvature.rsqrt().clamp(_FALL, _GROWTH) if value > -math.inf else _PROBE
        self.units = torch.minimum(self.units * factor, _WIDEST * self._origin.abs().clamp(min=1))

    def _move(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Sets the parameters, and returns the shift and log stretch."""
        shift, stretch, change = point.split(self.sizes)
        values = (self._origin + self.units * change).split([x.numel() for x in self.leaves])
        with torch.no_grad():
            for leaf, value in zip(self.leaves, values, strict=False):
                leaf.copy_(value.view(leaf.shape))
        return shift, self.stretch_unit * stretch

    def _evaluate(self, point: Tensor) -> tuple[float, Tensor]:
        """The ELBO up to a constant, and its gradient: to the parameters, in raw units."""
        (shift, stretch), draws, gaussian = self._move(point), self._draws, self.gaussian
        if gaussian and self._noise is not None:
            spread = self._noise * stretch.exp()
            draws = draws | gaussian.layout.unpack(gaussian.q.transform(shift + spread))
        names = gaussian.layout.names if gaussian else []
        values, gradients, sums = self.target.gradient(draws, names, self.leaves)
        slopes = [total.double().flatten() / len(values) for total in sums]
        if gaussian:
            white = gaussian.q.whiten(gaussian.layout.pack(gradients))
            slopes = [white.mean(0), self.stretch_unit * ((white * spread).mean(0) + 1), *slopes]
        value, slope = float(values.mean() + stretch.sum()), torch.cat(slopes)
        if math.isfinite(value) and slope.isfinite().all():
            return value, slope
        return -math.inf, torch.zeros_like(slope)
