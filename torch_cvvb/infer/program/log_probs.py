"""A site's log density, as `fit` needs it: quick, and never rounding error in disguise."""

import math
from typing import Any

import pyro.distributions as dist
from torch import Tensor

from .supports import layers

__all__ = ["log_prob"]

# Probabilities, so at most one, that are computed as differences of log gamma functions.
_CANCELLING = (
    dist.BetaBinomial,
    dist.DirichletMultinomial,
    dist.GammaPoisson,
    dist.NegativeBinomial,
)


def log_prob(fn: Any, value: Tensor) -> Tensor:
    """``fn.log_prob(value)``, or NaN where that is known to be meaningless."""
    if type(fn) is dist.Normal and not fn._validate_args and fn.scale.numel() > 64:
        return _normal(fn.loc, fn.scale, value)
    term = fn.log_prob(value)
    if any(isinstance(layer, _CANCELLING) for layer in layers(fn)):
        # At huge concentrations these are rounding error, which can look like a high mode.
        term = term.masked_fill(term > 0.5, math.nan)
    return term


def _normal(loc: Tensor, scale: Tensor, value: Tensor) -> Tensor:
    """Takes the logarithm of a broadcast scale once, where torch takes it for every entry."""
    for dim, stride in enumerate(scale.stride()):
        if stride == 0:
            scale = scale.narrow(dim, 0, 1)
    constant = -0.5 * math.log(2 * math.pi) - scale.log()
    z = (loc - value) * (math.sqrt(0.5) / scale)
    return constant - z * z
