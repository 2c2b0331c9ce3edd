"""Control variates and stochastic linear regression for variational Bayes."""

from . import distributions, estimators, optim
from .distributions import wrap
from .elbo import JitTraceCV_ELBO, TraceCV_ELBO
from .estimators import expectation, importance_weighted, kl
from .measurement import measure_gradient
from .optim import Learnable
from .posterior import Posterior, fit, load
from .program import registration as _protocol  # noqa: F401  (lets pyro.sample take wrappers)
from .svi import NaturalSVI

__version__ = "0.2.0"

__all__ = [
    "JitTraceCV_ELBO",
    "Learnable",
    "NaturalSVI",
    "Posterior",
    "TraceCV_ELBO",
    "distributions",
    "estimators",
    "expectation",
    "fit",
    "importance_weighted",
    "kl",
    "load",
    "measure_gradient",
    "optim",
    "wrap",
]
