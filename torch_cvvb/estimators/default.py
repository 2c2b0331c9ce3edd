"""The choice of an estimator when the caller makes none."""

import torch
from torch.distributions import Distribution, TransformedDistribution

from ..distributions import NoFisherError, wrap
from ..distributions.support import log_prob_by_inversion, support_moves
from .base import Estimator
from .plain import Covariance, Pathwise, Simple
from .regression import RegressionCV, can_regress
from .slopes import FEWEST_ENTRIES
from .tangent import TangentCV
from .units import kind_of

__all__ = ["default_estimator"]

TANGENT = TangentCV()  # It has no state, and a module is slow to make.


def default_estimator(q: Distribution, num_samples: int) -> Estimator:
    """The estimator that `kl` and `expectation` use for this q and this many draws.

    It is `RegressionCV()` if q has a Fisher matrix and there are four more draws than q has
    coordinates in a batch entry, else `Covariance()`, or `Simple()` for one draw. A batch of eight
    or more entries with Bernoulli or one-hot units gets `Covariance()` with a control variate made
    of the cost's tangents. None of these is biased if autograd misses part of the cost. Only a q
    that they cannot serve gets `Pathwise()`: one whose support moves, or a flow with no inverse.

    Example:
        >>> default_estimator(torch.distributions.Normal(0.0, 1.0), 50)
        RegressionCV(holdout='leave_one_out')
        >>> default_estimator(torch.distributions.Normal(0.0, 1.0), 4)
        Covariance()
    """
    has_entries = num_samples > 1 and q.batch_shape and q.batch_shape[-1] >= FEWEST_ENTRIES
    found = kind_of(q) if has_entries else None
    if found and not can_regress(found[0].num_parameters(q.event_shape), num_samples - 1):
        return TANGENT
    try:
        wrapped = wrap(q)
    except NoFisherError:
        if support_moves(q) or not _is_invertible(q):
            return Pathwise()
    else:
        blocks = wrapped.block_shape[len(q.batch_shape) :].numel()
        if can_regress(blocks * wrapped.family().size, num_samples - 1):
            return RegressionCV()
    return Covariance() if num_samples > 1 else Simple()


@torch.no_grad()
def _is_invertible(q: Distribution) -> bool:
    if not isinstance(q, TransformedDistribution):
        return True
    return log_prob_by_inversion(q, q.sample().clone()) is not None
