"""Control variates and stochastic linear regression for variational Bayes."""

from . import distributions, estimators, optim
from .distributions import wrap
from .estimators import expectation, importance_weighted, kl
from .infer.elbo import JitTraceCV_ELBO, TraceCV_ELBO
from .infer.fit import Posterior, fit, load
from .infer.program import protocol as _protocol  # noqa: F401  (lets pyro.sample take wrappers)
from .infer.svi import NaturalSVI
from .optim import Learnable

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
    "optim",
    "wrap",
]
