"""A Pyro model with its arguments and its sites, which can be run at given draws."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from .dependencies import term_dependencies
from .discovery import Survey
from .examination import examine
from .indexing import MappedIndexing
from .mapping import Mapper, unmapped, validation
from .replay import Replay
from .shards import Shards
from .sites import Plate, Tensors
from .subsampling import Locate

__all__ = ["OVERHEAD", "Model", "concatenate", "per_draw"]

# Work is counted in numbers held for the backward pass, never in seconds, so that a seed decides
# the whole fit. One run of a model costs about as much in Python as OVERHEAD numbers do.
OVERHEAD = 200_000
_CHUNK = 1_500_000


class Model:
    """Runs a model on draws: dictionaries of unconstrained tensors, with the draws on dimension 0.

    Attributes:
        leaves: The unconstrained tensor behind each of the model's parameters.
        differentiable: Whether the gradient to the latent sites can be used.
        uncounted: The terms that another rank counts.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: tuple,
        kwargs: Mapping[str, Any],
        shards: Shards | None = None,
    ) -> None:
        self.model, self.args, self.kwargs, self.shards = model, args, dict(kwargs), shards
        self.mapper = Mapper()
        self.uncounted: set[str] = set()
        with validation(False), torch.enable_grad():
            found = examine(self._run_model)
        survey = found.survey
        self.structure, self.sites, self.leaves = (
            survey.structure,
            survey.structure.sites,
            survey.leaves,
        )
        self.differentiable, self.random = survey.track, found.random
        self.sweep, self.device = found.sweep, found.device
        self.work, self.precision = found.work, found.precision
        if shards is not None:
            self._share(shards, survey)

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds only the values of the parameters, which Pyro ties to its store."""
        leaves = {name: leaf.detach().clone() for name, leaf in self.leaves.items()}
        return vars(self) | {"leaves": leaves}

    def variant(
        self, changes: Mapping[str, Mapping[str, Any]], differentiable: bool | None = None
    ) -> Self:
        """The same model, with other values in some fields of some sites. This one is unchanged."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other.sites = {n: replace(site, **changes.get(n, {})) for n, site in self.sites.items()}
        other.structure = replace(self.structure, sites=other.sites)
        other.differentiable = self.differentiable if differentiable is None else differentiable
        return other

    def _run_model(self) -> Any:
        return self.model(*self.args, **self.kwargs)

    def _share(self, shards: Shards, survey: Survey) -> None:
        shards.check_sites(survey)
        self.differentiable = all(shards.gather(self.differentiable))
        self.precision = max(shards.gather(self.precision))
        self.random = any(shards.gather(self.random))
        shared = [t for site in self.sites.values() for t in (site.start, site.spread, site.reach)]
        shared += self.leaves.values()
        with torch.no_grad():
            for mine, first in zip(shared, shards.first(shared), strict=True):
                mine.copy_(first)
            probes = self.scatter(3)
            probes = dict(zip(probes, shards.first(list(probes.values())), strict=True))
            totals = {n: per_draw(term) for n, term in self._terms(probes).items()}
        prior = shards.prior_terms(survey, totals)
        self.uncounted = prior if shards.rank else set()

    def scatter(self, count: int, width: float = 1.0) -> Tensors:
        """Draws around the starting point, ``width`` starting scales wide."""
        draws = {}
        for name, site in self.sites.items():
            draws[name] = site.start.expand(count, *site.start.shape)
            if not site.discrete:
                draws[name] = draws[name] + width * site.spread * torch.randn_like(draws[name])
                if site.direct and site.transform is not None:
                    draws[name] = site.transform(draws[name])
        return draws

    def values(self, draws: Tensors, params: Mapping[str, Tensor]) -> Tensors:
        """The latent and deterministic sites' values."""

        def run_one(batches: Tensors, draw: Tensors) -> Tensors:
            return self._replay(draw, batches, score=False, params=params).values

        with torch.no_grad():
            chunks = [self._map(run_one, x, self._locate_value) for x in self._chunks(draws)]
        return {name: concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def dependencies(self) -> dict[str, frozenset[str]]:
        """For each term, the latent sites that it may depend on."""
        draw = {name: x[0] for name, x in self.scatter(1).items()}
        with validation(False), torch.no_grad():
            values = self._replay(draw, next(iter(self.sweep))).values
            latent = {name: values[name] for name in self.sites}
            found = term_dependencies(self.model, self.args, self.kwargs, latent)
        everyone = [found] if self.shards is None else self.shards.gather(found)
        return {name: frozenset().union(*(other[name] for other in everyone)) for name in found}

    def culprit(self, draw: Tensors) -> str:
        """Says which site makes the density or its gradient non-finite at one draw."""
        tracked = self.differentiable
        draw = {
            name: x.detach().requires_grad_(tracked and not self.sites[name].discrete)
            for name, x in draw.items()
        }
        inputs = [x for x in draw.values() if x.requires_grad]
        try:
            with validation(False), torch.enable_grad():
                for batches in self.sweep:
                    for name, term in self._replay(draw, batches).terms.items():
                        if not (total := term.sum()).isfinite():
                            return f"the log density of site '{name}' is {total.item()}"
                        if inputs and total.requires_grad:
                            grads = torch.autograd.grad(
                                total, inputs, retain_graph=True, materialize_grads=True
                            )
                            if not all(grad.isfinite().all() for grad in grads):
                                return f"the gradient of site '{name}' is not finite"
        except torch.linalg.LinAlgError as error:
            return f"the model raises '{error}'"
        return "the log density is not finite"

    def invalid(self, draw: Tensors) -> str:
        """What torch's validation holds against one draw. Without it, bad arguments are clamped."""
        complaint = ""
        try:
            with validation(True), torch.no_grad():
                self._replay(draw, next(iter(self.sweep)))
        except ValueError as error:
            complaint = "validation fails: " + str(error).partition(", but found")[0]
        return complaint if self.shards is None else max(self.shards.gather(complaint))

    def _chunks(self, draws: Tensors) -> Iterator[Tensors]:
        count, size = len(next(iter(draws.values()))), max(1, _CHUNK // self.work)
        if count <= size:
            yield draws
            return
        size = math.ceil(count / math.ceil(count / size))
        for start in range(0, count, size):
            yield {name: x[start : start + size] for name, x in draws.items()}

    def _terms(self, draws: Tensors) -> Tensors:
        def run_one(batches: Tensors, draw: Tensors) -> Tensors:
            try:
                return self._replay(draw, batches).terms
            except torch.linalg.LinAlgError:
                # A failed Cholesky factorisation at an extreme draw is a NaN by another name.
                shapes = self.structure.term_shapes.items()
                return {n: torch.full(shape, math.nan, device=self.device) for n, shape in shapes}

        def locate(name: str, term: Tensor, plate: Plate) -> int | None:
            return plate.dim if plate in self.structure.term_plates.get(name, ()) else None

        return self._map(run_one, draws, locate)

    def _locate_value(self, name: str, value: Tensor, plate: Plate) -> int | None:
        if name in self.sites:
            site = self.sites[name]
            return plate.dim - len(site.event_shape) if plate in site.plates else None
        # A deterministic site need not declare its event dimensions, so go by the size.
        dims = [dim for dim in range(2 - value.dim(), 0) if value.size(dim) == plate.batch]
        inside = plate in self.structure.term_plates.get(name, ())
        if not dims or not (inside or unmapped(value != value[:1]).any()):
            return None
        return plate.dim if plate.dim in dims else dims[0]

    def _replay(self, draw: Tensors, batches: Tensors, **options: Any) -> Replay:
        worthwhile = self.work > OVERHEAD // 8 or self.structure.assigns_by_mask
        indexing = MappedIndexing() if worthwhile else nullcontext()
        with indexing, Replay(self.structure, draw, batches, **options) as run:
            self._run_model()
        return run

    def _map(
        self, run_one: Callable[[Tensors, Tensors], Tensors], draws: Tensors, locate: Locate
    ) -> Tensors:
        size = len(next(iter(draws.values())))
        return self.sweep(lambda batch: self.mapper(partial(run_one, batch), draws, size), locate)


def per_draw(term: Tensor) -> Tensor:
    """The sum of a term over all but the draws."""
    return term if term.dim() == 1 else term.flatten(1).sum(1)


def concatenate(parts: Sequence[Tensor]) -> Tensor:
    """Joins chunks of draws, without copying a lone one."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))
