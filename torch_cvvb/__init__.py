"""Control variates and stochastic linear regression for variational Bayes."""

from . import distributions
from .distributions import wrap
from .infer import protocol as _protocol  # noqa: F401  (lets pyro.sample take wrappers)

__all__ = ["distributions", "wrap"]
