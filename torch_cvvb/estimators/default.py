"""The choice of an estimator when the caller makes none."""

import sys
import warnings

import torch
from torch.distributions import Distribution, TransformedDistribution

from ..distributions import NoFisherError, wrap
from ..distributions.structure import tensors_in
from ..distributions.support import is_discrete, log_prob_by_inversion, support_moves
from ..private import is_differentiated
from .base import Estimator
from .checks import users_level
from .composition import draw
from .plain import Covariance, Pathwise, Simple
from .regression import RegressionCV, can_regress
from .tangent import TangentCV
from .unit_estimator import FEWEST_ENTRIES
from .units import kind_of

__all__ = ["default_estimator", "warn_if_poor"]

TANGENT = TangentCV()  # It has no state, and a module is slow to make.
# The variance of Covariance() over that of Pathwise() grows in proportion to the coordinates.
MANY_COORDINATES = 100
_WARNED: set[tuple[str, int, str]] = set()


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


def warn_if_poor(estimator: Estimator, q: Distribution) -> None:
    """Names a cure if the default is very noisy, once for each line that calls for it."""
    has_path = q.has_rsample and not is_discrete(q)
    size = q.event_shape.numel()
    if isinstance(estimator, Simple):
        fault = "With one draw the default estimator has no baseline"
        cure = "Take two draws or more" + ", or pass Trapezoid() or Rebar()" * bool(kind_of(q))
    elif isinstance(estimator, Covariance) and has_path and size >= MANY_COORDINATES:
        fault = f"The default estimator uses only the cost's values, for {size} coordinates"
    else:
        return
    if has_path:
        cure = "If the cost is smooth in the draws, pass estimator=Pathwise()"
    message = (
        f"{fault}, and can have hundreds of times the variance of another. {cure}. "
        f"To keep the default without this warning, pass {estimator}."
    )
    level = users_level()
    frame = sys._getframe(level - 1)
    place = frame.f_code.co_filename, frame.f_lineno, message
    if place not in _WARNED and any(map(is_differentiated, tensors_in(q))):
        warnings.warn(message, stacklevel=level)
        _WARNED.add(place)


@torch.no_grad()
def _is_invertible(q: Distribution) -> bool:
    if not isinstance(q, TransformedDistribution):
        return True
    return log_prob_by_inversion(q, draw(q, 1, reparameterised=False).clone()) is not None
