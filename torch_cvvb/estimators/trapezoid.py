"""The trapezoid rule between the states of a discrete unit."""

from torch import Tensor

from .slopes import SlopeEstimator
from .units import Units

__all__ = ["Trapezoid"]


class Trapezoid(SlopeEstimator):
    """A biased gradient for Bernoulli and one-hot categorical units, from one draw.

    The true gradient is a sum of the differences that f makes between two states of a unit. This
    takes each to be the mean of the slopes at its two ends, and a draw sees one of the ends. With
    s = z - E[z], the estimate for a unit's logits is

        (Cov[z] + s sᵀ) ∂f/∂z / 2,

    which for a Bernoulli unit is |s| ∂f/∂z / 2. It is also known as ZGR, and as ReinMax.

    There is no temperature, and f sees only discrete values. It is unbiased if f is quadratic in
    each unit, and biased otherwise: like that of `Regression`, its bias does not average away over
    the steps of a fit. f must be written so that autograd can differentiate it with respect to z.

    Example:
        >>> import torch, torch_cvvb as cvvb
        >>> logits = torch.zeros((), requires_grad=True)
        >>> q = torch.distributions.Bernoulli(logits=logits)
        >>> cvvb.expectation(q, lambda z: 8 * z, Trapezoid(), num_samples=1).backward()
        >>> logits.grad
        tensor(2.)
    """

    unbiased = False
    needs_slopes = True

    def gradient(self, units: Units, z: Tensor, cost: Tensor, slopes: Tensor | None) -> Tensor:
        assert slopes is not None
        return units.trapezoid(z, slopes).sum(0).div_(2 * len(z))
