"""Batched regressions with an intercept, on all the draws or on all but each one in turn.

Features have shape `(S, *batch, p)` and should be of order one; targets have shape `(S, *batch)`.
"""

import torch
from torch import Tensor

from ..distributions.linalg import reciprocal_or_zero

__all__ = ["LeastSquares", "mean_without_each", "solve_damped"]

# The ridge that finds the directions which a deleted fit cannot determine. In those it can, the
# penalty is the square of this, and changes nothing.
PROBE_RIDGE = 1e-5
# Singular values this small, in units of one feature, are rounding error.
RANK_TOLERANCE = 1e-11


class LeastSquares:
    """Regressions on one set of features, through the SVD U Σ Vᵀ of the centred design.

    With `shrink`, slopes get the ridge penalty λ = p σ² / v, where σ² is the residual variance and
    v the variance explained: the posterior mean if the slopes have variance v / p. An exact fit is
    left exact, and one that explains nothing is switched off.

    The slopes for draw i in `slopes_without_each`, their penalty included, are a function of the
    other draws alone. The estimators are unbiased because of that, so it must stay true.
    """

    def __init__(self, features: Tensor) -> None:
        self.count, self.size = len(features), features.shape[-1]
        design = (features - features.mean(0)).movedim(0, -2).nan_to_num(0.0, 0.0, 0.0)
        if self.size == 1:
            self.singular = torch.linalg.vector_norm(design, dim=-2)
            self.left = design * reciprocal_or_zero(self.singular).unsqueeze(-2)
            self.right = torch.ones_like(self.singular).unsqueeze(-1)
        else:
            self.left, self.singular, self.right = torch.linalg.svd(design, full_matrices=False)

    def slopes(self, target: Tensor, shrink: bool = False) -> Tensor:
        """The slopes, `(*batch, p)`; the smallest ones if the features do not determine them."""
        centred, projection = self._project(target)
        resolved = self.singular > RANK_TOLERANCE * self.singular[..., :1].clamp(min=1)
        ridge: Tensor | float = 0.0
        if shrink:
            total = centred.square().sum(-1, keepdim=True)
            explained = (projection * resolved).square().sum(-1, keepdim=True)
            ridge = self._ridge(total - explained, total, self.count)
        gain = torch.where(resolved, self.singular / (self.singular**2 + ridge), 0.0)
        return ((gain * projection).unsqueeze(-2) @ self.right).squeeze(-2)

    def slopes_without_each(self, target: Tensor, shrink: bool = False) -> Tensor:
        """The slopes with each draw left out, `(S, *batch, p)`, by the rank-one formula.

        With G the penalised Gram matrix, e the residuals and h the leverages,
        α_(-i) = α - G⁻¹ x_i e_i / (1 - h_i).
        """
        centred, projection = self._project(target)
        rows = (self.left * self.singular.unsqueeze(-2)).mT.contiguous()  # (*batch, rank, S)
        eigenvalues = self.singular.square().unsqueeze(-1)
        moment = (self.singular * projection).unsqueeze(-1)

        def delete(inverse: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            influence = inverse * rows
            residual = centred - (influence * moment).sum(-2)
            slack = 1 - 1 / self.count - (influence * rows).sum(-2)
            slack = slack.clamp(min=torch.finfo(slack.dtype).eps)
            slopes = inverse * moment - influence * (residual / slack).unsqueeze(-2)
            return slopes, residual, slack, influence

        inverse = 1 / (eigenvalues + PROBE_RIDGE)
        slopes, residual, slack, influence = delete(inverse)
        trace = inverse.sum(-2) + influence.square().sum(-2) / slack
        ridge = PROBE_RIDGE**2 * trace
        if shrink:
            # Penalised sums of squares can be downdated. Take the penalty off afterwards.
            penalty = PROBE_RIDGE * (inverse * moment).square().sum(-2)
            unexplained = residual.square().sum(-1, keepdim=True) + penalty - residual**2 / slack
            unexplained = unexplained - PROBE_RIDGE * slopes.square().sum(-2)
            own = centred.square()
            total = own.sum(-1, keepdim=True) - own * self.count / (self.count - 1)
            ridge = ridge + self._ridge(unexplained, total, self.count - 1)
        slopes = delete(1 / (eigenvalues + ridge.unsqueeze(-2)))[0]
        return (self.right.mT @ slopes).movedim(-1, 0)

    def _project(self, target: Tensor) -> tuple[Tensor, Tensor]:
        centred = (target - target.mean(0)).movedim(0, -1).contiguous()
        return centred, (centred.unsqueeze(-2) @ self.left).squeeze(-2)

    def _ridge(self, unexplained: Tensor, total: Tensor, count: int) -> Tensor:
        freedom = count - 1 - self.size
        if freedom < 1:  # The fit interpolates, and says nothing about its own error.
            return torch.full_like(total, 2 * self.size)
        share = (unexplained / total).nan_to_num(0.0, 0.0, 0.0).clamp(min=0) * (count - 1) / freedom
        return self.size * share / (1 - share).clamp(min=1e-3)


def mean_without_each(values: Tensor) -> Tensor:
    """For each draw, the mean of the others."""
    return (values.sum(0) - values) / (len(values) - 1)


def solve_damped(matrix: Tensor, vector: Tensor, damping: Tensor | float = 0.0) -> Tensor:
    """The α that minimises |matrix α - vector|² + damping |α|², finite for a singular matrix."""
    gram = matrix.mT @ matrix
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    limits = torch.finfo(gram.dtype)
    diagonal += damping + 64 * limits.eps * diagonal.sum(-1, keepdim=True) + limits.eps
    return torch.linalg.solve_ex(gram, matrix.mT @ vector.unsqueeze(-1)).result.squeeze(-1)
