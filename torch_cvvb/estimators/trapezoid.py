"""The trapezoid rule between the states of a discrete unit."""

from torch import Tensor

from ..graphs import reaches
from .checks import Cost, NoGradientError, check_cost
from .indices import call_watched
from .unit_estimator import FEWEST_ENTRIES, SlopeData, SlopeEstimator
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

    Arguments:
        straight_through: The share, from 0 to 1, of the straight-through estimate Cov[z] ∂f/∂z
            to mix in. That adds a bias towards a wider q, which regularises an autoencoder.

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

    def __init__(self, straight_through: float = 0.0) -> None:
        super().__init__()
        if not (isinstance(straight_through, int | float) and 0 <= straight_through <= 1):
            raise ValueError(f"straight_through must be from 0 to 1, but got {straight_through!r}.")
        self.straight_through = float(straight_through)

    def extra_repr(self) -> str:
        return f"straight_through={self.straight_through:g}" if self.straight_through else ""

    def costs(self, units: Units, function: Cost, count: int) -> Tensor:
        """The cost of each draw, whose derivative is that draw's estimate."""
        z = units.differentiable(units.sample(count), self.straight_through)
        cost = call_watched(function, z.to(units.logits.dtype, copy=True))
        if z.requires_grad and not reaches(cost, z.grad_fn):
            raise NoGradientError(function.name)
        if function.is_density:
            cost = cost + units.total(units.path_log_probs(z), keepdim=False).to(cost.dtype)
        check_cost(cost, function.name)
        return cost

    def gradient(self, units: Units, data: SlopeData) -> Tensor:
        assert data.slopes is not None
        score = data.z - units.mean
        gradient = units.trapezoid(score, data.slopes).sum(0)
        if self.straight_through:
            gradient = gradient.lerp(
                2 * units.covariance_times(data.slopes.sum(0)), self.straight_through
            )
        batch_shape = gradient.shape[: gradient.dim() - len(units.event_dims)]
        if data.includes_log_q and batch_shape.numel() >= FEWEST_ENTRIES:
            control = score.sum(0).mul_(data.weight)
            products = units.total(gradient * control).nan_to_num_(0.0, 0.0, 0.0)
            squares = units.total(control * control)
            multiple = coefficient(products.sum() - products, squares.sum() - squares)
            gradient = gradient.addcmul(control, multiple, value=-1)
        return gradient.div_(2)
