"""The choice of an estimator when the caller makes none."""

from torch.distributions import Distribution

from ..distributions import NoFisherError, wrap
from ..distributions.support import support_moves
from .base import Estimator
from .plain import Covariance, Pathwise, Simple
from .regression import RegressionCV, can_regress

__all__ = ["default_estimator"]


def default_estimator(q: Distribution, num_samples: int) -> Estimator:
    """The estimator that `kl` and `expectation` use for this q and this many draws.

    It is `RegressionCV()` if q has a Fisher matrix and there are three more draws than q has
    coordinates in a batch entry, else `Covariance()`, or `Simple()` for one draw. None of them
    differentiates the cost, because nothing shows when autograd misses part of one. Only a q whose
    support moves with its parameters, which they cannot serve, gets `Pathwise()`.

    Example:
        >>> import torch
        >>> default_estimator(torch.distributions.Normal(0.0, 1.0), 50)
        RegressionCV(holdout='leave_one_out')
        >>> default_estimator(torch.distributions.Normal(0.0, 1.0), 4)
        Covariance()
    """
    try:
        wrapped = wrap(q)
    except NoFisherError:
        if support_moves(q):
            return Pathwise()
    else:
        blocks = wrapped.block_shape[len(q.batch_shape) :].numel()
        if can_regress(blocks * wrapped.family().size, num_samples - 1):
            return RegressionCV()
    return Covariance() if num_samples > 1 else Simple()
