"""Learns how much of each control to use, so that a stale surrogate does no harm.

Everything here works on *moments*: the matrix of inner products of (t, c_1, ..., c_m), where t is
the noise in the plain gradient and the c_j are the controls. The weights minimise |t - Σ w_j c_j|²
between 0 and 1.
"""

import torch
from torch import Tensor

from .memory import State

__all__ = ["best_weights", "normalised", "remember", "variance_ratio"]


def best_weights(moments: Tensor, default: Tensor) -> Tensor:
    """Weights of shape ``(..., m)`` from ``(..., m + 1, m + 1)``; ``default`` without evidence."""
    eps = torch.finfo(moments.dtype).eps
    gram, target = moments[..., 1:, 1:], moments[..., 1:, 0]
    ridge = gram.diagonal(dim1=-2, dim2=-1).abs() * eps**0.5 + eps**2
    gram, target = gram + ridge.diag_embed(), target.addcmul(ridge, default)
    free = torch.linalg.solve_ex(gram, target).result
    weights = free.clamp(0, 1)
    if not torch.equal(weights, free):
        # Clamping one weight moves the best value of the others: a sweep of coordinate descent.
        for j in range(len(default)):
            slope = target[..., j] - (gram[..., j, :] * weights).sum(-1)
            weights[..., j].addcdiv_(slope, gram[..., j, j]).clamp_(0, 1)
    return weights.nan_to_num(0.0)


def normalised(moments: Tensor) -> Tensor:
    """Moments of unit trace. Each step has one vote, so huge early gradients do not linger."""
    trace = moments.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    return moments / trace.clamp(min=torch.finfo(moments.dtype).tiny)


def remember(state: State, moments: Tensor, steps: float) -> None:
    """Adds one step's moments to a running sum that forgets over about ``steps`` steps."""
    moments = normalised(moments)
    if "moments" in state:
        moments = moments.add(state["moments"], alpha=1 - 1 / steps)
    state["moments"] = moments


def variance_ratio(moments: Tensor) -> Tensor:
    """The variance without the controls over the variance with them, at the best weights."""
    weights = best_weights(moments, torch.zeros_like(moments[(0,) * (moments.dim() - 1)][1:]))
    mix = torch.cat([torch.ones_like(weights[..., :1]), -weights], -1)
    plain, left = moments[..., 0, 0], torch.einsum("...i,...ij,...j", mix, moments, mix)
    return torch.where(plain > 0, plain / left.maximum(plain * torch.finfo(plain.dtype).eps), 1.0)
