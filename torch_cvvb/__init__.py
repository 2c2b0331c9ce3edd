"""Control variates and stochastic linear regression for variational Bayes."""

from . import distributions, estimators, optim
from .distributions import wrap
from .estimators import expectation, kl
from .infer.elbo import TraceCV_ELBO
from .infer.fit import Posterior, fit, load
from .infer.program import protocol as _protocol  # noqa: F401  (lets pyro.sample take wrappers)
from .optim import Learnable

__all__ = [
    "Learnable",
    "Posterior",
    "TraceCV_ELBO",
    "distributions",
    "estimators",
    "expectation",
    "fit",
    "kl",
    "load",
    "optim",
    "wrap",
]
