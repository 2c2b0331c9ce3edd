"""Products with a Fisher matrix, in linear time for the families whose statistics are indicators.

For an exponential family F = Cov[T], so F a is the gradient of E[a·T] in the natural parameters.
"""

import torch
from torch import Tensor

__all__ = ["bernoulli_product", "dense_product", "dense_solve", "one_hot_product"]


def bernoulli_product(mean: Tensor, vector: Tensor) -> Tensor:
    """F a for F = diag(p (1 - p))."""
    return mean.addcmul(mean, mean, value=-1) * vector


def one_hot_product(mean: Tensor, vector: Tensor) -> Tensor:
    """F a for F = diag(p) - p pᵀ, with all the categories along the last dimension."""
    weighted = mean * vector
    return weighted.addcmul(mean, weighted.sum(-1, keepdim=True), value=-1)


def dense_product(fisher: Tensor, vector: Tensor) -> Tensor:
    """F a for a batch of small matrices, which broadcast against the vectors."""
    return (fisher * vector[..., None, :]).sum(-1)


def dense_solve(fisher: Tensor, vector: Tensor) -> Tensor:
    """F⁻¹ a for a batch of small matrices, or zero where that is not finite."""
    return torch.linalg.solve_ex(fisher, vector[..., None]).result[..., 0].nan_to_num(0, 0, 0)
