"""A site's log density, as `fit` needs it: quick, and never rounding error in disguise."""

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions.utils import probs_to_logits
from torch.nn import functional

from ...private import validate_sample
from .supports import layers

__all__ = ["log_prob"]

_MANY = 64  # entries, for fewer of which a shortcut costs more Python than it saves
# Probabilities, so at most one, that are computed as differences of log gamma functions.
_CANCELLING = (
    dist.BetaBinomial,
    dist.DirichletMultinomial,
    dist.GammaPoisson,
    dist.NegativeBinomial,
)


def log_prob(fn: Any, value: Tensor) -> Tensor:
    """``fn.log_prob(value)``, or NaN where that is known to be meaningless."""
    if type(fn) in _SHORTCUTS and (term := _SHORTCUTS[type(fn)](fn, value)) is not None:
        if type(fn) is not dist.Independent:  # which leaves that to its base
            validate_sample(fn, value)
        return term.expand(dist.util.broadcast_shape(term.shape, fn.batch_shape))
    term = fn.log_prob(value)
    if any(isinstance(layer, _CANCELLING) for layer in layers(fn)):
        # At huge concentrations these are rounding error, which can look like a high mode.
        term = term.masked_fill(term > 0.5, math.nan)
    return term


def _normal(fn: dist.Normal, value: Tensor) -> Tensor | None:
    return _gaussian(fn.loc, _compact(fn.scale), value) if fn.scale.numel() > _MANY else None


def _bernoulli(fn: dist.Bernoulli, value: Tensor) -> Tensor | None:
    """Under vmap, torch's own takes two exponentials and has a long backward pass."""
    if "probs" in vars(fn) or value.dtype != fn.logits.dtype:
        return None
    return functional.logsigmoid(fn.logits) + (value - 1) * fn.logits


def _mixture(fn: dist.MixtureSameFamily, value: Tensor) -> Tensor | None:
    """Of normals, with the few components on the first dimension, where the many rows are not."""
    parts = fn.component_distribution
    if type(parts) is not dist.Normal:
        return None
    rank = max(value.dim(), len(fn.batch_shape))
    loc, scale, logits = (
        _compact(x)[(None,) * (rank + 1 - x.dim())].movedim(-1, 0).contiguous()
        for x in (parts.loc, parts.scale, _logits(fn.mixture_distribution))
    )
    weights = logits.expand(parts.batch_shape[-1], *logits.shape[1:]).log_softmax(0)
    return (_gaussian(loc, scale, value) + weights).logsumexp(0)


def _independent(fn: dist.Independent, value: Tensor) -> Tensor | None:
    if type(fn.base_dist) not in _SHORTCUTS:
        return None
    return sum_rightmost(log_prob(fn.base_dist, value), fn.reinterpreted_batch_ndims)


def _logits(fn: Any) -> Tensor:
    return fn.logits if "logits" in vars(fn) else probs_to_logits(_compact(fn.probs))


def _gaussian(loc: Tensor, scale: Tensor, value: Tensor) -> Tensor:
    constant = -0.5 * math.log(2 * math.pi) - scale.log()
    z = (loc - value) * (math.sqrt(0.5) / scale)
    return constant - z * z


def _compact(x: Tensor) -> Tensor:
    """Undoes the broadcast by a plate, after which torch would take a logarithm for every row."""
    for dim, stride in enumerate(x.stride()):
        if stride == 0 and x.size(dim) > 1:
            x = x.narrow(dim, 0, 1)
    return x


_SHORTCUTS: dict[type, Callable[[Any, Tensor], Tensor | None]] = {
    dist.Normal: _normal,
    dist.Bernoulli: _bernoulli,
    dist.MixtureSameFamily: _mixture,
    dist.Independent: _independent,
}
