"""Runs a model at given values of some latent sites, and sums the others out."""

import math
from collections.abc import Iterable
from typing import Any, Self

import torch
from pyro.distributions.util import is_identically_one, scale_and_mask
from torch import Tensor

from ..enumeration import Enumerator, Sums
from ..private import enum_allocator
from ..tables import Table, plates_of
from .replay import Replay
from .sites import Summation, Tensors

__all__ = ["ALLOWED", "SummedReplay"]

# Among the draws, this before a summed site's name is the key of ``(values, entries)`` booleans.
# The sum then leaves out the values at which they are false.
ALLOWED = "allowed values of "

# Stands for a log likelihood of -inf where one has to be subtracted again, in float64.
_IMPOSSIBLE = -1e8


class SummedReplay(Replay):
    """A :class:`Replay` whose draws leave out the sites in ``structure.summed``.

    Afterwards each sum is one entry of ``terms``, under the name of one of its sites, in place of
    all the terms that it absorbs.

    Attributes:
        parts: The terms as they were before the sums, for all values of the summed sites.
        absorbed: For each sum, the names of the terms in it.
    """

    def __enter__(self) -> Self:
        super().__enter__()
        self._allocation = dict(vars(enum_allocator()))  # an ELBO around a guide may be using it
        self._enumerator = _ScopedEnumerator(self.structure.summation).__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._enumerator.__exit__(*error)
        vars(enum_allocator()).update(self._allocation)
        super().__exit__(*error)

    def labels(self) -> Tensors:
        """An exact joint draw of the summed sites, given the others and the data."""
        return self.sums.draw()

    def log_marginals(self, names: Iterable[str]) -> Tensors:
        """For each of these summed sites ``(values, *batch shape)``: their log probabilities."""
        marginals, found = _marginals(self.sums), {}
        for name in names:
            msg, count = self.messages[name], len(self.structure.summed[name].options)
            shape = [1] * len(self.structure.summed[name].batch_shape)
            for frame in msg["cond_indep_stack"]:
                if frame.vectorized:
                    shape[frame.dim] = frame.size
            own = self.sums.axes.tensor(_only(self.sums, marginals[name], [name]), msg)
            found[name] = own.reshape(count, *own.shape[own.dim() - len(shape) :]).expand(
                -1, *shape
            )
        return found

    def conditionals(self) -> dict[str, tuple[list[str], Tensor]]:
        """For each summed site, in an order in which to draw them: those it is given, and logits.

        The logits have the site's plate dimensions, then one for all combinations of the given
        sites' values, with the last varying fastest, and then one for its own.
        """
        summed, found = self.structure.summed, {}
        for joint, name in reversed(self.sums.steps):
            given = [dim for dim in joint.dims if dim in summed and dim != name]
            places = plates_of(self.messages[name])
            plates = sorted(places.keys() & set(joint.dims), key=places.__getitem__)
            logits = joint.values.permute([joint.dims.index(d) for d in (*plates, *given, name)])
            shape = [1] * len(summed[name].batch_shape)
            for plate, size in zip(plates, logits.shape, strict=False):
                shape[places[plate]] = size
            found[name] = given, logits.reshape(*shape, -1, logits.size(-1))
        for name in (name for name in summed if name not in found):  # it has only one value
            found[name] = [], self.parts[name].new_zeros((1,) * (len(summed[name].batch_shape) + 2))
        return found

    def left_out(self, names: list[str]) -> Tensors:
        """For each entry of these observed sites, its log density given all else but the sums.

        That is what leave-one-out needs. A drawn label depends on the entry that is left out.
        """
        parts = {name: part.double().clamp(min=_IMPOSSIBLE) for name, part in self.parts.items()}
        sums, log_probs = self._sum(parts)
        axes, marginals, results = sums.axes, _marginals(sums), {}
        for name in names:
            msg = self.messages[name]
            own = self.log_likelihood(msg)
            if name in sums.absorbed:
                counted, alone = axes.table(msg, log_probs[name]), axes.table(msg, own)
                variables = [dim for dim in alone.dims + counted.dims if dim in marginals]
                joint = _only(sums, _first(marginals, variables), variables)
                (weight, less, term), dims = axes.aligned(joint, counted, alone)
                ends = [weight - less + term, (weight - less).expand_as(weight - less + term)]
                top, bottom = (_only(sums, Table(end, dims), []) for end in ends)
                result = axes.tensor(Table(top.values - bottom.values, top.dims), msg)
                own = result.to(own.dtype)
            plates = [-frame.dim for frame in msg["cond_indep_stack"] if frame.vectorized]
            own = own.reshape(own.shape[own.dim() - max(plates, default=0) :])
            results[name] = scale_and_mask(own, mask=msg["mask"])
        return results

    def _keep(self, name: str, term: Tensor) -> None:
        if (allowed := self.draws.get(ALLOWED + name)) is not None:
            shape = self.structure.summed[name].batch_shape
            gap = -self.messages[name]["infer"]["_enumerate_dim"] - 1 - len(shape)
            term = torch.where(allowed.view(-1, *[1] * gap, *shape), term, -math.inf)
        super()._keep(name, term)

    def _finish(self) -> None:
        super()._finish()
        self.parts = self.terms
        self.sums, _ = self._sum(self.parts)
        self.terms = {n: term for n, term in self.parts.items() if n not in self.sums.absorbed}
        self.absorbed: dict[str, list[str]] = {}
        for group in self.sums.groups:
            summed = [site for site in group.sites if site["name"] in self.structure.summed]
            first = min(summed, key=lambda site: len(site["cond_indep_stack"]))
            self.terms[first["name"]] = self.sums.axes.tensor(group.table, first)
            self.absorbed[first["name"]] = [site["name"] for site in group.sites]

    def _sum(self, parts: Tensors) -> tuple[Sums, Tensors]:
        """As in Pyro, a scale applies outside the sum over a marked site. Otherwise inside."""
        summed, summation = self.structure.summed, self.structure.summation
        sites, log_probs = [], {}
        for name, parents in summation.parents.items():
            msg = self.messages[name]
            scale = self.scale(msg) if any(summed[parent].marked for parent in parents) else 1.0
            sites.append({**msg, "scale": scale, "mask": None})
            log_probs[name] = parts[name] if is_identically_one(scale) else parts[name] / scale
        return Sums(sites, log_probs, limit=summation.limit), log_probs


class _ScopedEnumerator(Enumerator):
    """Takes what ``pyro.markov`` would declare from the dependencies, so a chain needs none."""

    def __init__(self, summation: Summation) -> None:
        super().__init__(-1 - summation.plate_dims, summation.neighbours)
        self.summation = summation

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if name not in self.summation.parents:
            return
        parents = [parent for parent in self.summation.parents[name] if parent != name]
        # Two neighbours may share a dimension. The last in the scope, a parent, then counts.
        others = [n for n in self.summation.neighbours.get(name, ()) if n not in parents]
        msg["infer"].update(_markov_scope=dict.fromkeys(others + parents, 1), _markov_depth=1)
        super()._pyro_sample(msg)

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["name"] in self.summation.parents:
            super()._pyro_post_sample(msg)


def _marginals(sums: Sums) -> dict[str, Table]:
    """The log posterior of each variable and those it was summed against, last summed first."""
    marginals: dict[str, Table] = {}
    for joint, name in reversed(sums.steps):
        logits = joint.values.clamp(min=torch.finfo(joint.values.dtype).min / 2)
        table = Table(logits.log_softmax(joint.dims.index(name)), joint.dims)
        if given := [dim for dim in joint.dims if dim in marginals]:
            above = _only(sums, _first(marginals, given), given)
            (conditional, weight), dims = sums.axes.aligned(table, above)
            table = Table(conditional + weight, dims)
        marginals[name] = table
    return marginals


def _first(marginals: dict[str, Table], variables: list[str]) -> Table:
    """A table over all these variables: that of the one which was summed first."""
    return marginals[max(variables, key=list(marginals).index)]


def _only(sums: Sums, table: Table, kept: list[str]) -> Table:
    """The log of the sum over a table's other variables."""
    gone = [dim for dim in table.dims if dim in sums.axes.variables and dim not in kept]
    if not gone:
        return table
    values = table.values.logsumexp([table.dims.index(dim) for dim in gone])
    return Table(values, tuple(dim for dim in table.dims if dim not in gone))
