"""Chooses a variational family, and which sites share which blocks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch.distributions import Beta, Dirichlet, constraints

from ...program.memory import check_memory
from ...program.model.density import Density
from ...program.model.sites import Site
from ...vmap.random_state import seeded
from .approximation import Approximation
from .conjugacy import conjugate_sites
from .layout import Band, Group, Layout
from .mixture import MOST_COMPONENTS, Mixture
from .nested import Nested
from .product import Product
from .sparsity import block_count, exact_pattern, plate_pattern, size_of

__all__ = ["FAMILIES", "Plan", "choose", "covering_plan", "pilot_plan"]

FAMILIES = ("auto", "full_rank", "hierarchical", "factorized", "mixture")

# Coordinates, up to which a dense fit takes less time than detecting the sparsity would.
_SMALL = 200
_DENSE = 1500  # the most that "auto" fits densely: a step costs their cube, and a state 18 MB
_DENSE_BY_VALUES = 20  # the same without a gradient, when the regression costs d⁴
_FEW = 64  # the most coordinates of a dense pilot fit, of a mixture, and of a Gaussian's simplices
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
        band: If the dense sites are really a small dense block and a chain, their arrangement.
        complete: Whether the blocks, band and factors are known to leave out no interaction.
        scales: If q is a nested approximation, the sites on which the others are conditioned.
        asked: If the fit ended before it could choose, the family that it was asked for.
        in_float64: Whether a float32 model's density has to be computed in float64.
        obstacle: Why q is not a nested approximation, if that was tried.
    """

    family: str
    differentiable: bool
    dense: list[str] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    factors: list[str] = field(default_factory=list)
    band: Band | None = None
    complete: bool = False
    scales: list[str] | None = None
    asked: str | None = None
    in_float64: bool = False
    obstacle: str = ""

    def build(self, target: Density) -> Approximation:
        """An approximation of this shape, at the sites' starting points."""
        own = {name for name in self.factors if target.sites[name].has_own_family}
        changes = {name: {"direct": name in own} for name in target.sites}
        target = target.widened() if self.in_float64 and not target.in_float64 else target
        target = target.variant(changes, self.differentiable)
        if self.scales is not None:
            return Nested(target, self.scales)
        layout = None
        if self.dense or self.groups:
            layout = Layout(target.sites, self.dense, self.groups, self.band)
        if self.family == "mixture" and layout is not None:
            return Mixture(target, layout)
        return Product(target, layout, self.factors, self.complete)


def choose(target: Density, family: str, probe: bool = True) -> Plan:
    """Settles what ``family`` means for this model, or says why it cannot be had.

    Without ``probe`` it does not run the model, and goes by the sites and plates alone.
    """
    with seeded(0):  # the choice does not depend on the fit's seed
        return _choose(target, family, probe and target.differentiable and not target.random)


def _choose(target: Density, family: str, probe: bool) -> Plan:
    smooth, automatic = target.differentiable, family == "auto"
    discrete = [name for name, site in target.sites.items() if site.discrete]
    factors = discrete + (conjugate_sites(target) if automatic and probe else [])
    continuous = {name: site for name, site in target.sites.items() if name not in factors}
    size = size_of(continuous)
    if automatic:
        if _suits_factors(target, continuous) or (not smooth and size > _DENSE_BY_VALUES):
            family = "factorized"
        else:
            family = "full_rank" if size <= _SMALL else "hierarchical"
    if family == "factorized":
        own = [n for n, site in target.sites.items() if site.has_own_family or not smooth]
        groups = [([n], block_count(site)) for n, site in continuous.items() if n not in own]
        complete = not (continuous or discrete)
        return Plan(family, smooth, groups=list(groups), factors=own, complete=complete)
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
        pattern = exact_pattern(target, continuous) if probe and size else None
        if pattern or not (automatic and probe and size <= _DENSE):
            dense, local, band = pattern or plate_pattern(continuous)
            return Plan(family, smooth, dense, local, factors, band, complete=bool(pattern))
        family = "full_rank"
    _check_memory(family, size, target.device)
    return Plan(family, smooth, dense=list(continuous), factors=factors)


def pilot_plan(target: Density, dense: bool) -> Plan | None:
    """The joint Gaussian that finds a start for another family, if there can be one."""
    sites = {name: site for name, site in target.sites.items() if not site.discrete}
    size = size_of(sites)
    if not sites or (_simplices(sites) > _FEW and not dense):
        return None
    if not target.differentiable and size > _DENSE_BY_VALUES:
        return None
    return choose(target, "full_rank" if size <= _FEW or dense else "hierarchical", probe=False)


def covering_plan(plan: Plan, q: Approximation) -> Plan | None:
    """The mixture that can take the place of a full-rank Gaussian, if one can."""
    fits = plan.family == "full_rank" and plan.differentiable and not plan.factors
    return replace(plan, family="mixture") if fits and q.size <= _FEW else None


def _suits_factors(target: Density, sites: Mapping[str, Site]) -> bool:
    """Whether exponential families describe all these sites better than a joint Gaussian.

    They do beside discrete sites, and for long probability vectors. If the discrete sites are
    summed out, a Gaussian over a few sites is better, since it keeps their correlations. That fails
    if a prior is concentrated at zero: the logit's long tail makes the gradient very noisy.
    """
    if not all(site.has_own_family for site in sites.values()):
        return False
    if target.structure.summed and (size_of(sites) > _FEW or any(map(_piles_up, sites.values()))):
        return True
    return not sites or _simplices(sites) > _FEW or any(s.discrete for s in target.sites.values())


def _piles_up(site: Site) -> bool:
    if isinstance(prior := site.prior, Beta):
        return bool((prior.concentration0.minimum(prior.concentration1) < 1).any())
    return isinstance(prior, Dirichlet) and bool((prior.concentration < 1).any())


def _simplices(sites: Mapping[str, Site]) -> int:
    return size_of({n: site for n, site in sites.items() if site.support is constraints.simplex})


def _check_memory(family: str, size: int, device: torch.device) -> None:
    if size > _FEW:
        check_memory(
            8 * _MATRICES * size**2 * (MOST_COMPONENTS if family == "mixture" else 1),
            device,
            f"family='{family}' for {size:,} latent coordinates",
            "Use family='hierarchical' or 'factorized': both are linear in size.",
        )
