"""Learns how much of each control to use, so that a stale surrogate does no harm.

Everything here works on *moments*: the matrix of inner products of (t, c_1, ..., c_m), where t is
the noise in the plain gradient and the c_j are the controls. The weights minimise |t - Σ w_j c_j|²
between 0 and 1.
"""

from functools import cache

import torch
from torch import Tensor

__all__ = ["best_weights", "variance_ratio"]


def best_weights(moments: Tensor, default: tuple[float, ...] | None = None) -> Tensor:
    """Weights of shape ``(..., m)`` from moments of shape ``(..., m + 1, m + 1)``.

    Without any evidence they are ``default``, or zero.
    """
    if moments.element_size() < 4:  # too coarse to solve in
        return best_weights(moments.float(), default).to(moments.dtype)
    default = default or (0.0,) * (moments.shape[-1] - 1)
    prior, ridge = _regulariser(default, moments.dtype, moments.device)
    rows = prior.addcmul(moments, ridge)[..., 1:, :]
    target, gram = rows[..., 0], rows[..., 1:]
    weights = torch.linalg.solve_ex(gram, target).result.clamp(0, 1)
    # Clamping one weight moves the best value of the others: a sweep of coordinate descent.
    columns = weights, target, gram.mT, gram.diagonal(dim1=-2, dim2=-1)
    for weight, aim, row, square in zip(*(c.unbind(-1) for c in columns), strict=True):
        weight.addcdiv_(aim - (row * weights).sum(-1), square).clamp_(0, 1)
    return weights.nan_to_num_(0.0)


def variance_ratio(moments: Tensor) -> Tensor:
    """The variance without the controls over the variance with them, at the best weights."""
    mix = torch.nn.functional.pad(-best_weights(moments), (1, 0), value=1.0)
    plain, left = moments[..., 0, 0], torch.einsum("...i,...ij,...j", mix, moments, mix)
    return torch.where(plain > 0, plain / left.maximum(plain * torch.finfo(plain.dtype).eps), 1.0)


@cache
def _regulariser(
    default: tuple[float, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Faint moments whose best weights are the default, and a factor that adds a ridge."""
    eps, eye = torch.finfo(dtype).eps, torch.eye(len(default) + 1, dtype=dtype, device=device)
    prior = eye.clone()
    prior[1:, 0] = prior.new_tensor(default)
    return prior * eps**2, 1 + eye * eps**0.5
