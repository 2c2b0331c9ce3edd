"""Regression of the cost on the score: as a control variate, and as the gradient itself."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions import wrap
from ..distributions.linalg import matvec
from .base import Draws, Estimator
from .blocks import Blocks
from .holdout import ControlTerms, ControlVariate, Holdout, check_flag
from .least_squares import LeastSquares, mean_without_each, noise_to_signal, solve_damped

__all__ = ["Regression", "RegressionCV"]


class RegressionCV(ControlVariate):
    """The paper's 'regression' control variate.

    With α the coefficients of a regression of f on the score s, from other draws, the estimate is

        Cov̂[s, f - s·α] + F α.

    It is unbiased for any α, and has no variance if log p is in q's exponential family. α is shrunk
    by how poorly the regression fits, so a poor or singular fit comes close to `Covariance`. The
    blocks of a factorised q are regressed on together if there are enough draws, else one by one.

    Arguments:
        pathwise: Whether to estimate the covariances by differentiating the sampler.
        holdout: `"leave_one_out"`, `"cross_fit"`, `"split"` or `"running"`.

    Example:
        >>> import torch_cvvb as cvvb
        >>> from torch.distributions import Gamma
        >>> rate = torch.tensor(2.0, requires_grad=True)
        >>> cvvb.kl(Gamma(3.0, rate), Gamma(5.0, 1.0).log_prob, RegressionCV(), 10).backward()
        >>> rate.grad.round(decimals=3)  # Exact: 5 / 2 - 3 / 4.
        tensor(1.7500)
    """

    def __init__(self, pathwise: bool = False, holdout: Holdout = "leave_one_out") -> None:
        super().__init__(holdout)
        self.pathwise = check_flag("pathwise", pathwise)

    def estimate(self, draws: Draws) -> Tensor:
        blocks = Blocks(draws)
        correction: ControlTerms
        if self.pathwise:
            jacobian, mean_jacobian = blocks.path_jacobian()
            correction = PathRegression(mean_jacobian)
            data = torch.cat([jacobian, blocks.path_gradient().unsqueeze(-1)], -1)
        else:
            correction = ScoreRegression()
            features = _features(blocks, self.fitting_draws(len(draws.x)))
            data = torch.cat([features, blocks.cost.expand(features.shape[:-1])[..., None]], -1)
        return blocks.attach(self.correct(correction, data, blocks.batch_ndims), whitened=True)


class Regression(Estimator):
    """The paper's g_reg = F Cov̂[s, s]⁻¹ Cov̂[s, f], with both covariances from the same draws.

    It has less error than `RegressionCV`, and it is biased: the bias falls as 1 / S, and
    plain stochastic gradient descent does not average it away. `optim.StochasticRegression` does.

    Arguments:
        pathwise: Whether to estimate the covariances by differentiating the sampler.

    Example:
        >>> import torch_cvvb as cvvb
        >>> loc = torch.tensor(3.0, requires_grad=True)
        >>> q = torch.distributions.Normal(loc, 1.0)
        >>> cvvb.expectation(q, torch.square, Regression(), num_samples=10).backward()
        >>> loc.grad.round(decimals=3)
        tensor(6.)
    """

    unbiased = False

    def __init__(self, pathwise: bool = False) -> None:
        super().__init__()
        self.pathwise = check_flag("pathwise", pathwise)

    def check(self, q: Distribution, num_samples: int) -> None:
        super().check(q, num_samples)
        size = wrap(q).family().size
        if num_samples <= size and not self.pathwise:
            raise ValueError(
                f"Regression() fits {size + 1} coefficients for this q, so it needs that many "
                f"draws, but got {num_samples}. Raise num_samples, or use RegressionCV()."
            )

    def extra_repr(self) -> str:
        return "pathwise=True" * self.pathwise

    def estimate(self, draws: Draws) -> Tensor:
        blocks = Blocks(draws)
        if self.pathwise:
            jacobian, mean_jacobian = blocks.path_jacobian()
            slopes = solve_damped(jacobian.mean(0), blocks.path_gradient().mean(0))
            return blocks.attach(matvec(mean_jacobian, slopes), whitened=True)
        features = _features(blocks, len(draws.x))
        slopes = LeastSquares(features).slopes(blocks.cost.expand(features.shape[:-1]))
        return blocks.attach(slopes, whitened=True)


class ScoreRegression(ControlTerms):
    """The data are (u, f), and the coefficients (α, b) of f ≈ u·α + b. Since F = I, F α is α."""

    def fit(self, data: Tensor) -> Tensor:
        slopes = LeastSquares(data[..., :-1]).slopes(data[..., -1], shrink=True)
        return _with_intercept(slopes, data.mean(0))

    def fit_without_each(self, data: Tensor) -> Tensor:
        slopes = LeastSquares(data[..., :-1]).slopes_without_each(data[..., -1], shrink=True)
        return _with_intercept(slopes, mean_without_each(data))

    def switched_off(self, data: Tensor) -> Tensor:
        mean = data.sum(0) / max(len(data), 1)
        return _with_intercept(torch.zeros_like(mean[..., :-1]), mean)

    def terms(self, data: Tensor, coefficients: Tensor) -> Tensor:
        score, slopes = data[..., :-1], coefficients[..., :-1]
        residual = data[..., -1] - coefficients[..., -1] - (score * slopes).sum(-1)
        if coefficients.dim() < data.dim() and len(data) > 1:
            # Draws that share their slopes can be each other's baseline: the sample covariance.
            residual = residual - mean_without_each(residual)
        return score * residual.unsqueeze(-1) + slopes


class PathRegression(ControlTerms):
    """The data are [J | y], the pathwise estimates of Cov[u, u] and Cov[u, f] from each draw.

    α solves (Σ J) α = Σ y, damped by the share of Σ |y|² that the undamped solution leaves.
    """

    def __init__(self, mean_jacobian: Tensor) -> None:
        self.mean_jacobian = mean_jacobian

    def fit(self, data: Tensor) -> Tensor:
        return self._solve(data.sum(0), (data.mT @ data).sum(0), len(data))

    def fit_without_each(self, data: Tensor) -> Tensor:
        squares = data.mT @ data
        return self._solve(data.sum(0) - data, squares.sum(0) - squares, len(data) - 1)

    def switched_off(self, data: Tensor) -> Tensor:
        return data.new_zeros(data.shape[1:-1])

    def terms(self, data: Tensor, coefficients: Tensor) -> Tensor:
        control = data[..., :-1] - self.mean_jacobian
        return data[..., -1] - (control * coefficients.unsqueeze(-2)).sum(-1)

    def _solve(self, sums: Tensor, squares: Tensor, count: int) -> Tensor:
        jacobian, gradient = sums[..., :-1], sums[..., -1]
        if count < 3:  # Two draws are interpolated, and say nothing about the error.
            return solve_damped(jacobian, gradient, 4.0)
        slopes = solve_damped(jacobian, gradient)
        signed = torch.nn.functional.pad(slopes, (0, 1), value=-1.0)
        unexplained = (squares * signed.unsqueeze(-1) * signed.unsqueeze(-2)).sum((-2, -1))
        share = (unexplained / squares[..., -1, -1]).nan_to_num(0.0, 1.0, 0.0).clamp(0, 1)
        damping = count * noise_to_signal(share, count)
        return solve_damped(jacobian, gradient, damping.unsqueeze(-1))


def can_regress(num_features: int, fitting_draws: int) -> bool:
    """Whether a fit has draws to spare, which it needs to tell an exact fit from interpolation."""
    return fitting_draws >= num_features + 3


def _features(blocks: Blocks, fitting_draws: int) -> Tensor:
    """u as one group for each batch entry if the draws allow, and else one for each block."""
    score = blocks.whitened_score()
    if can_regress(score.shape[-2:].numel(), fitting_draws):
        return score.flatten(-2).unsqueeze(-2)
    return score


def _with_intercept(slopes: Tensor, mean: Tensor) -> Tensor:
    intercept = mean[..., -1:] - (mean[..., :-1] * slopes).sum(-1, keepdim=True)
    return torch.cat([slopes, intercept], -1)
