"""Decides which terms each score-function site must see, plate entry by plate entry."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..program.masks import is_point_mass
from ..program.tracing import Term

__all__ = ["Costs", "Plan", "plan_for", "possible_parents"]

Names = frozenset[str]
Plates = frozenset[tuple[str, int]]
Plan = dict[int, Plates]  # by position of a term, the plates that it keeps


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
    dependents = [i for i, names in enumerate(parents) if name in names or terms[i] is owner]
    dependents = [i for i in dependents if not terms[i].site["infer"].get("_deterministic")]
    if not plates:
        return dict.fromkeys(dependents, plates)
    later = [terms[i] for i in dependents if terms[i].in_guide]
    mixers = {term.name: term.plates for term in later if not plates <= term.plates}
    return {
        i: plates.intersection(terms[i].plates, *(mixers[n] for n in parents[i] & mixers.keys()))
        for i in dependents
    }


class Costs:
    """Adds up log q - log p over plans. Each term is reduced once, however many sites see it."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self._reduced: dict[tuple, Tensor] = {}

    def of(self, owner: Term, plan: Plan) -> Tensor:
        """The cost of a plan, as a constant shaped like the log density of the site it is for."""
        shape = owner.log_prob.shape
        keys = [(position, plates, shape) for position, plates in plan.items()]
        self._reduced.update((key, self._reduce(*key)) for key in keys if key not in self._reduced)
        return torch.stack([self._reduced[key] for key in keys]).sum(0)

    def _reduce(self, position: int, plates: Plates, shape: torch.Size) -> Tensor:
        term = self.terms[position]
        value = term.log_prob.detach()
        kept = {dim for _, dim in plates if -dim <= min(value.dim(), len(shape))}
        kept = {dim for dim in kept if value.shape[dim] == shape[dim]}
        if summed := [dim for dim in range(-value.dim(), 0) if dim not in kept]:
            value = value.sum(summed, keepdim=True)
        value = value.reshape(value.shape[max(value.dim() - len(shape), 0) :])
        return (value if term.in_guide else -value).expand(shape)
