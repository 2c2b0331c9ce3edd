"""Finds the sites whose posterior is in their prior's family, and independent of the rest."""

import torch
from torch import Tensor, distributions
from torch.distributions import constraints

from ...program.model.density import Density
from ...program.model.sites import Site

__all__ = ["conjugate_sites"]

_PRIORS = (
    distributions.Gamma,
    distributions.Exponential,
    distributions.InverseGamma,
    distributions.Beta,
    distributions.Dirichlet,
)
_DRAWS = 8  # two fix a line, and the rest test it
_ROUNDING = 256  # epsilons, of the gradient's size


def conjugate_sites(target: Density) -> list[str]:
    """The sites whose unconstrained gradient is one line in their family's statistic.

    That is ``a - b x`` for a Gamma or a Beta, ``b / x - a`` for an InverseGamma, and for each stick
    of a Dirichlet that of a Beta. All other sites vary meanwhile, so a tie to them breaks it.
    """
    sites = target.sites
    names = [n for n, s in sites.items() if s.has_own_family and isinstance(s.prior, _PRIORS)]
    if not (names and target.differentiable) or target.random:
        return []
    draws = target.scatter(_DRAWS)
    draws |= {name: draws[name] + torch.randn_like(draws[name]) for name in names}
    smooth = [name for name, site in sites.items() if not site.discrete]
    gradients = dict(zip(smooth, target.gradient(draws, smooth)[1], strict=True))
    tolerance = _ROUNDING * target.precision
    return [n for n in names if _is_member(sites[n], draws[n], gradients[n].double(), tolerance)]


def _is_member(site: Site, draws: Tensor, gradient: Tensor, tolerance: float) -> bool:
    assert site.transform is not None
    x, simplex = site.transform(draws.double()), site.support is constraints.simplex
    if simplex:
        x = (x / x.flip(-1).cumsum(-1).flip(-1))[..., :-1]
    elif isinstance(site.prior, distributions.InverseGamma):
        x, gradient = 1 / x, -gradient
    centred = x - x.mean(0)
    b = -(centred * gradient).sum(0) / centred.square().sum(0)
    a = (gradient + b * x).mean(0)
    room = tolerance * (a + b * x.amax(0))
    member = ((gradient - a + b * x).abs() < room).all() & (a > 0).all() & (b > 0).all()
    if simplex:  # each stick's b is the sum of all the concentrations from there on
        member &= ((b - a)[..., :-1] - b[..., 1:]).abs().le(tolerance**0.5 * b[..., :-1]).all()
    return bool(member)
