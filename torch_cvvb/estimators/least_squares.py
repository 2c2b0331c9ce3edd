"""Batched regressions with an intercept, on all the draws or on all but each one in turn.

Features have shape `(S, *batch, p)` and should be of order one; targets have shape `(S, *batch)`.
"""

import torch
from torch import Tensor

from ..distributions.linalg import reciprocal_or_zero

__all__ = ["LeastSquares", "mean_without_each", "noise_to_signal", "solve_damped"]

# The ridge of a first pass, which finds out whether each deleted fit is singular. A singular fit
# keeps this penalty. For any other it falls to rounding error.
PROBE_RIDGE = 1e-9
# Singular values this small, in units of one feature, are rounding error.
RANK_TOLERANCE = 1e-11
# So is a leverage this close to one.
SLACK_TOLERANCE = 1e-13


class LeastSquares:
    """Regressions on one set of features, through the SVD U Σ Vᵀ of the centred design.

    With `shrink`, slopes get a ridge penalty in proportion to p σ² / v, where σ² is the residual
    variance and v the variance explained. An exact fit is left exact, and one that explains nothing
    is switched off.

    The slopes for draw i in `slopes_without_each`, their penalty included, are a function of the
    other draws alone. The estimators are unbiased because of that, so it must stay true.
    """

    def __init__(self, features: Tensor) -> None:
        self.count, self.size = len(features), features.shape[-1]
        design = (features - features.mean(0)).movedim(0, -2).nan_to_num(0.0, 0.0, 0.0)
        if self.size == 1:
            singular = torch.linalg.vector_norm(design, dim=-2)
            left = design * reciprocal_or_zero(singular).unsqueeze(-2)
            self.right = torch.ones_like(singular).unsqueeze(-1)
        else:
            left, singular, self.right = torch.linalg.svd(design, full_matrices=False)
        resolved = singular > RANK_TOLERANCE * singular[..., :1].clamp(min=1)
        # Shapes are (*batch, rank, S) from here on, with ones where a quantity does not vary.
        self.singular = (singular * resolved).unsqueeze(-1)
        self.left = (left.mT * resolved.unsqueeze(-1)).contiguous()

    def slopes(self, target: Tensor, shrink: bool = False) -> Tensor:
        """The slopes, `(*batch, p)`; the smallest ones if the features do not determine them."""
        centred, projection, residual = self._project(target)
        eigenvalues = self.singular**2
        if shrink:
            eigenvalues += self._ridge(_squares(residual), _squares(centred), self.count)
        slopes = self.singular * projection * reciprocal_or_zero(eigenvalues)
        return (self.right.mT @ slopes).squeeze(-1)

    def slopes_without_each(self, target: Tensor, shrink: bool = False) -> Tensor:
        """The slopes with each draw left out, `(S, *batch, p)`, by the rank-one formula.

        With G the penalised Gram matrix, e the residuals and h the leverages,
        α_(-i) = α - G⁻¹ x_i e_i / (1 - h_i).
        """
        centred, projection, plain_residual = self._project(target)
        # With no penalty, a draw that alone determines a direction has e = 1 - h = 0. They are made
        # exactly so, and the penalty's share of each is added, to keep their ratio accurate.
        plain_slack = 1 - 1 / self.count - _dot(self.left, self.left)
        is_alone = plain_slack < SLACK_TOLERANCE
        plain_slack.masked_fill_(is_alone, 0.0)
        plain_residual.masked_fill_(is_alone, 0.0)
        rows, moment = self.singular * self.left, self.singular * projection

        def delete(ridge: Tensor | float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            inverse = 1 / (self.singular**2 + ridge)
            unfitted = self.left * (ridge * inverse)
            residual = plain_residual + _dot(unfitted, projection)
            slack = plain_slack + _dot(unfitted, self.left)
            return inverse * (moment - rows * (residual / slack)), residual, slack, inverse

        slopes, residual, slack, inverse = delete(PROBE_RIDGE)
        influence = inverse * rows
        trace = inverse.sum(-2, keepdim=True) + _dot(influence, influence) / slack  # Of G_(-i)⁻¹.
        ridge = PROBE_RIDGE * (PROBE_RIDGE * trace).clamp(max=1) ** 3
        if shrink:
            # The penalised sum of squares can be downdated. Then the penalty is taken off, and so
            # is the misfit that the penalty itself causes, λ² αᵀ G⁻¹ α.
            penalty = PROBE_RIDGE * _dot(inverse * moment, inverse * moment)
            misfit = _dot(inverse * slopes, slopes) + _dot(influence, slopes) ** 2 / slack
            unexplained = _squares(residual) + penalty - residual**2 / slack
            unexplained -= PROBE_RIDGE * (_dot(slopes, slopes) + PROBE_RIDGE * misfit)
            total = _squares(centred) - centred**2 * (self.count / (self.count - 1))
            ridge += self._ridge(unexplained, total, self.count - 1)
        return (self.right.mT @ delete(ridge)[0]).movedim(-1, 0)

    def _project(self, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The centred target y, Uᵀ y, and the residuals of ordinary least squares."""
        centred = (target - target.mean(0)).movedim(0, -1).unsqueeze(-2).contiguous()
        centred = centred - centred.mean(-1, keepdim=True)  # Again, after a large offset.
        projection = self.left @ centred.mT
        return centred, projection, centred - _dot(self.left, projection)

    def _ridge(self, unexplained: Tensor, total: Tensor, count: int) -> Tensor:
        freedom = count - 1 - self.size
        if freedom < 1:  # The fit interpolates, and says nothing about its own error.
            return torch.full_like(total, 2 * self.size)
        share = (unexplained / total).nan_to_num(0.0, 0.0, 0.0).clamp(min=0) * (count - 1) / freedom
        return self.size * noise_to_signal(share, freedom)


def noise_to_signal(share: Tensor, freedom: int) -> Tensor:
    """The ratio of noise to signal for a fit that leaves this share of the variance, inflated.

    A few draws miss the tails and often fit well by chance, so the share is too low just when the
    slopes extrapolate worst. The constants were chosen on targets both near to and far from q.
    """
    return (3 + 200 / freedom**2) * share / (1 - share).clamp(min=1e-3)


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


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-2, keepdim=True)


def _squares(values: Tensor) -> Tensor:
    return values.square().sum(-1, keepdim=True)
