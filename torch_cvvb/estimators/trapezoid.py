"""The trapezoid rule between the states of a discrete unit."""

from torch import Tensor

from .slopes import FEWEST_ENTRIES, SlopeData, SlopeEstimator
from .units import Units
from .weights import coefficient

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

    Near the optimum of a KL divergence, half of the variance is the curvature of f times s. So in
    `kl`, an entry in a batch of eight or more takes off the multiple of s that best fits the other
    entries' estimates. That leaves its mean as it was, and suits entries on a similar scale.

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

    def gradient(self, units: Units, data: SlopeData) -> Tensor:
        assert data.slopes is not None
        score = data.z - units.mean
        gradient = units.trapezoid(score, data.slopes).sum(0)
        batch_shape = gradient.shape[: gradient.dim() - len(units.event_dims)]
        if data.includes_log_q and batch_shape.numel() >= FEWEST_ENTRIES:
            control = score.sum(0).mul_(data.weight)
            products = units.total(gradient * control).nan_to_num_(0.0, 0.0, 0.0)
            squares = units.total(control * control)
            multiple = coefficient(products.sum() - products, squares.sum() - squares)
            gradient.addcmul_(control, multiple, value=-1)
        return gradient.div_(2)
