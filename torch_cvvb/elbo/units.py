"""`DisARM` and `Rebar` at the Bernoulli and one-hot sites of a program."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..estimators.disarm import disarm_gradient
from ..estimators.rebar import rebar_gradient, state_keys
from ..estimators.surrogate import Push, State
from ..estimators.units import UNITS, Units
from .runs import Run
from .sites import ControlledSite, GradientSource

__all__ = ["add_relaxed_runs", "disarm_push", "rebar_push"]


def disarm_push(site: ControlledSite) -> Push:
    """The gradient of an antithetic site, summed over the particles."""
    assert site.cost is not None
    units = _units(site, slice(1))  # the particles share their logits
    gradient = disarm_gradient(units, site.value.to(units.mean), units.spread(site.cost))
    return Push(units.logits, 2 * gradient.sum(0, keepdim=True))


def rebar_push(site: ControlledSite, key: str, draft: Callable[[str, Tensor], State]) -> Push:
    """The gradient of a site that `add_relaxed_runs` has served, for each particle."""
    assert site.cost is not None and site.relaxed_cost is not None
    assert site.noise is not None and site.noise_gradient is not None
    units = _units(site, slice(None))
    z = site.value.to(units.mean)
    path = site.noise_gradient * units.noise_rate(z, site.noise)
    states = [draft(name, z) for name in state_keys(key, site.cost[0].numel())]
    return Push(units.logits, rebar_gradient(units, z, site.cost, site.relaxed_cost, path, states))


def add_relaxed_runs(runs: Sequence[Run], run_relaxed: Callable[[], list[Run]]) -> None:
    """Runs the program at relaxed draws from the same noise, and gives the sites what it finds.

    With the noise of every site held, the relaxed loss is a differentiable function of each one's.
    """
    sites = [(slot, site) for slot, run in enumerate(runs) for site in run.sites if site.is_served]
    if not sites:
        return
    sources = []
    for slot, site in sites:
        noise, dim = runs[slot].noise[site.name]
        sources.append(GradientSource(noise.detach().requires_grad_(), dim))
        runs[slot].noise[site.name] = sources[-1]
    relaxed = run_relaxed()
    totals = [run.direct for run in relaxed if run.direct is not None]
    leaves = [source.tensor for source in sources]
    found = torch.autograd.grad(totals, leaves, retain_graph=True, allow_unused=True)
    for (slot, site), source, gradient in zip(sites, sources, found, strict=True):
        site.noise = source.particles_first(source.tensor.detach())
        site.noise_gradient = source.particles_first(gradient)
        site.relaxed_cost = relaxed[slot].relaxed_costs[site.name]


def _units(site: ControlledSite, particles: slice) -> Units:
    assert site.recipe is not None and site.cost is not None
    logits = site.parameters["logits"][particles]
    return UNITS[site.recipe.family](logits, site.value.dim() - site.cost.dim())
