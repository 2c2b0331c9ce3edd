"""A controlled site as the estimators see it: plain tensors, with the particles first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..estimators.surrogate import Recipe
from ..program.guide.draws import Draw
from ..program.guide.layouts import ParticleLayout
from ..program.guide.tracing import Term
from ..vmap.inplace import padded
from ..vmap.mapper import requires_grad

__all__ = ["ControlledSite", "GradientSource", "density_factor", "merge_sites", "site_of"]

_BY_PARTICLE = ("value", "cost", "log_prob", "noise", "noise_gradient", "relaxed_cost")


class GradientSource(NamedTuple):
    """A tensor in the graph whose gradient is wanted, and the dimension of its particles."""

    tensor: Tensor
    dim: int | None

    def particles_first(self, gradient: Tensor | None) -> Tensor:
        """The tensor's gradient, laid out like a site's values."""
        gradient = torch.zeros_like(self.tensor) if gradient is None else gradient
        return gradient[None] if self.dim is None else gradient.movedim(self.dim, 0)


@dataclass
class ControlledSite:
    """A guide site whose gradient is estimated here rather than left to autograd.

    Attributes:
        name: The site's name.
        recipe: Its family's recipe, if it has one.
        value: The draws of its base distribution.
        parameters: The tensors that rebuild that distribution.
        factor: The scale and masks on its log density, which broadcast against ``value``.
        sources: Where to read the gradient of the other terms with respect to ``value``.
        fixed: Whether its distribution is known not to depend on another draw.
        subsampled: Whether its entries change from step to step.
        distribution: Its base distribution, if there is no recipe and all particles share it.
        cost: For a score-function site, log q - log p over the terms that depend on each entry.
        log_prob: For such a site, its log density without scale or mask.
        is_served: Whether its draws were made for ``DisARM`` or ``Rebar``.
        noise: For ``Rebar``, the noise behind the draws.
        noise_gradient: The gradient of the relaxed loss with respect to that.
        relaxed_cost: The cost in the relaxed run.
    """

    name: str
    recipe: Recipe | None
    value: Tensor
    parameters: dict[str, Tensor]
    factor: Tensor | float
    sources: list[GradientSource]
    fixed: bool
    subsampled: bool
    distribution: Any = None
    cost: Tensor | None = None
    log_prob: Tensor | None = None
    is_served: bool = False
    noise: Tensor | None = None
    noise_gradient: Tensor | None = None
    relaxed_cost: Tensor | None = None


def merge_sites(runs: Sequence[list[ControlledSite]]) -> list[ControlledSite]:
    """Gathers, from runs of one particle each, the draws of a site that have the same form."""
    if len(runs) == 1:
        return runs[0]
    groups: dict[tuple, list[ControlledSite]] = {}
    for site in (site for run in runs for site in run):
        form = site.recipe, site.value.shape, site.cost is None or site.cost.shape, site.is_served
        shapes = tuple(parameter.shape for parameter in site.parameters.values())
        groups.setdefault((site.name, *form, shapes), []).append(site)
    return [_merged(group, len(runs)) for group in groups.values()]


def _merged(group: Sequence[ControlledSite], num_runs: int) -> ControlledSite:
    first = group[0]

    def joined(name: str) -> Any:
        parts = [getattr(site, name) for site in group]
        return None if parts[0] is None else torch.cat(parts)

    factor = first.factor
    if any(isinstance(site.factor, Tensor) or site.factor != factor for site in group):
        factors = [torch.as_tensor(site.factor, device=first.value.device) for site in group]
        shape = torch.broadcast_shapes(*(f.shape for f in factors), (1,) * first.value.dim())
        factor = torch.cat([f.expand(shape) for f in factors])
    return replace(
        first,
        parameters={k: torch.cat([site.parameters[k] for site in group]) for k in first.parameters},
        factor=factor,
        sources=[source for site in group for source in site.sources],
        fixed=len(group) == num_runs and all(site.fixed for site in group),
        distribution=None,
        **{name: joined(name) for name in _BY_PARTICLE},
    )


def site_of(
    term: Term, draw: Draw, layout: ParticleLayout, alone: bool, cost: Tensor | None
) -> ControlledSite:
    """Lifts a draw out of its run. ``alone`` says if it is known to depend on no other draw."""
    batch_dims, recipe = len(draw.q.batch_shape), draw.recipe
    parameters = recipe.parameters(draw.base) if recipe else {}
    varies = [layout.varies(value, value.dim() - batch_dims) for value in parameters.values()]
    fixed = alone if not varies or None in varies else not any(varies)

    event_dim = draw.x.dim() - batch_dims
    factor = density_factor(term, draw, event_dim)
    site = ControlledSite(
        name=term.name,
        recipe=recipe,
        value=layout.lift(draw.x, event_dim),
        parameters={k: layout.lift(v, v.dim() - batch_dims) for k, v in parameters.items()},
        factor=layout.lift(factor, event_dim) if isinstance(factor, Tensor) else factor,
        sources=[GradientSource(*layout.locate(draw.x, event_dim))]
        if requires_grad(draw.x)
        else [],
        fixed=fixed,
        subsampled=any(f.size < (f.full_size or 0) for f in term.site["cond_indep_stack"]),
        distribution=draw.base if recipe is None and layout.shares(draw.base) else None,
        is_served=draw.is_served,
    )
    if cost is not None:
        site.value, site.cost = site.value.detach(), layout.lift(cost)
        # The score of the draw, which a mask on the density does not change.
        log_prob = term.score
        if draw.masks or log_prob is None:
            log_prob = draw.base.log_prob(draw.x).reshape(*draw.q.batch_shape, -1).sum(-1)
        site.log_prob = layout.lift(log_prob)
    return site


def density_factor(term: Term, draw: Draw, event_dim: int) -> Tensor | float:
    """All that multiplies the site's log density, with ``event_dim`` dimensions after the batch."""
    scale, mask, batch_shape = term.site["scale"], term.site["mask"], draw.q.batch_shape
    parts = [part for part in (scale, mask, term.weight) if part is not None]
    if not draw.masks and not any(isinstance(part, Tensor) for part in parts):
        return float(math.prod(parts))
    factor = term.log_prob.new_ones(())
    for part in parts:
        factor = factor * part
    rank = len(batch_shape) + event_dim
    factor = factor.expand(batch_shape).reshape(batch_shape + (1,) * event_dim)
    for inner in draw.masks:
        factor = factor * padded(inner, rank).to(factor)
    return factor.detach()
