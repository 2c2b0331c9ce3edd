"""Maximises ``E_q log p`` on fixed draws, over what the regression cannot see."""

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
    """What L-BFGS gained, in nats, and what one natural-gradient step on the mean promised."""

    total: float
    promised: float


def polish(
    target: Target,
    draws: Tensors,
    rate: float,
    gaussian: GaussianFactor | None = None,
    flat: Tensor | None = None,
) -> Gain:
    """Moves the model's parameters and a Gaussian's mean ``rate`` of the way to their optimum.

    The two move together, because a parameter such as an intercept can be strongly correlated
    with latent sites. A Gaussian in blocks needs it for correlations between its blocks.

    Arguments:
        target: The model, whose parameters change in place.
        draws: The sites that the Gaussian does not cover.
        rate: The fraction of the way to go.
        gaussian: The factor whose mean is to move.
        flat: Its draws.
    """
    leaves = list(target.leaves.values())
    names = gaussian.layout.names if gaussian else []
    sizes = [gaussian.layout.size if gaussian else 0, *(leaf.numel() for leaf in leaves)]
    origin = torch.zeros(sizes[0], dtype=torch.float64, device=target.device)
    origin = parameters_to_vector([origin, *(leaf.detach().double().flatten() for leaf in leaves)])
    point = origin.clone().requires_grad_()
    best, first = origin, list[Gain]()
    highest = -math.inf

    def move(to: Tensor) -> Tensor | None:
        shift, *values = to.detach().split(sizes)
        with torch.no_grad():
            for leaf, value in zip(leaves, values, strict=True):
                leaf.copy_(value.view(leaf.shape))
        return gaussian.q.colour(shift[None]) if gaussian else None

    def loss() -> float:
        nonlocal best, highest
        shift, current = move(point), draws
        if gaussian and flat is not None and shift is not None:
            current = draws | gaussian.layout.unpack(flat + shift)
        values, gradients, sums = target.gradient(current, names, leaves)
        slope = origin[:0]
        if gaussian:
            slope = gaussian.q.whiten(gaussian.layout.pack(gradients).mean(0, keepdim=True))[0]
        point.grad = -torch.cat([slope, *(s.double().flatten() / len(values) for s in sums)])
        value = float(values.mean())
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
        tolerance_change=1e-7 * max(sizes[0], 10),
        line_search_fn="strong_wolfe",
    )
    optimizer.step(loss)
    shift = move(origin.lerp(best, rate))
    if gaussian and shift is not None:
        gaussian.q = gaussian.q._replace(loc=gaussian.q.loc + shift[0])
    return Gain(highest - first[0].total, first[0].promised) if first else Gain(0.0, 0.0)
