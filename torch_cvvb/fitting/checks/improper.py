"""Looks for signs of an improper posterior that a converged fit does not show."""

import pyro.distributions as dist
import torch

from ...program.model.sites import Site
from ..families.approximation import Approximation

__all__ = ["improper_site"]

_WIDEST_SITE, _MOST_SITES = 8, 16
_RADII = (4.0, 8.0, 16.0, 64.0, 512.0, 32768.0)  # in standard deviations of q


def improper_site(q: Approximation) -> str | None:
    """A site along which the density falls no faster than 1/x, however far out, if there is one.

    A Gaussian can settle on such a tail or beside it. Only a flat prior or a ``pyro.factor`` can
    make one. A model that runs in a loop is left alone, since extreme values may hang a solver.
    """
    target = q.target
    if not target.structure.unnormalised:
        return None
    draws, _ = q.sample(16)
    for name, site in target.sites.items():
        # Rounding ends an interval at a logit of about 16, and with it any plateau.
        if site.bounded and not (site.direct or site.discrete) and draws[name].std(0).max() > 6:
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
        x = draws[name]
        x = x.log() if target.sites[name].direct else x
        probes[name] = x[:1] + x.std(0) * step.to(x).view_as(probes[name])
        if target.sites[name].direct:  # a Gamma factor: probe it on the log scale too
            jacobian = jacobian + probes[name].reshape(len(step), -1).sum(1)
            probes[name] = probes[name].exp()
    mass = (target.log_density(probes) + jacobian).view(2, -1, len(radii)) + radii.log()
    # Compare the last two radii before overflow turns the density into NaN or +inf.
    last = (mass < torch.inf).int().cumprod(-1).sum(-1, keepdim=True) - 1
    outer, inner = mass.gather(-1, last.clamp(min=0)), mass.gather(-1, (last - 1).clamp(min=0))
    flat = ((last >= 2) & outer.isfinite() & (outer > inner - 0.05)).any(0).flatten()
    return next((n for n, part in zip(names, flat.split(sizes), strict=True) if part.any()), None)


def _is_suspect(site: Site) -> bool:
    periodic = isinstance(site.prior, dist.VonMises | dist.SineBivariateVonMises)
    plain = site.support.event_dim == 0 and site.start.numel() <= _WIDEST_SITE
    return plain and not (site.discrete or site.bounded or periodic)
