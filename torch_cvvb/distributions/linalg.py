"""Batched linear algebra for many small matrices."""

import torch
from torch import Tensor

__all__ = [
    "is_positive_definite",
    "matvec",
    "pack",
    "pack_pairing",
    "precise",
    "reciprocal_or_zero",
    "square_roots",
    "symmetric_product",
    "unpack_pairing",
]


def precise(tensor: Tensor) -> Tensor:
    """The tensor in the working precision, which the tolerances of the regressions assume."""
    return tensor.double()


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """The broadcast product, without the copy of the matrix for each draw that `@` makes."""
    return torch.einsum("...ij,...j->...i", matrix, vector)


def reciprocal_or_zero(tensor: Tensor) -> Tensor:
    """1 / tensor, with zero for zero."""
    return torch.where(tensor == 0, 0.0, tensor.reciprocal())


def square_roots(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """R with R Rᵀ = covariance, and its inverse on the directions that vary.

    The root is the symmetric one of the correlation matrix, so it does not depend on the units of
    the variables, and it changes smoothly with the covariance.
    """
    scale = covariance.diagonal(dim1=-2, dim2=-1).sqrt().unsqueeze(-1)
    inverse_scale = reciprocal_or_zero(scale)
    if covariance.shape[-1] == 1:
        return scale, inverse_scale
    correlation = covariance * inverse_scale * inverse_scale.mT
    values, vectors = torch.linalg.eigh(correlation.nan_to_num(0.0, 0.0, 0.0))
    resolved = values > 64 * torch.finfo(values.dtype).eps * values[..., -1:]
    roots = torch.where(resolved, values, 0.0).sqrt().unsqueeze(-2)
    root = (vectors * roots) @ vectors.mT
    inverse_root = (vectors * reciprocal_or_zero(roots)) @ vectors.mT
    return scale * root, inverse_root * inverse_scale.mT


def is_positive_definite(matrix: Tensor) -> Tensor:
    """Whether each symmetric matrix has a Cholesky factor."""
    return torch.linalg.cholesky_ex(matrix).info == 0


def pack(matrix: Tensor, diagonal: float = 1.0) -> Tensor:
    """The lower triangle, row by row, with the diagonal multiplied by `diagonal`."""
    rows, columns = _triangle(matrix.shape[-1], matrix.device)
    packed = matrix[..., rows, columns]
    return packed if diagonal == 1 else torch.where(rows == columns, diagonal * packed, packed)


def pack_pairing(precision: Tensor) -> Tensor:
    """η with η·pack(X) = -tr(precision X) / 2 for every symmetric X."""
    return -pack(precision, diagonal=0.5)


def unpack_pairing(packed: Tensor, size: int) -> Tensor:
    """The inverse of `pack_pairing`."""
    rows, columns = _triangle(size, packed.device)
    lower = packed.new_zeros(*packed.shape[:-1], size, size)
    lower[..., rows, columns] = packed
    return -(lower + lower.mT)


def symmetric_product(matrix: Tensor) -> Tensor:
    """M_ia M_jb + M_ib M_ja, with a row for each i ≥ j and a column for each a ≥ b."""
    rows, columns = _triangle(matrix.shape[-1], matrix.device)
    first, second = matrix[..., rows, :], matrix[..., columns, :]
    return first[..., rows] * second[..., columns] + first[..., columns] * second[..., rows]


def _triangle(size: int, device: torch.device) -> Tensor:
    return torch.tril_indices(size, size, device=device)
