"""Decides which terms each score-function site must see, plate entry by plate entry."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .handler import is_point_mass
from .terms import Term

__all__ = ["Plan", "cost_of", "plan_for", "possible_parents"]

Names = frozenset[str]
Plan = dict[int, frozenset[tuple[str, int]]]  # by position of a term, the plates that it keeps


def possible_parents(terms: Sequence[Term]) -> list[Names]:
    """The guide's draws that each term could depend on, judging by the order of the sites alone."""
    parents: list[Names] = []
    history: dict[str, Names] = {}  # the draws that had been made once the guide had set a site
    drawn: Names = frozenset()
    replayed: Names = frozenset()
    for term in terms:
        if term.in_guide:
            if not term.site["is_observed"] and not is_point_mass(term.site["fn"]):
                drawn |= {term.name}
            history[term.name] = drawn
        else:
            replayed = max(replayed, history.get(term.name, replayed), key=len)
        parents.append(drawn if term.in_guide else replayed)
    return parents


def plan_for(owner: Term, terms: Sequence[Term], parents: Sequence[Names]) -> Plan:
    """The terms that depend on a site, each with the plates along which it keeps to its entry.

    A plate that both are in promises that much, unless the dependence passes through a later draw
    that is outside the plate and so has seen every entry.
    """
    plates, name = owner.plates, owner.name
    mixers = {
        term.name: term.plates
        for term, names in zip(terms, parents, strict=True)
        if term.in_guide and name in names and not plates <= term.plates
    }
    return {
        position: plates.intersection(term.plates, *(mixers[n] for n in names & mixers.keys()))
        for position, (term, names) in enumerate(zip(terms, parents, strict=True))
        if term is owner or (name in names and not term.site["infer"].get("_deterministic"))
    }


def cost_of(owner: Term, terms: Sequence[Term], plan: Plan) -> Tensor:
    """log q - log p over the terms of a plan, as a constant shaped like the site's log density."""
    cost, shape = torch.zeros_like(owner.log_prob), owner.log_prob.shape
    for position, plates in plan.items():
        value = terms[position].log_prob.detach()
        kept = {dim for _, dim in plates if -dim <= min(value.dim(), len(shape))}
        kept = {dim for dim in kept if value.shape[dim] == shape[dim]}
        summed = [dim for dim in range(-value.dim(), 0) if dim not in kept]
        if summed:
            value = value.sum(summed, keepdim=True)
        value = value.reshape(value.shape[max(value.dim() - len(shape), 0) :])
        cost = cost + value if terms[position].in_guide else cost - value
    return cost
