"""A Pyro model with its arguments, examined once so that it can be fitted."""

import math
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from ...vmap.inference import WithOrdinaryTensors, is_inference_error
from ...vmap.mapper import users_line
from ...vmap.random_state import seeded
from ..checks import check_no_handlers
from ..mapping import validation
from ..supports import bounds
from . import probes
from .cost import measure
from .discovery import discover
from .factorisations import despite_singular
from .faults import find_fault
from .runner import OVERHEAD, Runner, concatenate, count_of, per_draw
from .shards import Shards
from .sites import Structure, Tensors
from .summable import summed_structure
from .values import with_labels

__all__ = ["OVERHEAD", "Model", "concatenate", "per_draw"]

_PROBES = 8  # draws at which to see whether masked entries are used
# Rounding makes torch reject a valid simplex or correlation matrix now and then, so a complaint
# counts only if this share of the draws has one. No more than _MOST_VALIDATED run one by one.
_INVALID_SHARE, _MOST_VALIDATED = 0.02, 128


class Model(Runner):
    """Finds a model's sites, checks it and its data, and settles how it is to be run.

    Arguments:
        model: A Pyro model.
        args: Its arguments.
        kwargs: Its keyword arguments.
        shards: The ranks that each hold some of the rows.
        sum_out: Whether to sum out the discrete sites that allow it, or the names of those to try.
        strict: Whether to make the checks of shapes that Pyro makes when validation is on.

    Attributes:
        observations: The floating data of the first batch.
        rows_finite: Whether no subsampled row is impossible or NaN at the starting point.
        uncounted: The terms that another rank counts.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: tuple,
        kwargs: Mapping[str, Any],
        shards: Shards | None = None,
        sum_out: bool | Collection[str] = False,
        strict: bool = True,
    ) -> None:
        check_no_handlers()
        self.shards, self.uncounted = shards, set[str]()
        with validation(False):
            with torch.enable_grad():
                try:
                    found = discover(partial(model, *args, **kwargs), strict)
                except RuntimeError as error:
                    if not is_inference_error(error):
                        raise
                    model = WithOrdinaryTensors(model)
                    found = discover(partial(model, *args, **kwargs), strict)
            super().__init__(model, args, kwargs, found)
            self.observations = found.observations
            with seeded(0):  # the description does not depend on the fit's seed
                check_batches = partial(probes.check_batches, self)
                self.rows_finite = not self.structure.subsampled or despite_singular(check_batches)
                if strict:
                    self._refuse_collapsed_guide()
                self.structure = despite_singular(self._probed)
                if sum_out:
                    despite_singular(partial(self._sum_out, sum_out))
            if shards is not None:
                self._share(shards)

    def why_unsummed(self, marked: bool = False) -> str:
        """A sentence on a discrete site that is not summed out, or on a marked one. Or nothing."""
        reasons = self.structure.unsummed
        names = [name for name in reasons if self.sites[name].marked or not marked]
        if not names:
            return ""
        more = f" (nor are {len(names) - 1} more)" if len(names) > 1 else ""
        return (
            f"Site '{names[0]}' is not summed out{more}, because {reasons[names[0]]}. It gets a "
            "factor of its own in q, which can make spreads too small."
        )

    def dependencies(self) -> dict[str, frozenset[str]]:
        """For each term, the sites in ``sites`` that it may depend on."""
        draw = {name: x[0] for name, x in self.scatter(1).items()}
        draw |= {name: site.start for name, site in self.structure.summed.items()}
        with validation(False):
            found = despite_singular(partial(probes.term_parents, self, draw))
        for name, absorbed in self.structure.summation.absorbed.items():
            found[name] = frozenset().union(*[found.pop(term) for term in absorbed])
        found = {name: parents.intersection(self.sites) for name, parents in found.items()}
        found |= {name: frozenset([name]) for name, s in self.sites.items() if s.placeholder}
        everyone = [found] if self.shards is None else self.shards.gather(found)
        return {name: frozenset().union(*(other[name] for other in everyone)) for name in found}

    def describe_fault(self, draw: Tensors) -> str:
        """Says which site makes the density or its gradient non-finite at one draw."""
        return find_fault(self, draw).finding

    def invalid(self, draws: Tensors) -> str:
        """What is wrong at these draws that their density does not show, or nothing.

        The density has the bounds on each entry, but not such constraints as a simplex's sum.
        """
        with seeded(0), torch.no_grad():
            complaint = self._rejected(draws)
            if not complaint and (names := self._undeclared_idle()):
                few = {name: x[:_PROBES] for name, x in draws.items()}
                with validation(False):
                    used = probes.used_under_mask(self, names, with_labels(self, few))
                if used:
                    complaint = f"other sites use masked entries of '{used[0]}' that seemed unused"
        return complaint if self.shards is None else max(self.shards.gather(complaint))

    def _rejected(self, draws: Tensors) -> str:
        """Validates all the draws in one pass, and one by one if that fails for any reason."""
        count, batches = count_of(draws), self.staggered(count_of(draws))

        def run_one(inputs: Tensors) -> Tensors:
            rows = {plate: inputs[plate] for plate in batches}
            draw = {name: self.sites[name].select(inputs[name], rows) for name in draws}
            if self.structure.summed:  # a label that the data rule out need not be valid
                with validation(False):
                    draw |= self.run(draw, rows, selected=True).labels()
            self.run(draw, rows, selected=True)
            return {}

        if self.mapper.mapped:
            with suppress(RuntimeError, ValueError):
                for chunk in self._chunks(draws | batches):
                    self.mapper.attempt(run_one, chunk)
                return ""
        tried, complaints = min(count, _MOST_VALIDATED), 0
        for place in range(tried):
            try:
                with validation(True):
                    run_one({name: x[place] for name, x in (draws | batches).items()})
            except (ValueError, torch.linalg.LinAlgError) as error:
                complaints += 1
                if complaints >= math.ceil(_INVALID_SHARE * tried):
                    return f"validation fails{users_line(error)}: {_gist(error)}"
        return ""

    def _undeclared_idle(self) -> list[str]:
        """The idle sites, less those of an ``obs_mask``, which Pyro itself leaves unused."""
        return [
            name
            for name, site in self.structure.latent.items()
            if site.idle
            and name.removesuffix("_unobserved") + "_observed" not in self.structure.term_plates
        ]

    def _probed(self) -> Structure:
        """The structure, with what only runs at many draws show."""
        changes: dict[str, dict[str, bool]] = {name: {} for name in self.sites}
        first = next(iter(self.sites))
        unsure = [
            name
            for name, site in self.sites.items()
            if bounds(site.support) and not site.dependent
            if name != first or self.structure.subsampled
        ]
        for name in probes.dependent_supports(self, unsure) if unsure else ():
            changes[name]["dependent"] = True
        if names := self._undeclared_idle():
            try:
                draws = probes.anywhere(self.sites, _PROBES)
                params = self.parameter_values(probes.JITTER)
                used = probes.used_under_mask(self, names, draws, params)
            except torch.linalg.LinAlgError:
                used = probes.used_under_mask(self, names, self.scatter(_PROBES))
            for name in used:
                changes[name]["idle"] = False  # its masked entries have a flat prior
        return self.variant(changes).structure

    def _refuse_collapsed_guide(self) -> None:
        """The variational GPs of ``pyro.contrib.gp`` read their guide in place of their site."""
        names = [n for n in self.sites if {f"{n}_loc", f"{n}_scale_tril"} <= self.leaves.keys()]
        if not names:
            return
        parents = probes.term_parents(self, {n: site.start for n, site in self.sites.items()})
        for name in names:
            if not any(name in found for term, found in parents.items() if term != name):
                raise ValueError(
                    f"The model never uses site '{name}', but reads '{name}_loc', which belongs "
                    "to a guide for it. Without that guide the ELBO loses its KL term. Train the "
                    "model with its own guide, by SVI."
                )

    def _sum_out(self, wanted: bool | Collection[str]) -> None:
        names = [name for name, site in self.sites.items() if site.discrete]
        names = names if isinstance(wanted, bool) else [name for name in names if name in wanted]
        if self.shards is not None:
            reasons = dict.fromkeys(names, "the data are sharded")
            self.structure = replace(self.structure, unsummed=reasons)
        elif names:
            self.structure = summed_structure(self, names)
        if why := self.why_unsummed(marked=True):
            warnings.warn(why, stacklevel=5)
        if self.structure.summed:
            start = {
                name: site.start.clone().requires_grad_(self.differentiable and not site.discrete)
                for name, site in self.sites.items()
            }
            run, cost = measure(partial(self.run, start))
            self.work = self._work(cost.numbers + 2 * sum(x.numel() for x in run.parts.values()))
            self.operations = cost.operations

    def _share(self, shards: Shards) -> None:
        """Makes every rank start from the same description and the same parameters."""
        shards.check_sites(self.structure)
        self.differentiable = all(shards.gather(self.differentiable))
        self.precision = max(shards.gather(self.precision))
        self.random = any(shards.gather(self.random))
        self.rows_finite = all(shards.gather(self.rows_finite))
        idle = shards.gather({name: site.idle for name, site in self.sites.items()})
        changes: dict[str, dict] = {n: {"idle": all(rank[n] for rank in idle)} for n in self.sites}
        with torch.no_grad():
            for field in ("start", "spread", "reach"):
                firsts = shards.first([getattr(site, field) for site in self.sites.values()])
                for name, first in zip(self.sites, firsts, strict=True):
                    changes[name][field] = first
            self.structure = self.variant(changes).structure
            if leaves := list(self.leaves.values()):
                for leaf, first in zip(leaves, shards.first(leaves), strict=True):
                    leaf.copy_(first)
            draws = self.scatter(3)
            draws = dict(zip(draws, shards.first(list(draws.values())), strict=True))
            totals = {name: per_draw(term) for name, term in self._terms(draws).items()}
        prior = shards.prior_terms(self.structure, totals)
        self.uncounted = prior if shards.rank else set()


def _gist(error: Exception) -> str:
    """A complaint of torch's, without the tensors that it prints."""
    return re.sub(r"tensor\(.*?\)", "...", str(error).partition(", but found")[0], flags=re.DOTALL)
