"""Chooses a variational family, and which sites share which blocks."""

import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch.distributions import constraints

from ...program.density import Density
from ...program.sites import Site
from .approximation import Approximation
from .layout import Group, Layout
from .mixture import MOST_COMPONENTS, Mixture
from .product import Product

__all__ = ["FAMILIES", "Plan", "choose", "covering_plan", "scouting_plan"]

FAMILIES = ("auto", "full_rank", "hierarchical", "factorized", "mixture")

_DENSE = 400  # the most coordinates that "auto" gives a full-rank Gaussian
_DENSE_BY_VALUES = 20  # the same without a gradient, when the regression costs d⁴
_GLOBAL = 64  # the most coordinates in the dense block beside local ones
_BLOCK = 32  # the widest local block
_SCOUT_STEPS = 60
_MATRICES = 40  # d × d matrices alive at once in a dense fit


@dataclass
class Plan:
    """The shape of an approximation. It is saved with a posterior, so it holds plain data.

    Attributes:
        family: One of ``FAMILIES`` other than ``"auto"``.
        differentiable: Whether steps may use the gradient of the density.
        dense: The sites in the dense Gaussian block.
        groups: The sites in small Gaussian blocks.
        factors: The sites that have an exponential family of their own.
    """

    family: str
    differentiable: bool
    dense: list[str] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    factors: list[str] = field(default_factory=list)

    def build(self, target: Density) -> Approximation:
        """An approximation of this shape, at the sites' starting points."""
        own = {name for name in self.factors if target.sites[name].has_own_family}
        changes = {name: {"direct": name in own} for name in target.sites}
        target = target.variant(changes, self.differentiable)
        layout = (
            Layout(target.sites, self.dense, self.groups) if self.dense or self.groups else None
        )
        if self.family == "mixture" and layout is not None:
            return Mixture(target, layout)
        return Product(target, layout, self.factors)


def choose(target: Density, family: str, probe: bool = True) -> Plan:
    """Settles what ``family`` means for this model, or says why it cannot be had."""
    smooth = target.differentiable
    discrete = [name for name, site in target.sites.items() if site.discrete]
    continuous = {name: site for name, site in target.sites.items() if not site.discrete}
    size = _size(continuous)
    if family == "auto":
        # Labels and long probability vectors are what exponential families describe better.
        conjugate = (discrete or _simplices(continuous) > _GLOBAL) and all(
            site.has_own_family for site in continuous.values()
        )
        if conjugate or (not smooth and size > _DENSE_BY_VALUES):
            family = "factorized"
        else:
            family = "full_rank" if size <= _DENSE else "hierarchical"
    if family == "factorized":
        own = [n for n, site in target.sites.items() if site.has_own_family or not smooth]
        groups = [([n], _count(site)) for n, site in continuous.items() if n not in own]
        return Plan(family, smooth, groups=list(groups), factors=own)
    if family == "mixture" and discrete:
        raise ValueError(
            f"family='mixture' needs continuous sites, but '{discrete[0]}' is discrete. "
            "Sum it out of the model, or use family='auto'."
        )
    if not smooth and (family != "full_rank" or size > 2 * _DENSE_BY_VALUES):
        raise ValueError(
            f"family='{family}' needs the gradient of the log density, which this model does not "
            "have. Use family='auto' or 'factorized', which can do without."
        )
    if family == "hierarchical":
        return Plan(family, smooth, *_split(continuous), factors=discrete)
    _check_memory(family, size, target.device)
    return Plan(family, smooth, dense=list(continuous), factors=discrete)


def scouting_plan(target: Density, dense: bool) -> Plan | None:
    """The joint Gaussian that finds a start for another family, if there can be one."""
    sites = {name: site for name, site in target.sites.items() if not site.discrete}
    size = _size(sites)
    if not sites or (_simplices(sites) > _GLOBAL and not dense):
        return None
    if not target.differentiable and size > _DENSE_BY_VALUES:
        return None
    return choose(target, "full_rank" if size <= _GLOBAL or dense else "hierarchical", probe=False)


def covering_plan(plan: Plan, q: Approximation) -> Plan | None:
    """The mixture that can take the place of a full-rank Gaussian, if one can."""
    fits = plan.family == "full_rank" and plan.differentiable and not plan.factors
    return replace(plan, family="mixture") if fits and q.size <= _GLOBAL else None


def _size(sites: Mapping[str, Site]) -> int:
    return sum(site.start.numel() for site in sites.values())


def _simplices(sites: Mapping[str, Site]) -> int:
    return _size({n: site for n, site in sites.items() if site.support is constraints.simplex})


def _count(site: Site) -> int:
    """Into how many blocks to cut a site: one for each batch entry, unless that is too wide."""
    size, entries = site.start.numel(), site.batch_shape.numel()
    return entries if size // entries <= _BLOCK else size


def _split(sites: Mapping[str, Site]) -> tuple[list[str], list[Group]]:
    """Makes the largest plates local, until the rest fits in a small dense block."""
    alike: dict[tuple, dict[str, Site]] = defaultdict(dict)
    for name, site in sites.items():
        count = _count(site)
        key: tuple = (frozenset(site.plates), count) if count > 1 else (name, count)
        if (_size(alike[key]) + site.start.numel()) // count > _BLOCK:
            key = (name, count)
        alike[key][name] = site
    # Each local coordinate keeps its dependence on every dense one, which costs their product.
    most = max(8, min(_GLOBAL, 20_000_000 // max(_size(sites), 1)))
    dense, groups = dict(sites), list[Group]()
    # Among groups of one size, later sites go first: the first ones tend to be the global ones.
    for key, group in sorted(alike.items(), key=lambda item: _size(item[1]))[::-1]:
        if group and (_size(dense) > most or (not groups and key[1] > 1)):
            groups.append((list(group), key[1]))
            for name in group:
                del dense[name]
    return list(dense), groups


def _check_memory(family: str, size: int, device: torch.device) -> None:
    needed = 8 * _MATRICES * size**2 * (MOST_COMPONENTS if family == "mixture" else 1)
    if size > _DENSE // 4 and needed > (available := _memory(device)):
        raise ValueError(
            f"family='{family}' needs about {needed / 2**30:,.0f} GB for {size:,} latent "
            f"coordinates, and there are {available / 2**30:,.0f} GB of memory. Use "
            "family='hierarchical' (which 'auto' picks) or 'factorized': both are linear in size."
        )


def _memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        total = 16 * 2**30  # Windows does not say
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total
