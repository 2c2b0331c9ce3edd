"""Looks for signs of an improper posterior that a converged fit does not show."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor

from ...program.model.density import Density
from ...program.model.runner import per_draw
from ...program.model.sites import Site, Tensors
from ..families.approximation import Approximation

__all__ = ["improper_site"]

_WIDEST_SITE, _MOST_SITES = 8, 16
_RADII = (4.0, 8.0, 16.0, 64.0, 512.0, 32768.0)  # in sds of q or of the prior, or in log units
_LOGITS = (8.0, 14.0)  # float32 ends an interval at a logit of about 16, and with it any plateau
_SPREAD_OUT = 6.0  # the sd of a logit under q, from which q is taken to reach that end


def improper_site(q: Approximation) -> str | None:
    """A site along which the density falls no faster than 1/x, however far out, if there is one.

    A Gaussian can settle on such a tail or beside it. Only a flat prior can make one, or factors
    that rise as the prior falls. A model that runs in a loop is left alone, since extreme values
    may hang a solver.
    """
    target = q.target
    if not target.structure.unnormalised:
        return None
    draws, _ = q.sample(16)
    for name, site in target.sites.items():
        if site.bounded and not (site.direct or site.discrete):
            spread_out = draws[name].std(0) > _SPREAD_OUT
            if spread_out.any() and (_is_flat(site) or _rises_at_ends(target, name, draws)):
                return name
    names = [name for name, site in target.sites.items() if _is_suspect(site)][:_MOST_SITES]
    if not (names and target.mapper.mapped):
        return None
    radii = torch.tensor(_RADII, dtype=torch.float64, device=target.device)
    sizes = [draws[name][0].numel() for name in names]
    axes = torch.eye(sum(sizes), dtype=radii.dtype, device=radii.device)
    steps = (torch.cat([axes, -axes])[:, None] * radii[:, None]).flatten(0, 1).split(sizes, 1)
    probes = {name: x[:1].expand(len(steps[0]), *x.shape[1:]) for name, x in draws.items()}
    jacobian = radii.new_zeros(())
    for name, step in zip(names, steps, strict=True):
        x, site = draws[name], target.sites[name]
        step = step.to(x).view_as(probes[name])
        if site.transform is None:
            probes[name] = x[:1] + x.std(0).maximum(site.reach) * step
            continue
        # On the log scale from the prior's centre, since q may have drifted to where it overflows.
        own = step.reshape(len(step), -1).any(1).view(-1, *[1] * (x.dim() - 1))
        logs = torch.where(own, site.start + step, x[:1].log() if site.direct else x[:1])
        beyond = logs.abs() > math.log(torch.finfo(x.dtype).max)
        jacobian = jacobian + per_draw(torch.where(beyond, math.nan, logs * site.direct))
        probes[name] = logs.exp() if site.direct else logs
    mass = (target.log_density(probes) + jacobian).view(2, -1, len(radii)) + radii.log()
    # Compare the last two radii before overflow turns the density into NaN or +inf.
    last = (mass < torch.inf).int().cumprod(-1).sum(-1, keepdim=True) - 1
    outer, inner = mass.gather(-1, last.clamp(min=0)), mass.gather(-1, (last - 1).clamp(min=0))
    flat = (last >= 2) & outer.isfinite() & (outer > inner - 0.05)
    if not flat.any():
        return None
    factors = _factors(target, probes).view_as(mass)
    rising = factors.gather(-1, last.clamp(min=0)) > factors.gather(-1, (last - 1).clamp(min=0)) + 1
    parts = zip(names, flat.split(sizes, 1), (flat & rising).split(sizes, 1), strict=True)
    return next((n for n, a, b in parts if (a if _is_flat(target.sites[n]) else b).any()), None)


def _is_flat(site: Site) -> bool:
    return site.masked or isinstance(site.prior, dist.ImproperUniform)


def _factors(target: Density, draws: Tensors) -> Tensor:
    """The sum of the ``pyro.factor`` statements at each draw."""
    terms = {name: per_draw(term) for name, term in target.terms(draws).items()}
    zero = torch.zeros_like(next(iter(terms.values())))
    return sum((term for name, term in terms.items() if name in target.structure.factors), zero)


def _rises_at_ends(target: Density, name: str, draws: Tensors) -> bool:
    """Whether the factors grow about as one over the distance from an end of a site's interval."""
    probes = {n: x[:1].expand(4, *x.shape[1:]) for n, x in draws.items()}
    logits = draws[name].new_tensor([*_LOGITS, *(-x for x in _LOGITS)])
    probes[name] = logits.view(4, *[1] * (draws[name].dim() - 1)).expand_as(probes[name])
    rises = _factors(target, probes).view(2, 2).diff()
    return bool((rises > 0.9 * (_LOGITS[1] - _LOGITS[0])).any())


def _is_suspect(site: Site) -> bool:
    periodic = isinstance(site.prior, dist.VonMises | dist.SineBivariateVonMises)
    plain = site.support.event_dim == 0 and site.start.numel() <= _WIDEST_SITE
    return plain and not (site.discrete or site.bounded or periodic)
