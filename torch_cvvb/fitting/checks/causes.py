"""Looks for faults in the density itself, which neither another family nor HMC could correct."""

import math
import warnings

import torch

from ...program.mapping import Mapper
from ...program.model.precision import in_both_precisions
from ..families.approximation import Approximation
from ..search.starts import from_priors

__all__ = [
    "at_end_of_range",
    "cancellation",
    "is_rough",
    "needs_float64",
    "priors_are_possible",
    "varies_at_random",
]

_PROBES, _PRIOR_DRAWS = 8, 64
_NUDGE = 0.02  # in sds: a smooth density's second difference over this is next to nothing
# In sds: if rounding keeps log p constant over this distance, its resolution is about a nat.
_STRIDE = 0.5
_ROUGH = 0.5  # nats of noise, at which chains stall and weights mean little
_NOTICEABLE = 0.1  # nats of rounding error, at which they begin to lose efficiency
_EDGE = 16  # a probability within this many epsilons of 0 or 1 has been clamped by torch


def varies_at_random(q: Approximation) -> bool:
    """Whether two runs at the same draws give different densities."""
    if not q.target.random:
        return False
    draws, _ = q.sample(_PROBES)
    first, second = (q.target.log_density(draws) for _ in range(2))
    rounding = q.target.precision * float(first.abs().mean())
    return float((first - second).abs().mean()) > 0.01 + 4 * rounding


def priors_are_possible(q: Approximation) -> bool:
    """Whether any of some draws from the priors has a density. If none has, the model is wrong."""
    draws = q.sample(_PRIOR_DRAWS)[0] | from_priors(q.target, _PRIOR_DRAWS)
    return bool(q.whitening().target.log_density(draws).isfinite().any())


def at_end_of_range(q: Approximation) -> str:
    """A site on an interval whose draws float32 cannot tell from an end, or nothing."""
    target = q.target
    shares = [name for name, site in target.sites.items() if site.bounded and not site.discrete]
    if shares and target.precision > torch.finfo(torch.float64).eps:
        draws, _ = q.sample(_PROBES)
        for name in shares:
            x = draws[name] if target.sites[name].direct else draws[name].sigmoid()
            if (torch.minimum(x, 1 - x).mean(0) < _EDGE * torch.finfo(x.dtype).eps).any():
                return name
    return ""


def cancellation(q: Approximation) -> tuple[str, float] | None:
    """The term with the most rounding error that float64 would cure, and its sd in nats, if any."""
    terms = in_both_precisions(q.target, q.sample(_PROBES)[0])
    errors = {name: float(x.diff(dim=0).std().nan_to_num(0)) for name, x in terms.items()}
    worst = max(errors.items(), key=lambda item: item[1], default=("", 0.0))
    if q.target.shards is not None:
        worst = max(q.target.shards.gather(worst), key=lambda item: item[1])
    return worst if worst[1] > _NOTICEABLE else None


def needs_float64(q: Approximation) -> bool:
    """Whether the model factorises matrices, and float64 changes its density noticeably.

    That may be smooth, and so unlike noise: Pyro adds a jitter that grows with the dtype's epsilon.
    """
    target = q.target
    if not (target.factorises and target.precision > torch.finfo(torch.float64).eps):
        return False
    if target.random or target.tall or not target.mapper.mapped:
        return False
    draws, wide = q.sample(2 * _PROBES)[0], target.widened()
    wide.mapper = Mapper()  # so that a failure here does not make the model run in a loop
    try:
        with warnings.catch_warnings(action="ignore"):
            errors = target.log_density(draws) - wide.log_density(draws)
    except (RuntimeError, TypeError):  # as from an extension that takes float32 only
        return False
    return float(errors[errors.isfinite()].std().nan_to_num(0)) > _NOTICEABLE


def is_rough(q: Approximation) -> bool:
    """Whether log p is noisy, or is constant over a distance on which its gradient is not zero."""
    whitening = q.whitening()
    if not (whitening.size and q.target.differentiable):
        return False
    points, labels = whitening.start(q, _PROBES)
    direction = torch.randn_like(points) / math.sqrt(whitening.size)
    lengths = points.new_tensor([-_NUDGE, 0, _NUDGE, _STRIDE])[:, None, None]
    discrete = {name: torch.cat([x] * len(lengths)) for name, x in labels.items()}
    values, gradients = whitening.evaluate((points + lengths * direction).flatten(0, 1), discrete)
    values, slopes = (
        values.view(len(lengths), -1),
        (gradients.view(-1, *points.shape) * direction).sum(2),
    )
    bends = values[:3].diff(n=2, dim=0).nan_to_num(0, 0, 0).abs()
    # The median of |N(0, 1)| is 0.67, and a second difference has 1 + 4 + 1 times the variance.
    noise = float(bends.median()) / (0.67 * math.sqrt(6))
    level = (values[3] - values[1]).abs() < _NUDGE * _STRIDE * (slopes[1] + slopes[3]).abs()
    return noise > _ROUGH or 2 * int(level.sum()) > _PROBES
