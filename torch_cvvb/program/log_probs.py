"""A site's log density for `fit`, by a quicker formula where there is one.

Each formula equals torch's for any broadcast and any magnitude. A density that is known to be
nothing but rounding error is NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import broadcast_shape, sum_rightmost
from torch import Tensor
from torch.distributions.utils import probs_to_logits
from torch.nn import functional

from ..private import validate_sample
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
    if type(fn) in _SHORTCUTS:
        if type(fn) is not dist.Independent:  # which leaves that to its base
            validate_sample(fn, value)
        if (term := _SHORTCUTS[type(fn)](fn, value)) is not None:
            return term.expand(broadcast_shape(term.shape, fn.batch_shape))
    term = fn.log_prob(value)
    if any(isinstance(layer, _CANCELLING) for layer in layers(fn)):
        # At huge concentrations these are rounding error, which can look like a high mode.
        term = term.masked_fill(term > 0.5, math.nan)
    return term


def _normal(fn: dist.Normal, value: Tensor) -> Tensor | None:
    return _gaussian(fn.loc, _compact(fn.scale), value) if fn.scale.numel() > _MANY else None


def _bernoulli(fn: dist.Bernoulli, value: Tensor) -> Tensor | None:
    """Under vmap, torch's own takes two exponentials and has a long backward pass."""
    logits = _logits(fn, binary=True)
    if value.dtype != logits.dtype:
        return None
    return functional.logsigmoid(logits) + (value - 1) * logits


def _bernoulli_vector(fn: dist.Bernoulli, value: Tensor) -> Tensor | None:
    """Every row of data against every row of logits, as in a mixture, is a matrix product."""
    logits = _logits(fn, binary=True)
    whole = value.shape[-1:] == logits.shape[-1:] == fn.batch_shape[-1:]
    if value.dtype != logits.dtype or not whole:
        return None
    if math.prod(broadcast_shape(logits.shape, value.shape)) == max(logits.numel(), value.numel()):
        return None
    validate_sample(fn, value)
    # All the terms are negative. With logits times values instead, a large logit would cancel.
    ones = torch.einsum("...i,...i->...", functional.logsigmoid(logits), value)
    return ones + torch.einsum("...i,...i->...", functional.logsigmoid(-logits), 1 - value)


def _categorical(fn: dist.Categorical, value: Tensor) -> Tensor | None:
    """Looks the values up, where torch would fill a table of all the categories for each one."""
    if fn.param_shape.numel() <= _MANY:
        return None
    logits = _logits(fn).expand(*[-1] * len(fn.batch_shape), fn.param_shape[-1])
    rows = torch.arange(logits.shape[:-1].numel(), device=logits.device).view(logits.shape[:-1])
    columns = value.long().masked_fill(value < 0, logits.size(-1))  # which is an error, as in torch
    return logits.reshape(-1, logits.size(-1))[rows, columns]


def _hidden_markov(fn: dist.DiscreteHMM, value: Tensor) -> Tensor:
    """Pyro's own uses a function that cannot be mapped. This too joins the steps pair by pair."""
    states = fn.observation_dist
    steps = log_prob(states, value.unsqueeze(-1 - states.event_dim)).unsqueeze(-2)
    steps = fn.transition_logits + steps
    floor = torch.finfo(steps.dtype).min / 2  # stands for -inf, which would spoil the gradient
    steps = steps.clamp(min=floor)
    while (length := steps.size(-3)) > 1:  # (..., time, from, to)
        first, second = steps[..., : length - 1 : 2, :, :], steps[..., 1::2, :, :]
        pairs = (first[..., None] + second[..., None, :, :]).logsumexp(-2).clamp(min=floor)
        steps = torch.cat([pairs, steps[..., length - length % 2 :, :, :]], -3)
    total = (fn.initial_logits + steps.squeeze(-3).logsumexp(-1)).logsumexp(-1)
    return total.masked_fill(total <= floor, -math.inf)


def _mixture(fn: dist.MixtureSameFamily, value: Tensor) -> Tensor | None:
    """Of normals, with the few components on the first dimension, where the many rows are not."""
    parts = fn.component_distribution
    if type(parts) is not dist.Normal:
        return None
    rank = max(value.dim(), len(fn.batch_shape), len(fn.mixture_distribution.batch_shape))
    loc, scale, logits = (
        _compact(x)[(None,) * (rank + 1 - x.dim())].movedim(-1, 0).contiguous()
        for x in (parts.loc, parts.scale, _logits(fn.mixture_distribution))
    )
    weights = logits.expand(parts.batch_shape[-1], *logits.shape[1:]).log_softmax(0)
    terms = _gaussian(loc, scale, value) + weights
    # Not logsumexp, whose backward pass takes all the exponentials again.
    peak = terms.detach().amax(0).clamp(min=torch.finfo(terms.dtype).min)
    return (terms - peak).exp().sum(0).log() + peak


def _independent(fn: dist.Independent, value: Tensor) -> Tensor | None:
    if type(fn.base_dist) not in _SHORTCUTS:
        return None
    vector = type(fn.base_dist) is dist.Bernoulli and fn.reinterpreted_batch_ndims == 1
    if vector and (term := _bernoulli_vector(fn.base_dist, value)) is not None:
        return term
    return sum_rightmost(log_prob(fn.base_dist, value), fn.reinterpreted_batch_ndims)


def _logits(fn: Any, binary: bool = False) -> Tensor:
    if "logits" in vars(fn):
        return _compact(fn.logits)
    return probs_to_logits(_compact(fn.probs), binary)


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
    dist.Categorical: _categorical,
    dist.DiscreteHMM: _hidden_markov,
    dist.MixtureSameFamily: _mixture,
    dist.Independent: _independent,
}
