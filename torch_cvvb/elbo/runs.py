"""Sorts the terms of one run into those left to autograd and the sites that get controls."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..private import unmapped
from ..program.guide.branches import is_summed
from ..program.guide.draws import Draw, DrawHandler, Noise
from ..program.guide.layouts import MappedLayout, ParticleLayout
from ..program.guide.minibatches import Minibatch
from ..program.guide.tracing import Term
from ..program.masks import is_point_mass
from ..vmap.mapper import requires_grad
from .costs import CostPlan, Costs, plan_for
from .sites import ControlledSite, density_factor, site_of

__all__ = ["Run", "relaxed_costs", "summarise"]


@dataclass
class Run:
    """One run of the guide and model. Sums are over its particles.

    Attributes:
        loss: The sum of log q - log p, as a constant.
        losses: The parts of that sum, for each particle unless they lie along a plate.
        direct: The part of the surrogate loss that autograd can simply differentiate.
        sites: The sites that add to that gradient.
        plain: What the guide's other latent sites got, by name.
        sums: Each term with its sum, to tell which of them was not finite.
        parameters: The unconstrained parameters that the run asked Pyro for, by name.
        tracking_helps: Whether the tracker found more than the order of the sites shows.
        mapped: Whether its particles ran under the map.
        count: How many particles it has.
        minibatch: What it saw of a subsampled plate, if SVRG can serve that.
        noise: The random numbers that a relaxed run is to share.
        plans: The terms that each score-function site sees, by name.
        relaxed_costs: The costs of those sites, if this run repeats another at relaxed draws.
    """

    loss: Tensor
    losses: Tensor
    direct: Tensor | None = None
    sites: list[ControlledSite] = field(default_factory=list)
    plain: dict[str, str] = field(default_factory=dict)
    sums: list[tuple[Term, Tensor]] = field(default_factory=list)
    parameters: dict[str, Tensor] = field(default_factory=dict)
    tracking_helps: bool = False
    mapped: bool = False
    count: int = 1
    minibatch: Minibatch | None = None
    noise: Noise = field(default_factory=dict)
    plans: dict[str, CostPlan] = field(default_factory=dict)
    relaxed_costs: dict[str, Tensor] = field(default_factory=dict)


def summarise(
    terms: Sequence[Term], handler: DrawHandler, independent: bool, gradient: bool
) -> Run:
    """What the gradient needs of a run, in ordinary tensors.

    Arguments:
        terms: The run's terms.
        handler: The handler that made its draws.
        independent: Whether the guide is known to make all its draws independently.
        gradient: Whether more than the loss is wanted.
    """
    layout, totals = handler.layout, [term.log_prob.sum() for term in terms]
    log_q = [total for term, total in zip(terms, totals, strict=True) if term.in_guide]
    log_p = _sum(totals[len(log_q) :])
    loss, mapped = (_sum(log_q) - log_p).detach(), isinstance(layout, MappedLayout)
    run = Run(
        loss=layout.total(loss),
        losses=unmapped(loss).expand(layout.count if mapped else 1),
        sums=[(term, unmapped(total)) for term, total in zip(terms, totals, strict=True)],
        parameters=handler.parameters,
        noise=handler.noise,
        mapped=mapped,
        count=layout.count,
    )
    run.sums += [(part, unmapped(part.log_prob)) for term in terms for part in term.members]
    if not gradient:
        if run.loss.isfinite():  # then let the traces go, for there may be very many runs
            run.sums.clear()
        return run

    possible, costs = [term.upstream for term in terms], Costs(terms)
    tracked = [t.parents | (t.escaped & t.upstream) for t in terms if t.parents is not None]
    direct = [term.reweighting.sum() for term in terms if term.reweighting is not None]
    for term, total in zip(terms, log_q, strict=False):
        draw, cost = handler.draws.get(term.name), None
        if draw is None or handler.requests.plain or not _takes_controls(term, draw):
            direct += _as_in_pyro(term, total, costs)
            if not term.site["is_observed"]:
                name = term.site["name"] if is_summed(term.site) else term.name
                run.plain[name] = _kind(term, draw, handler)
            continue

        if not draw.reparameterised:
            plan = run.plans[term.name] = plan_for(term, terms, tracked or possible)
            if tracked and not run.tracking_helps:
                run.tracking_helps = plan != plan_for(term, terms, possible)
            cost = costs.of(term, plan)
        alone = independent or draw.untouched or term.upstream == {term.name}
        if draw.parents is not None and layout.count == 1:
            # Tracking may stop only if the cheaper test of independence agrees with it.
            run.tracking_helps |= alone == bool(draw.parents) and draw.reparameterised
            alone = not draw.parents
        run.sites.append(site_of(term, draw, layout, alone, cost))
        if draw.log_jacobian is not None:
            direct.append(-(draw.log_jacobian * density_factor(term, draw, 0)).sum())
    run.direct = layout.total(_sum(direct) - log_p)
    return run


def relaxed_costs(terms: Sequence[Term], first: Run, layout: ParticleLayout) -> dict[str, Tensor]:
    """The cost of each of an earlier run's score-function sites, from these terms."""
    names = [term.name for term in terms]
    if names != [term.name for term, _ in first.sums[: len(names)]]:
        raise ValueError(
            f"At relaxed draws the program has other sites, {names}. Rebar() needs a program that "
            "does not branch on its discrete draws. Use the default estimator."
        )
    costs, owners = Costs(terms), [t for t in terms if t.in_guide and t.name in first.plans]
    return {term.name: layout.lift(costs.of(term, first.plans[term.name])) for term in owners}


def _sum(scalars: Sequence[Tensor]) -> Tensor:
    return sum(scalars[1:], scalars[0]) if scalars else torch.zeros((), device="cpu")


def _kind(term: Term, draw: Draw | None, handler: DrawHandler) -> str:
    if draw is not None and draw.is_served and draw.reparameterised:
        return type(handler.requests.units).__name__
    if is_summed(term.site):
        return "Enumerated"
    if term.score is not None:
        return "Simple"
    return "Delta" if is_point_mass(term.site["fn"]) else "Pathwise"


def _as_in_pyro(term: Term, total: Tensor, costs: Costs) -> list[Tensor]:
    """Trace_ELBO's surrogate loss: for flows, point masses, factors and rejection samplers."""
    parts = []
    if term.pathwise is not None:
        parts.append(total if term.pathwise is term.log_prob else term.pathwise.sum())
    if term.score is not None:
        plan = {i: term.plates & other.plates for i, other in enumerate(costs.terms)}
        parts.append((costs.of(term, plan) * term.score).sum())
    return parts


def _takes_controls(term: Term, draw: Draw) -> bool:
    """Whether the site is an ordinary score-function site, or a pathwise one of a known family."""
    if term.log_prob.shape != draw.q.batch_shape:  # a mask or a scale has added dimensions
        return False
    if not draw.x.numel():
        return False
    if term.pathwise is not None and term.score is not None:  # a sampler with rules of its own
        return False
    if not draw.reparameterised:
        return True
    has_path = draw.recipe is not None and draw.recipe.path is not None
    return has_path and requires_grad(draw.x) and not requires_grad(term.site["scale"])
