"""The mistakes that `kl` and `expectation` catch, and what they say about them."""

import inspect
import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions.structure import bounds_of, dtype_of
from ..distributions.support import is_discrete, support_moves
from .base import Draws, Estimator
from .composition import all_entries

__all__ = [
    "Cost",
    "NoGradientError",
    "check_arguments",
    "check_cost",
    "check_draws",
    "check_positive",
    "slope_of",
    "users_level",
]

LIBRARIES = {"torch", "pyro", "torch_cvvb"}
MIN_DRAWS = 8  # Fewer could be equal by chance.
MAX_AT_AN_END = 0.005  # The share of values that may be rounded to an end of the support.


@dataclass
class Cost:
    """The user's function as a cost: a floating tensor of the right shape, or the reason why not.

    Attributes:
        function: As it was given.
        name: Of the argument that it was given as.
        q: The distribution whose draws it takes.
        is_density: Whether it is log p, so that the cost is minus it, and log q is to be added.
    """

    function: Any
    name: str
    q: Distribution
    is_density: bool

    def __post_init__(self) -> None:
        if not isinstance(self.q, Distribution):
            raise ValueError(
                f"q must be a torch.distributions.Distribution, but is a {type(self.q).__name__}. "
                "If it is a Learnable, call it: q()."
            )
        if not callable(self.function):
            raise ValueError(
                f"{self.name} must be a function of the draws, but is a "
                f"{type(self.function).__name__}. For a distribution p, pass p.log_prob."
            )

    def __call__(self, x: Tensor) -> Tensor:
        name, shape = self.name, x.shape
        try:
            result = self.function(x)
        except RuntimeError as error:
            if x.requires_grad and "numpy() on Tensor that requires grad" in str(error):
                raise NoGradientError(name) from error
            raise
        if not isinstance(result, Tensor):
            try:
                result = torch.tensor(result, device=x.device)
            except (TypeError, RuntimeError) as error:
                raise ValueError(
                    f"{name} must return a tensor, but returned a {type(result).__name__}."
                ) from error
        expected = shape[:1] + self.q.batch_shape
        if result.shape != expected:
            raise ValueError(
                f"{name} must return one value for each draw and batch entry, of shape "
                f"{tuple(expected)}, but returned shape {tuple(result.shape)} for draws of shape "
                f"{tuple(shape)}. Sum over the event dimensions only. If {name} couples batch "
                "entries, make them one event with Independent(q, n)."
            )
        result = result if result.is_floating_point() else result.to(dtype_of(self.q))
        return -result if self.is_density else result


class NoGradientError(ValueError):
    """Autograd cannot follow the function of this name."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} has no gradient with respect to the draws, and this estimator needs "
            "one. Write it in torch operations, or use a score-based estimator such as "
            "RegressionCV()."
        )


def check_arguments(estimator: object, num_samples: object, name: str = "num_samples") -> None:
    """Refuses an estimator or a number of draws of the wrong kind."""
    if not (estimator is None or isinstance(estimator, Estimator)):
        raise ValueError(
            "estimator must be None or an instance from torch_cvvb.estimators, such as "
            f"RegressionCV(), Covariance() or Pathwise(), but got {estimator!r}."
        )
    is_integer = isinstance(num_samples, numbers.Integral) and not isinstance(num_samples, bool)
    if not is_integer or num_samples < 1:  # type: ignore[operator]
        raise ValueError(f"{name} must be a positive integer, but got {num_samples!r}.")


def check_positive(name: str, value: Any) -> float:
    """The value as a float, if it is a positive number."""
    is_number = isinstance(value, numbers.Real) or (isinstance(value, Tensor) and not value.dim())
    if not (is_number and 0 < value < math.inf):
        raise ValueError(f"{name} must be a positive number, but got {value!r}.")
    return float(value)


def slope_of(values: Tensor, x: Tensor) -> Any:
    """The gradient of each value with respect to its own x, or None if autograd finds none."""
    if not values.requires_grad:
        return None
    return torch.autograd.grad(values.sum(), x, retain_graph=True, allow_unused=True)[0]


def check_cost(cost: Tensor, name: str) -> None:
    """Refuses costs that are not finite."""
    if count := _count(~cost.isfinite()):
        raise ValueError(
            f"{name} is infinite or NaN at {count} of {all_entries(cost).numel()} draws, so the "
            "expectation has no gradient. q must stay where the cost is finite: give it the same "
            "support (with a TransformedDistribution, say), a smaller scale, or float64."
        )


def check_draws(draws: Draws, name: str) -> None:
    """Refuses costs that are not finite, and warns of draws that rounding has spoilt."""
    if _are_unresolved(draws.q, draws.x.detach()):
        warnings.warn(
            f"q is narrower than {draws.x.dtype} can resolve: its draws are all equal, or are "
            "rounded to an end of its support. The gradient will be biased. Use float64, or "
            "another parameterisation.",
            stacklevel=users_level(),
        )
    if _count(~draws.cost.isfinite()):
        check_cost(
            draws.cost, "q.log_prob" if _count(~draws.q.log_prob(draws.x).isfinite()) else name
        )
    if draws.cost_gradient is not None and _count(~draws.cost_gradient.isfinite()):
        raise ValueError(
            f"The gradient of {name} or of q.log_prob is infinite or NaN at some draws. Look for "
            "a torch.where with a non-finite branch, or use RegressionCV(), which needs none."
        )


def users_level() -> int:
    """The `stacklevel` at which the caller's warning names the first line outside the libraries."""
    frame: Any = inspect.currentframe()
    level = 0
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame, level = frame.f_back, level + 1
    return level


def _are_unresolved(q: Distribution, x: Tensor) -> bool:
    if len(x) < MIN_DRAWS or not x.is_floating_point() or is_discrete(q):
        return False
    if _count((x == x[0]).all(0)):
        return not support_moves(q)  # A point mass is meant to be one.
    limits = torch.finfo(x.dtype)
    at_ends = [(x - end).abs() <= limits.tiny + limits.eps * abs(end) for end in bounds_of(q)]
    return sum(map(_count, at_ends)) > max(1, MAX_AT_AN_END * all_entries(x).numel())


def _count(mask: Tensor) -> int:
    return int(all_entries(mask).sum())
