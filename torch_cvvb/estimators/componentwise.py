"""Control variates with coefficients of their own for each component of the gradient."""

import torch
from torch import Tensor

from ..distributions.linalg import matvec, reciprocal_or_zero
from .base import Draws
from .blocks import Blocks
from .holdout import ControlTerms, ControlVariate, Holdout, check_flag
from .least_squares import LeastSquares, mean_without_each

__all__ = ["IdealCV", "ScoreCV"]


class ScoreCV(ControlVariate):
    """The control variate of Ranganath et al. (2014): the mean of s_j (f - a_j).

    Each coordinate j has the baseline a_j = Cov̂[s_j f, s_j] / Var̂[s_j], from other draws.

    Arguments:
        holdout: `"split"`, `"cross_fit"`, `"leave_one_out"` or `"running"`.

    Example:
        >>> import torch_cvvb as cvvb
        >>> loc = torch.zeros((), requires_grad=True)
        >>> q = torch.distributions.Normal(loc, 1.0)
        >>> cvvb.expectation(q, lambda x: 3 * x + 1000, ScoreCV(), 10_000).backward()
        >>> loc.grad.round()
        tensor(3.)
    """

    def __init__(self, holdout: Holdout = "split") -> None:
        super().__init__(holdout)

    def estimate(self, draws: Draws) -> Tensor:
        blocks = Blocks(draws)
        deviation = blocks.score_deviation()
        score = blocks.score() * reciprocal_or_zero(deviation)
        data = torch.stack([score, blocks.cost.unsqueeze(-1).expand_as(score)], -1)
        gradient = self.correct(ScoreControls(), data, blocks.batch_ndims)
        return blocks.attach(gradient * deviation, whitened=False)


class IdealCV(ControlVariate):
    """The paper's 'ideal' control variate.

    Component j of the gradient is corrected by the k controls h = Cov̂[s_j, s] - F_j, with the
    coefficients Var̂[h]⁻¹ Cov̂[h, Cov̂[s_j, f]] from other draws. The baseline is fitted as one more
    control. That is k² coefficients where `RegressionCV` has k, so it suits small blocks.

    Arguments:
        pathwise: Whether to estimate the covariances by differentiating the sampler.
        holdout: `"split"`, `"cross_fit"`, `"leave_one_out"` or `"running"`.

    Example:
        >>> import torch_cvvb as cvvb
        >>> loc = torch.tensor(3.0, requires_grad=True)
        >>> q = torch.distributions.Normal(loc, 1.0)
        >>> cvvb.expectation(q, torch.square, IdealCV(), num_samples=20).backward()
        >>> loc.grad.round(decimals=3)
        tensor(6.)
    """

    def __init__(self, pathwise: bool = False, holdout: Holdout = "split") -> None:
        super().__init__(holdout)
        self.pathwise = check_flag("pathwise", pathwise)

    def estimate(self, draws: Draws) -> Tensor:
        blocks = Blocks(draws)
        blocks.check_memory(len(draws.x))
        deviation = blocks.score_deviation()
        factor = blocks.factor() * reciprocal_or_zero(deviation).unsqueeze(-1)
        correction: ControlTerms
        if self.pathwise:
            jacobian, mean_jacobian = blocks.path_jacobian()
            controls = torch.einsum("...ij,...jk->...ik", factor, jacobian - mean_jacobian)
            columns = [controls, matvec(factor, blocks.path_gradient()).unsqueeze(-1)]
            correction = LinearControls()
        else:
            whitened = blocks.whitened_score()
            score = matvec(factor, whitened).unsqueeze(-1)
            cost = blocks.cost[..., None, None].expand_as(score)
            columns = [score, score * whitened.unsqueeze(-2) - factor, cost]
            correction = ScoreControls()
        gradient = self.correct(correction, torch.cat(columns, -1), blocks.batch_ndims)
        return blocks.attach(gradient * deviation, whitened=False)


class LinearControls(ControlTerms):
    """The data are (h, y), for controls h with mean zero. The terms are y - h·α."""

    def fit(self, data: Tensor) -> Tensor:
        return LeastSquares(data[..., :-1]).slopes(data[..., -1])

    def fit_without_each(self, data: Tensor) -> Tensor:
        return LeastSquares(data[..., :-1]).slopes_without_each(data[..., -1])

    def switched_off(self, data: Tensor) -> Tensor:
        return torch.zeros_like(data.sum(0)[..., :-1])

    def terms(self, data: Tensor, coefficients: Tensor) -> Tensor:
        return data[..., -1] - (data[..., :-1] * coefficients).sum(-1)


class ScoreControls(ControlTerms):
    """The data are (h, f), where the first control is a score s. The terms are s f - h·α.

    The fit starts from the mean cost as the coefficient of s, and regresses what is left. So a
    constant in f cancels even when the regression is singular.
    """

    def fit(self, data: Tensor) -> Tensor:
        baseline = data[..., -1].mean(0)
        slopes = LeastSquares(data[..., :-1]).slopes(data[..., 0] * (data[..., -1] - baseline))
        slopes[..., 0] += baseline
        return slopes

    def fit_without_each(self, data: Tensor) -> Tensor:
        score, cost = data[..., 0], data[..., -1]
        regression = LeastSquares(data[..., :-1])
        mean, baselines = cost.mean(0), mean_without_each(cost)
        # The slopes are linear in the target, so two regressions give those for every baseline.
        slopes = regression.slopes_without_each(score * (cost - mean))
        slopes -= regression.slopes_without_each(score) * (baselines - mean).unsqueeze(-1)
        slopes[..., 0] += baselines
        return slopes

    def switched_off(self, data: Tensor) -> Tensor:
        baseline = data[..., -1:].sum(0) / max(len(data), 1)
        return torch.nn.functional.pad(baseline, (0, data.shape[-1] - 2))

    def terms(self, data: Tensor, coefficients: Tensor) -> Tensor:
        others = (data[..., 1:-1] * coefficients[..., 1:]).sum(-1)
        return data[..., 0] * (data[..., -1] - coefficients[..., 0]) - others
