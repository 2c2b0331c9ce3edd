"""Runs a model whose sites are known on many draws, and on all the batches of its plates."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from ...vmap.indexing import MappedIndexing
from ...vmap.singular import NaNIfSingular
from ..mapping import Mapper
from .discovery import Findings
from .float64 import InFloat64
from .replay import Replay
from .sites import Plate, Site, Structure, Tensors
from .subsampling import Locate, Sweep
from .summed_replay import SummedReplay

__all__ = ["OVERHEAD", "Runner", "concatenate", "count_of", "per_draw"]

# Work is counted in numbers held for the backward pass, never in seconds, so that a seed decides
# the whole fit. One run of a model costs about as much in Python as OVERHEAD numbers do.
OVERHEAD = 200_000
_CHUNK = 1_500_000
# A program of many small operations has more Python overhead, so its chunks may be larger.
_CHUNK_PER_OPERATION, _LARGEST_CHUNK = 15_000, 16_000_000


class Runner:
    """Runs a model on draws: dictionaries of unconstrained tensors, with the draws on dimension 0.

    Sites in ``structure.summed`` are summed out, unless the draws give them values.

    Attributes:
        leaves: The unconstrained tensor behind each of the model's parameters.
        differentiable: Whether the gradient to the latent sites can be used.
        random: Whether the model takes random numbers of its own.
        work: The numbers that the gradient at one draw has to hold, over all batches.
        operations: The number of tensors that one run saves for its gradient, whatever their size.
        arithmetic: What matrix products and factorisations add to ``work``.
        precision: The relative rounding error of the log density.
        in_float64: Whether the density is computed in float64, though the model is not written so.
        factorises: Whether it factorises a matrix that depends on the draw.
        singular: Whether one that fails to factorise gives NaN, as it does once one has failed.
    """

    def __init__(
        self, model: Callable[..., Any], args: tuple, kwargs: Mapping[str, Any], found: Findings
    ) -> None:
        self.model, self.args, self.kwargs = model, args, dict(kwargs)
        self.structure, self.mapper = found.structure, Mapper()
        self.parameters = found.parameters
        self.leaves = {key: parameter.leaf for key, parameter in found.parameters.items()}
        self.differentiable, self.random = found.differentiable, found.random
        self.device = next(iter(self.sites.values())).start.device
        self.sweep = Sweep(self.structure.subsampled, self.device)
        self.work = self._work(found.cost.numbers)
        self.operations, self.precision = found.cost.operations, found.precision
        self.in_float64 = False
        self.arithmetic = found.cost.arithmetic * len(self.sweep)
        self.factorises, self.singular = found.cost.factorises, False

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds only the values of the parameters, which Pyro ties to its store."""
        leaves = {key: leaf.detach().clone() for key, leaf in self.leaves.items()}
        parameters = {key: p._replace(leaf=leaves[key]) for key, p in self.parameters.items()}
        return vars(self) | {"leaves": leaves, "parameters": parameters}

    @property
    def sites(self) -> Mapping[str, Site]:
        """The latent sites that are not summed out."""
        return self.structure.sites

    def variant(
        self, changes: Mapping[str, Mapping[str, Any]], differentiable: bool | None = None
    ) -> Self:
        """The same model, with other values in some fields of some sites. This one is unchanged."""
        sites = {name: replace(site, **changes.get(name, {})) for name, site in self.sites.items()}
        other = self.restructured(replace(self.structure, sites=sites))
        other.differentiable = self.differentiable if differentiable is None else differentiable
        return other

    def restructured(self, structure: Structure) -> Self:
        """The same model under another description."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), structure=structure)
        return other

    def rebound(
        self, args: tuple, kwargs: Mapping[str, Any], subsampled: Mapping[str, Plate] | None = None
    ) -> Self:
        """The same model at other arguments, where it may have other subsampled plates."""
        other = self.restructured(self.structure)
        other.args, other.kwargs = args, dict(kwargs)
        if subsampled is not None:
            other.structure = replace(self.structure, subsampled=subsampled)
            other.sweep = Sweep(subsampled, self.device)
        return other

    def parameter_values(self, jitter: float = 0.0) -> Tensors:
        """A copy of each parameter as the model sees it, after a random move of this size."""
        return {key: parameter.value(jitter) for key, parameter in self.parameters.items()}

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

    def run(
        self,
        draw: Tensors,
        batches: Tensors | None = None,
        handler: Callable[..., Any] | None = None,
        **options: Any,
    ) -> Any:
        """The :class:`Replay` of one run, by default on the first batch. It takes the options."""
        batches = next(iter(self.sweep)) if batches is None else batches
        if handler is None:
            summed = self.structure.summed
            handler = SummedReplay if summed and next(iter(summed)) not in draw else Replay
        indexing = MappedIndexing() if self.work > OVERHEAD // 8 else nullcontext()
        inner_gradients: Any = nullcontext()
        if self.structure.takes_gradients:  # which it may do to its latent values, as under SVI
            inner_gradients = torch.enable_grad()
            draw = {
                name: x if x.requires_grad else x.detach().requires_grad_(x.is_floating_point())
                for name, x in draw.items()
            }
        with indexing, inner_gradients, handler(self.structure, draw, batches, **options) as run:
            self.model(*self.args, **self.kwargs)
        return run

    def read(
        self, draws: Tensors, extract: Callable[[Any], Tensors], locate: Locate, **options: Any
    ) -> Tensors:
        """What ``extract`` takes from the run at each draw, joined over the batches."""

        def run_one(batches: Tensors, draw: Tensors) -> Tensors:
            return extract(self.run(draw, batches, **options))

        with torch.no_grad():
            chunks = [self._map(run_one, chunk, locate) for chunk in self._chunks(draws)]
        return {name: concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def terms_at(self, draw: Tensors) -> Tensors:
        """Each site's log density at one draw, over all the batches."""
        if not (self.structure.subsampled or self.in_float64):
            return self.run(draw).terms
        return self._terms({name: x[None] for name, x in draw.items()})

    def staggered(self, count: int) -> Tensors:
        """For each of ``count`` draws a batch of each subsampled plate, spread over the plate."""
        batches, place = {}, torch.arange(count, device=self.device)[:, None]
        for name, plate in self.structure.subsampled.items():
            rows = torch.arange(plate.batch, device=self.device)
            batches[name] = (place * -(-plate.size // count) + rows) % plate.size
        return batches

    def locate_term(self, name: str, term: Tensor, plate: Plate) -> int | None:
        """The dimension of a site's log density along which a plate runs, if it does."""
        return plate.dim if plate in self.structure.term_plates.get(name, ()) else None

    def _work(self, numbers: int) -> int:
        return numbers * len(self.sweep) + 4 * sum(s.start.numel() for s in self.sites.values())

    def _chunks(self, draws: Tensors, work: int | None = None) -> Iterator[Tensors]:
        numbers = min(max(_CHUNK, _CHUNK_PER_OPERATION * self.operations), _LARGEST_CHUNK)
        count, size = count_of(draws), max(1, numbers // (work or self.work))
        if count <= size:
            yield draws
            return
        size = math.ceil(count / math.ceil(count / size))
        for start in range(0, count, size):
            yield {name: x[start : start + size] for name, x in draws.items()}

    def _terms(self, draws: Tensors, batch: Tensors | None = None) -> Tensors:
        """Each site's log density at each draw: on one batch, or else on all."""

        def run_one(batches: Tensors, draw: Tensors) -> Tensors:
            try:
                with (
                    NaNIfSingular() if self.singular else nullcontext(),
                    InFloat64() if self.in_float64 else nullcontext(),
                ):
                    return self.run(draw, batches).terms
            except torch.linalg.LinAlgError:
                if not self.singular:  # not sooner, since a model may catch the error itself
                    self.singular = True
                    return run_one(batches, draw)
                # A failed Cholesky factorisation at an extreme draw is a NaN by another name.
                shapes = self.structure.term_shapes.items()
                return {n: torch.full(shape, math.nan, device=self.device) for n, shape in shapes}

        if batch is not None:
            return self.mapper(partial(run_one, batch), draws, count_of(draws))
        return self._map(run_one, draws, self.locate_term)

    def _map(
        self, run_one: Callable[[Tensors, Tensors], Tensors], draws: Tensors, locate: Locate
    ) -> Tensors:
        size = count_of(draws)
        return self.sweep(lambda batch: self.mapper(partial(run_one, batch), draws, size), locate)


def count_of(draws: Tensors) -> int:
    """The number of draws."""
    return len(next(iter(draws.values())))


def per_draw(term: Tensor) -> Tensor:
    """The sum of a term over all but the draws."""
    return term if term.dim() == 1 else term.flatten(1).sum(1)


def concatenate(parts: Sequence[Tensor]) -> Tensor:
    """Joins chunks of draws, without copying a lone one."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))
