"""What one run leaves for the gradient: plain tensors, with the particles first."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...estimators.surrogate import Recipe
from ..mapping import requires_grad, unmapped
from .costs import cost_of, plan_for, possible_parents
from .handler import Draw, DrawHandler, is_point_mass
from .layouts import Layout
from .terms import Term

__all__ = ["Run", "Site", "Tap", "merge_sites", "summarise"]


class Tap(NamedTuple):
    """A tensor in the graph whose gradient is wanted, and the dimension of its particles."""

    tensor: Tensor
    dim: int | None

    def particles_first(self, gradient: Tensor | None) -> Tensor:
        """The tensor's gradient, laid out like a site's values."""
        gradient = torch.zeros_like(self.tensor) if gradient is None else gradient
        return gradient[None] if self.dim is None else gradient.movedim(self.dim, 0)


@dataclass
class Site:
    """A guide site whose gradient is estimated here rather than left to autograd.

    Attributes:
        name: The site's name.
        recipe: Its family's recipe, if it has one that applies.
        value: The draws of its base distribution.
        parameters: The tensors that rebuild that distribution.
        factor: The scale and masks on its log density, which broadcast against ``value``.
        taps: Where to read the gradient of the other terms with respect to ``value``.
        fixed: Whether its distribution is known not to depend on another draw.
        subsampled: Whether its entries change from step to step.
        distribution: Its base distribution, if there is no recipe and all particles share it.
        cost: For a score-function site, log q - log p over the terms that depend on each entry.
        log_prob: For such a site, its log density without scale or mask.
    """

    name: str
    recipe: Recipe | None
    value: Tensor
    parameters: dict[str, Tensor]
    factor: Tensor | float
    taps: list[Tap]
    fixed: bool
    subsampled: bool
    distribution: Any = None
    cost: Tensor | None = None
    log_prob: Tensor | None = None


@dataclass
class Run:
    """One run of the guide and model. Sums are over its particles.

    Attributes:
        loss: The sum of log q - log p, as a constant.
        direct: The part of the surrogate loss that autograd can simply differentiate.
        sites: The sites that add to that gradient.
        plain: What the guide's other latent sites got, by name.
        sums: Each term with its sum, to tell which of them was not finite.
        parameters: The unconstrained parameters that the run asked Pyro for.
        tracking_helps: Whether the tracker found more than the order of the sites shows.
    """

    loss: Tensor
    direct: Tensor | None = None
    sites: list[Site] = field(default_factory=list)
    plain: dict[str, str] = field(default_factory=dict)
    sums: list[tuple[Term, Tensor]] = field(default_factory=list)
    parameters: list[Tensor] = field(default_factory=list)
    tracking_helps: bool = False


def summarise(
    terms: Sequence[Term], handler: DrawHandler, independent: bool, gradient: bool
) -> Run:
    """Sorts a run's terms into those left to autograd and the sites that get controls.

    Arguments:
        terms: The run's terms.
        handler: The handler that made its draws.
        independent: Whether the guide is known to make all its draws independently.
        gradient: Whether more than the loss is wanted.
    """
    layout, totals = handler.layout, [term.log_prob.sum() for term in terms]
    log_q = [total for term, total in zip(terms, totals, strict=True) if term.in_guide]
    log_p = _sum(totals[len(log_q) :])
    run = Run(
        loss=layout.total((_sum(log_q) - log_p).detach()),
        sums=[(term, unmapped(total)) for term, total in zip(terms, totals, strict=True)],
        parameters=list(handler.parameters.values()),
    )
    if not gradient:
        return run

    possible = possible_parents(terms)
    tracked = [term.parents for term in terms if term.parents is not None]
    direct = []
    for term, total, upstream in zip(terms, log_q, possible, strict=False):
        draw, cost = handler.draws.get(term.name), None
        if draw is None or not _takes_controls(term, draw):
            direct += _as_in_pyro(term, total, terms)
            if not term.site["is_observed"]:
                kind = "Delta" if is_point_mass(term.site["fn"]) else "Pathwise"
                run.plain[term.name] = kind if term.score is None else "Simple"
            continue

        if not draw.reparameterised:
            plan = plan_for(term, terms, tracked or possible)
            run.tracking_helps |= bool(tracked) and plan != plan_for(term, terms, possible)
            cost = cost_of(term, terms, plan)
        alone = independent or draw.untouched or upstream == {term.name}
        if draw.parents is not None and layout.count == 1:
            run.tracking_helps |= alone == bool(draw.parents) and draw.reparameterised
            alone = not draw.parents
        run.sites.append(_site(term, draw, layout, alone, cost))
        if draw.log_jacobian is not None:
            direct.append(-(draw.log_jacobian * _factor(term, draw, 0)).sum())
    run.direct = layout.total(_sum(direct) - log_p)
    return run


def _sum(scalars: Sequence[Tensor]) -> Tensor:
    return sum(scalars[1:], scalars[0]) if scalars else torch.zeros(())


def _as_in_pyro(term: Term, total: Tensor, terms: Sequence[Term]) -> list[Tensor]:
    """Trace_ELBO's surrogate loss: for flows, point masses, factors and rejection samplers."""
    parts = []
    if term.pathwise is not None:
        parts.append(total if term.pathwise is term.log_prob else term.pathwise.sum())
    if term.score is not None:
        plan = {i: term.plates & other.plates for i, other in enumerate(terms)}
        parts.append((cost_of(term, terms, plan) * term.score).sum())
    return parts


def merge_sites(runs: Sequence[Run]) -> list[Site]:
    """Gathers, from runs of one particle each, the draws of a site that have the same form."""
    if len(runs) == 1:
        return runs[0].sites
    groups: dict[tuple, list[Site]] = {}
    for site in (site for run in runs for site in run.sites):
        form = site.recipe, site.value.shape, site.cost is None or site.cost.shape
        shapes = tuple(parameter.shape for parameter in site.parameters.values())
        groups.setdefault((site.name, *form, shapes), []).append(site)
    return [_merged(group, len(runs)) for group in groups.values()]


def _merged(group: Sequence[Site], num_runs: int) -> Site:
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
        value=joined("value"),
        parameters={k: torch.cat([site.parameters[k] for site in group]) for k in first.parameters},
        factor=factor,
        taps=[tap for site in group for tap in site.taps],
        fixed=len(group) == num_runs and all(site.fixed for site in group),
        distribution=None,
        cost=joined("cost"),
        log_prob=joined("log_prob"),
    )


def _takes_controls(term: Term, draw: Draw) -> bool:
    """Whether the site is an ordinary score-function site, or a pathwise one of a known family."""
    if term.log_prob.shape != draw.q.batch_shape:  # a mask or a scale has added dimensions
        return False
    if term.pathwise is not None and term.score is not None:  # a sampler with rules of its own
        return False
    if not draw.reparameterised:
        return True
    has_path = draw.recipe is not None and draw.recipe.path is not None
    return has_path and requires_grad(draw.x) and not requires_grad(term.site["scale"])


def _site(term: Term, draw: Draw, layout: Layout, alone: bool, cost: Tensor | None) -> Site:
    batch_dims, recipe = len(draw.q.batch_shape), draw.recipe
    parameters = recipe.parameters(draw.base) if recipe else {}
    varies = [layout.varies(value, value.dim() - batch_dims) for value in parameters.values()]
    fixed = alone if not varies or None in varies else not any(varies)

    event_dim = draw.x.dim() - batch_dims
    factor = _factor(term, draw, event_dim)
    site = Site(
        name=term.name,
        recipe=recipe,
        value=layout.lift(draw.x, event_dim),
        parameters={k: layout.lift(v, v.dim() - batch_dims) for k, v in parameters.items()},
        factor=layout.lift(factor, event_dim) if isinstance(factor, Tensor) else factor,
        taps=[Tap(*layout.locate(draw.x, event_dim))] if requires_grad(draw.x) else [],
        fixed=fixed,
        subsampled=any(f.size < (f.full_size or 0) for f in term.site["cond_indep_stack"]),
        distribution=draw.base if recipe is None and layout.shares(draw.base) else None,
    )
    if cost is not None:
        site.value, site.cost = site.value.detach(), layout.lift(cost)
        # The score of the draw, which a mask on the density does not change.
        log_prob = term.score
        if draw.masks or log_prob is None:
            log_prob = draw.base.log_prob(draw.x).reshape(*draw.q.batch_shape, -1).sum(-1)
        site.log_prob = layout.lift(log_prob)
    return site


def _factor(term: Term, draw: Draw, event_dim: int) -> Tensor | float:
    """All that multiplies the site's log density, with ``event_dim`` dimensions after the batch."""
    scale, mask, batch_shape = term.site["scale"], term.site["mask"], draw.q.batch_shape
    parts = [part for part in (scale, mask) if part is not None]
    if not draw.masks and not any(isinstance(part, Tensor) for part in parts):
        return 0.0 if mask is False else float(scale)
    factor = term.log_prob.new_ones(())
    for part in parts:
        factor = factor * part
    rank = len(batch_shape) + event_dim
    factor = factor.expand(batch_shape).reshape(batch_shape + (1,) * event_dim)
    for inner in draw.masks:
        factor = factor * inner.reshape(inner.shape + (1,) * (rank - inner.dim())).to(factor)
    return factor.detach()
