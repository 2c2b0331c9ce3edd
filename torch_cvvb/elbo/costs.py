"""Decides which terms each score-function site must see, plate entry by plate entry."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..program.guide.tracing import Term

__all__ = ["CostPlan", "Costs", "plan_for"]

Names = frozenset[str]
Plates = frozenset[tuple[str, int]]
CostPlan = dict[int, Plates]  # by position of a term, the plates that it keeps


def plan_for(owner: Term, terms: Sequence[Term], parents: Sequence[Names]) -> CostPlan:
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

    def of(self, owner: Term, plan: CostPlan) -> Tensor:
        """The cost of a plan, as a constant shaped like the log density of the site it is for."""
        shape = owner.log_prob.shape
        keys = [(position, plates, shape) for position, plates in plan.items()]
        self._reduced.update((key, self._reduce(*key)) for key in keys if key not in self._reduced)
        first, *others = (self._reduced[key] for key in keys)
        return sum(others, first).expand(shape)

    def _reduce(self, position: int, plates: Plates, shape: torch.Size) -> Tensor:
        term = self.terms[position]
        value = term.log_prob.detach()
        kept = {dim for _, dim in plates if -dim <= min(value.dim(), len(shape))}
        kept = {dim for dim in kept if value.shape[dim] == shape[dim]}
        if summed := [dim for dim in range(-value.dim(), 0) if dim not in kept]:
            value = value.sum(summed, keepdim=True)
        if value.dim() > len(shape):
            value = value.reshape(value.shape[value.dim() - len(shape) :])
        return value if term.in_guide else -value
