"""From a regression to a step in a family's coordinates that stays inside the family."""

import torch
from torch import Tensor

from ..distributions import Family, Wrapped
from ..distributions.gaussian import MultivariateNormalFamily
from ..distributions.linalg import matvec, pack_pairing, unpack_pairing

__all__ = [
    "centred_covariances",
    "covariances",
    "natural_gradient",
    "quadratic_step",
    "shorten",
    "solve",
    "unwhiten",
]

_HALVINGS = 60


def shorten(q: Wrapped, coordinates: Tensor, step: Tensor, margin: float = 1.0) -> Tensor:
    """The step, block by block: whole if it is legal, else at most half way to the family's edge.

    Arguments:
        q: Any member of the family.
        coordinates: Where the step starts.
        step: The step.
        margin: How many times over a step must be legal to be left whole.
    """
    fine = q.admits(coordinates + margin * step)
    for _ in range(_HALVINGS):
        if fine.all():
            return step
        step = torch.where(fine[..., None], step, step / 2)
        fine = fine | q.admits(coordinates + 2 * step)
    return torch.where(fine[..., None], step, 0.0)


def natural_gradient(family: Family, gradient: Tensor) -> Tensor:
    """``F⁻¹ gradient``, by way of F's root, whose condition number is the root of F's."""
    if isinstance(family, MultivariateNormalFamily):
        # The gradient is Cov[T, f], which gives f's best quadratic without the d⁴ matrix.
        loc, first = family.loc[..., None], gradient[..., : family.dim, None]
        second = -unpack_pairing(gradient[..., family.dim :], family.dim)
        second = second - torch.diag_embed(second.diagonal(0, -2, -1)) / 2
        centred = second - loc * first.mT - first * loc.mT
        hessian = torch.cholesky_solve(torch.cholesky_solve(centred, family.tril).mT, family.tril)
        return quadratic_step(family.loc, torch.cholesky_solve(first, family.tril)[..., 0], hessian)
    return unwhiten(family, _solve_root(family.factor(), gradient))


def unwhiten(family: Family, step: Tensor) -> Tensor:
    """A step in the family's whitened coordinates, as one in its own: ``R⁻ᵀ step``."""
    return _solve_root(family.factor().mT, step)


def quadratic_step(centre: Tensor, slope: Tensor, hessian: Tensor) -> Tensor:
    """What adding a quadratic to ``log q`` adds to a multivariate normal's natural parameters."""
    hessian = (hessian + hessian.mT) / 2
    return torch.cat([slope - matvec(hessian, centre), pack_pairing(-hessian)], -1)


def covariances(features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Means over dimension 0 of ``t tᵀ`` and ``t yᵀ``, for ``(S, ..., k)`` and ``(S, ..., m)``."""
    features = features.movedim(0, -1)
    scaled = features / features.size(-1)
    return scaled @ features.mT, scaled @ targets.movedim(0, -2)


def centred_covariances(features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """As `covariances`, for a regression with an intercept. It needs two draws or more."""
    unbiased = (len(features) / (len(features) - 1)) ** 0.5
    return covariances(*((x - x.mean(0)) * unbiased for x in (features, targets)))


def solve(gram: Tensor, moments: Tensor) -> Tensor:
    """``gram⁻¹ moments`` in any units, with zero along features that did not vary."""
    scale = gram.diagonal(0, -2, -1).abs().sqrt()[..., None]
    scale = torch.where(scale > 0, scale, 1.0)
    ridge = 1e-14 * torch.eye(gram.size(-1), dtype=gram.dtype, device=gram.device)
    solution = torch.linalg.solve_ex(gram / scale / scale.mT + ridge, moments / scale).result
    return solution / scale


def _solve_root(matrix: Tensor, vector: Tensor) -> Tensor:
    if matrix.size(-1) == 1:
        return torch.where(matrix[..., 0] == 0, 0.0, vector / matrix[..., 0])
    solution, singular = torch.linalg.solve_ex(matrix, vector[..., None])
    if singular.any():
        fallback = torch.linalg.pinv(matrix) @ vector[..., None]
        solution = torch.where(singular[..., None, None] > 0, fallback, solution)
    return solution[..., 0]
