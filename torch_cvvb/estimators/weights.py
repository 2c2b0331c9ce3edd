"""How much of a control variate to use.

With t the plain estimate and c a control of mean zero, Var[t - w c] is least at
w = Cov[t, c] / Var[c]. A control that is built to match t is given a weight between 0 and 1, so
that a stale or poor one does no harm. Callers take the moments from draws that w will not correct.

For several controls, *moments* are the matrix of inner products of (t, c_1, ..., c_m).
"""

from functools import cache

import torch
from torch import Tensor

__all__ = ["best_weights", "coefficient", "coefficients_before", "control_weight", "variance_ratio"]


def coefficient(covariance: Tensor, variance: Tensor, *, default: float = 0.0) -> Tensor:
    """Cov[t, c] / Var[c], or ``default`` where that is not finite."""
    return (covariance / variance).nan_to_num(default, default, default)


def control_weight(covariance: Tensor, variance: Tensor, *, default: float = 0.0) -> Tensor:
    """The :func:`coefficient`, kept between 0 and 1."""
    return coefficient(covariance, variance, default=default).clamp(0, 1)


def coefficients_before(above: list[Tensor], below: list[Tensor], dim: int) -> tuple[Tensor, ...]:
    """For each entry along ``dim``, ratios of sums over the entries before it.

    The sums also run over all earlier dimensions. The first entry gets zeros.
    """
    sums = torch.stack(above + below).sum(tuple(range(1, dim + 1))).cumsum(1)
    ratios = coefficient(*sums.chunk(2))
    return torch.constant_pad_nd(ratios, (0, 0) * (ratios.dim() - 2) + (1, -1)).unbind()


def best_weights(moments: Tensor, default: tuple[float, ...] | None = None) -> Tensor:
    """:func:`control_weight` for m controls, from moments of shape ``(..., m + 1, m + 1)``.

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
    """Prior moments, of negligible size, whose best weights are the default; and a ridge."""
    eps, eye = torch.finfo(dtype).eps, torch.eye(len(default) + 1, dtype=dtype, device=device)
    prior = eye.clone()
    prior[1:, 0] = prior.new_tensor(default)
    return prior * eps**2, 1 + eye * eps**0.5
