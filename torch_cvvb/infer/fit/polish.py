"""Maximises the ELBO on fixed draws, over what the regression cannot see."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from .gaussian import GaussianFactor
from .replay import Tensors
from .target import Target

__all__ = ["Gain", "polish"]

_ITERATIONS = 30


class Gain(NamedTuple):
    """What L-BFGS gained, in nats, and what one natural-gradient step promised."""

    total: float
    promised: float


def polish(
    target: Target,
    draws: Tensors,
    rate: float,
    gaussian: GaussianFactor | None = None,
    noise: Tensor | None = None,
) -> Gain:
    """Moves the model's parameters and a Gaussian ``rate`` of the way to their joint optimum.

    They move together, because an intercept is tied to the means of latent sites and a loading to
    their scales. A Gaussian in blocks needs this for the correlations between its blocks.

    Arguments:
        target: The model, whose parameters change in place.
        draws: The sites that the Gaussian does not cover.
        rate: The fraction of the way to go.
        gaussian: The factor whose means and scales are to move.
        noise: The noise of its draws.
    """
    leaves = list(target.leaves.values())
    names, size = (gaussian.layout.names, gaussian.layout.size) if gaussian else ([], 0)
    # Without parameters the scales are best left to the regression, which has less noise.
    unit = math.sqrt(0.5) if leaves else 0.0
    sizes = [size, size, *(leaf.numel() for leaf in leaves)]
    origin = torch.zeros(2 * size, dtype=torch.float64, device=target.device)
    origin = parameters_to_vector([origin, *(leaf.detach().double().flatten() for leaf in leaves)])
    point = origin.clone().requires_grad_()
    best, first = origin, list[Gain]()
    highest = -math.inf

    def move(to: Tensor) -> tuple[Tensor, Tensor]:
        """Sets the parameters. Returns the noise's shift and log stretch."""
        shift, stretch, *values = to.detach().split(sizes)
        with torch.no_grad():
            for leaf, value in zip(leaves, values, strict=True):
                leaf.copy_(value.view(leaf.shape))
        return shift, unit * stretch

    def loss() -> float:
        nonlocal best, highest
        (shift, stretch), current, slope = move(point), draws, origin[:0]
        if gaussian and noise is not None:
            spread = noise * stretch.exp()
            current = draws | gaussian.layout.unpack(gaussian.q.transform(shift + spread))
        values, gradients, sums = target.gradient(current, names, leaves)
        if gaussian:
            white = gaussian.q.whiten(gaussian.layout.pack(gradients))
            slope = torch.cat([white.mean(0), unit * ((white * spread).mean(0) + 1)])
        point.grad = -torch.cat([slope, *(s.double().flatten() / len(values) for s in sums)])
        value = float(values.mean() + stretch.sum())
        if not (math.isfinite(value) and point.grad.isfinite().all()):
            point.grad = torch.zeros_like(origin)
            return 1e3 * (1 + abs(first[0].total)) if first else 0.0  # sends the line search back
        if not first:
            first.append(Gain(value, 0.5 * float(slope @ slope)))
        if value > highest:
            best, highest = point.detach().clone(), value
        return first[0].total - value

    optimizer = torch.optim.LBFGS(
        [point],
        max_iter=_ITERATIONS,
        history_size=min(_ITERATIONS, max(5, 10**7 // len(origin))),
        tolerance_change=1e-7 * max(size, 10),
        line_search_fn="strong_wolfe",
    )
    optimizer.step(loss)
    shift, stretch = move(origin.lerp(best, rate))
    if gaussian:
        gaussian.q = gaussian.q.shifted(shift, stretch.exp())
    return Gain(highest - first[0].total, first[0].promised) if first else Gain(0.0, 0.0)
