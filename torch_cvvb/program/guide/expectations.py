"""Turns the terms of an enumerated run into terms whose plain sum is log q - log p."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..enumeration import Sums, SumTerm
from ..masks import without_masks
from ..tables import Axes, Table, plates_of
from .branches import is_repeat, is_summed
from .terms import Term

__all__ = ["expected_terms"]


def expected_terms(
    guide: Sequence[Term], model: Sequence[Term], forks: Mapping[str, int]
) -> list[Term]:
    """Sums the model's enumerated sites out, and weighs each term by the guide's.

    Arguments:
        guide: The guide's terms on one branch.
        model: The model's.
        forks: The number of values of each sequentially enumerated site.

    Returns:
        The terms that no earlier branch has given, the guide's first.
    """
    axes = Axes(term.site for term in (*guide, *model))
    weights, terms = _Weights(axes), []
    for term in guide:
        if term.name in forks:
            weights.forks.append((_probability(term, axes), term, forks[term.name]))
        elif term.site["name"] in axes.variables:
            weights.conditionals[term.site["name"]] = _probability(term, axes)
        if not is_repeat(term.site):
            terms.append(weights.applied(term))

    by_name = {term.site["name"]: term for term in model}
    log_probs = {name: term.unscaled for name, term in by_name.items()}
    sums = Sums([term.site for term in model], log_probs, axes, weights.conditionals)
    last = {group.sites[-1]["name"]: group for group in sums.groups}
    for name, term in by_name.items():
        if name in last:
            members = [by_name[site["name"]] for site in last[name].sites]
            terms.append(weights.summed(last[name], members))
        elif name not in sums.absorbed:
            terms.append(weights.applied(term))
    return terms


class _Weights:
    """The probabilities of the guide's enumerated values.

    A guide is a product of normalised conditionals, so a marginal needs only the ancestors of its
    variables. Each is kept for those after it, which makes the time linear in a chain's length.

    Attributes:
        conditionals: Of each site enumerated in parallel, given its parents.
        forks: The probability of each sequential site so far, its term and its number of values.
    """

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        self.conditionals: dict[str, Table] = {}
        self.forks: list[tuple[Table, Term, int]] = []
        self._marginals: dict[frozenset[str], Table | None] = {frozenset(): None}

    def applied(self, term: Term) -> Term:
        """A site's term, weighted entry by entry."""
        site, axes = term.site, self.axes
        variables = axes.variables_in(site, term.log_prob)
        if not (variables or self.forks) or site["infer"].get("_deterministic"):
            return term
        axes.table(site, term.log_prob)  # which refuses a dimension that has no name
        table, share = self._weight(variables.values(), plates_of(site))
        weight = share if table is None else _times(axes.tensor(table, site), share)
        value = _weighted(term.log_prob, weight)
        new = replace(term, log_prob=value, pathwise=value, weight=weight)
        new.variables = frozenset((name, dim) for dim, name in variables.items())
        if term.in_guide and not is_summed(site):
            if isinstance(weight, Tensor):
                new.reweighting, weight = _weighted(term.log_prob.detach(), weight), weight.detach()
            if site["infer"].get("num_samples") and site["infer"].get("enumerate"):
                new.score = new.reweighting = None  # its score is in the weight
            else:
                new.pathwise = None if term.pathwise is None else _weighted(term.pathwise, weight)
        return new

    def summed(self, group: SumTerm, members: Sequence[Term]) -> Term:
        """The term of a sum in the model. It takes the place of the last site that it absorbs."""
        variables = [dim for dim in group.table.dims if dim in self.conditionals]
        weight, share = self._weight(variables, group.plates)
        table = group.table
        if weight is not None:
            (values, weights), dims = self.axes.aligned(table, weight)
            table = Table(_weighted(values, weights), dims).summed(variables)
        last = members[-1]
        frames = tuple(f for f in last.site["cond_indep_stack"] if f.name in group.plates)
        site = {**last.site, "cond_indep_stack": frames, "infer": {}, "is_observed": False}
        value = _times(self.axes.tensor(table, site), share)
        return replace(last, site=site, log_prob=value, pathwise=value, members=members)

    def _weight(
        self, variables: Iterable[str], plates: Collection[str]
    ) -> tuple[Table | None, float]:
        """The probability of this branch and of some variables, and a constant factor for it.

        A term outside a sequential site's plate is the same on all of that site's branches.
        """
        tables, share = [], 1.0
        for table, term, count in self.forks:
            if all(plate in plates for plate in plates_of(term.site)):
                tables.append(table)
            else:
                share /= count
        wanted = frozenset(variables)
        needed = wanted.union(*map(self._variables, tables))
        weight = self._marginal(needed)
        for table in tables:
            weight = self._product(table, weight)
        return weight and weight.summed(needed - wanted), share

    def _marginal(self, variables: frozenset[str]) -> Table | None:
        steps = []
        while variables not in self._marginals:
            latest = self.axes.ordered(variables)[0]
            above = (variables | self._variables(self.conditionals[latest])) - {latest}
            steps.append((variables, latest, above))
            variables = above
        marginal = self._marginals[variables]
        for variables, latest, above in reversed(steps):
            marginal = self._product(self.conditionals[latest], marginal).summed(above - variables)
            self._marginals[variables] = marginal
        return marginal

    def _product(self, table: Table, other: Table | None) -> Table:
        if other is None:
            return table
        (left, right), dims = self.axes.aligned(table, other)
        return Table(left * right, dims)

    def _variables(self, table: Table) -> frozenset[str]:
        return frozenset(dim for dim in table.dims if dim in self.conditionals)


def _probability(term: Term, axes: Axes) -> Table:
    """The probability of each value of an enumerated site, which no mask or scale changes."""
    site = term.site
    if is_summed(site):
        q, masks = without_masks(site["fn"])
        return axes.table(site, (q.log_prob(site["value"]) if masks else term.unscaled).exp())
    # Each of several draws counts equally, and carries its score as in DiCE.
    score = torch.zeros_like(term.unscaled) if term.score is None else term.score
    return axes.table(site, (score - score.detach() - math.log(site["infer"]["num_samples"])).exp())


def _weighted(values: Tensor, weight: Tensor | float) -> Tensor:
    """The product, in which a value that cannot occur counts for nothing even if it is infinite."""
    if isinstance(weight, Tensor):
        return torch.where(weight > 0, values, 0.0) * weight
    return _times(values, weight)


def _times(values: Tensor, share: float) -> Tensor:
    return values if share == 1 else values * share
