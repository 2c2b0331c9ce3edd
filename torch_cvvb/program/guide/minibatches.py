"""The rows of a subsampled plate that holds data alone, as a function of the global latents."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...vmap.mapper import requires_grad
from ..dependencies import Tracker
from ..mapping import Mapper, validation
from .draws import DrawHandler, Requests
from .layouts import ParticleLayout
from .terms import Term
from .tracing import Program, trace_terms

__all__ = ["FixedModel", "Minibatch", "batches_per_call", "minibatch_of", "plates_read_in_python"]

# A sweep's mapped call takes this many rows or batches, which bounds its memory by a step's.
_ROWS, _BATCHES = 2**15, 64


class Minibatch(NamedTuple):
    """What a run saw of its one subsampled plate. Tensors have the particles first.

    Attributes:
        size: The plate's full size.
        indices: The rows that were drawn.
        rows: The scaled log density of each, as a constant.
        values: The latent values that the model was given, by site.
    """

    size: int
    indices: Tensor
    rows: Tensor
    values: dict[str, Tensor]


def minibatch_of(terms: Sequence[Term], handler: DrawHandler) -> Minibatch | None:
    """The run's minibatch, if Pyro drew it, and it changes nothing but which data are seen."""
    if len(handler.sizes) != 1:
        return None
    ((plate, size),), layout = handler.sizes.items(), handler.layout
    guide = [term for term in terms if term.in_guide]
    weighted = any(term.weight is not None for term in terms)
    if weighted or _inside(guide, plate) or not _inside(terms, plate):
        return None
    drawn = {term.name for term in guide if not term.site["is_observed"]}
    model = [part for term in terms[len(guide) :] for part in term.members or [term]]
    latent = [term for term in model if term.name in drawn]
    if not any(requires_grad(term.site["value"]) for term in latent):
        return None
    values = {
        term.name: layout.lift(term.site["value"], len(getattr(term.site["fn"], "event_shape", ())))
        for term in latent
        if isinstance(term.site["value"], Tensor)
    }
    indices = handler.indices[plate]
    indices = layout.lift(indices) if layout.varies(indices, indices.dim()) else indices[None]
    with torch.no_grad():  # under which a view still requires grad
        return Minibatch(size, indices, _rows(terms, plate, layout).detach(), values)


def plates_read_in_python(program: Program) -> frozenset[str]:
    """The plates whose subsample decides a loop, a branch or a shape, and so cannot be mapped."""
    tracker, args, kwargs = Tracker(), program.args, program.kwargs
    # A program that runs only under enumeration fails here, once it has shown what it can.
    with suppress(Exception), tracker, poutine.block(), validation(False), _MarkSubsamples(tracker):
        trace = poutine.trace(program.guide).get_trace(*args, **kwargs)
        poutine.replay(program.model, trace=trace)(*args, **kwargs)
    return tracker.escaped


def batches_per_call(batch_size: int) -> int:
    """How many batches :meth:`FixedModel.sweep` takes at once."""
    return max(min(_ROWS // batch_size, _BATCHES), 1)


class FixedModel:
    """A model at fixed values of its latents and parameters, hidden from the handlers outside.

    Arguments:
        program: Its guide is not used.
        nesting: ``max_plate_nesting``.
        values: The value of each latent site that is not summed out.
        parameters: The parameters' values. Those that a run asks for are added as they then are.
    """

    def __init__(
        self,
        program: Program,
        nesting: float,
        values: Mapping[str, Tensor],
        parameters: dict[str, Tensor],
    ) -> None:
        self.program, self.nesting, self.parameters = program, nesting, parameters
        self.values = {
            name: value.detach().requires_grad_(value.is_floating_point())
            for name, value in values.items()
        }

    def batch(self, indices: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The scaled log density of some rows, and the gradient of their sum at each value."""
        with torch.enable_grad():
            rows = self._rows(indices)
            return rows.detach(), self._gradients(rows)

    def sweep(self, size: int, like: Tensor) -> tuple[Tensor, dict[str, Tensor], bool]:
        """All the rows, the mean of a batch's gradient, and whether the batches could be mapped.

        Arguments:
            size: The plate's full size.
            like: A batch's indices. Pyro allows a plate no other number of them.
        """
        batch, mapper, parts = len(like), Mapper(), []
        totals: dict[str, Any] = {}
        step = batch * batches_per_call(batch)
        with torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a loop only makes the sweeps rarer
            for first in range(0, size, step):
                count = min(step, size - first)
                indices = torch.arange(first, first + count + -count % batch, device=like.device)
                batches = (indices % size).view(-1, batch)
                found = mapper(
                    lambda x: {"rows": self._rows(x["at"])}, {"at": batches}, len(batches)
                )
                rows = found["rows"].flatten()[:count]  # the last batch wraps around
                parts.append(rows.detach())
                for name, gradient in self._gradients(rows).items():
                    totals[name] = totals.get(name, 0) + gradient.cpu().double()
        means = {name: (x * batch / size).to(self.values[name]) for name, x in totals.items()}
        return torch.cat(parts), means, mapper.mapped

    def _rows(self, indices: Tensor) -> Tensor:
        fixed, layout = _Fixed(self.values, self.parameters, indices), ParticleLayout()
        program = replace(self.program, model=fixed(self.program.model), guide=_no_guide)
        with poutine.block(), validation(False):
            terms = trace_terms(program, DrawHandler(layout, Requests()), self.nesting)
        return _rows(terms, fixed.plate, layout)[0]

    def _gradients(self, rows: Tensor) -> dict[str, Tensor]:
        values = {name: value for name, value in self.values.items() if value.requires_grad}
        found = torch.autograd.grad(rows.sum(), list(values.values()), materialize_grads=True)
        return dict(zip(values, found, strict=True))


class _Fixed(Messenger):
    def __init__(
        self, values: Mapping[str, Tensor], parameters: dict[str, Tensor], indices: Tensor
    ) -> None:
        super().__init__()
        self.values, self.parameters, self.indices = values, parameters, indices
        self.plate = ""

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self.values:
            msg["value"], msg["infer"]["enumerate"] = self.values[msg["name"]], None
        elif site_is_subsample(msg) and msg["value"] is None and _is_partial(msg["fn"]):
            msg["value"], self.plate = self.indices, msg["name"]

    def _pyro_param(self, msg: Any) -> None:
        if msg["name"] in self.parameters:
            msg["value"], msg["done"] = self.parameters[msg["name"]], True

    def _pyro_post_param(self, msg: Any) -> None:
        # A module goes on using its own tensors, whatever it is given.
        if msg["name"] not in self.parameters and "$$$" not in msg["name"]:
            self.parameters[msg["name"]] = msg["value"].detach().clone()


class _MarkSubsamples(Messenger):
    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker

    def _pyro_post_sample(self, msg: Any) -> None:
        if site_is_subsample(msg) and _is_partial(msg["fn"]):
            self.tracker.inherit(msg["value"], frozenset({msg["name"]}))


def _is_partial(subsample: Any) -> bool:
    return (subsample.subsample_size or subsample.size) < subsample.size


def _no_guide(*args: Any, **kwargs: Any) -> None:
    pass


def _inside(terms: Sequence[Term], plate: str) -> list[tuple[Term, int]]:
    """The terms in a plate, each with the plate's dimension."""
    pairs = ((term, dim) for term in terms for name, dim in term.plates if name == plate)
    return [(term, dim) for term, dim in pairs if not term.site["infer"].get("_deterministic")]


def _rows(terms: Sequence[Term], plate: str, layout: ParticleLayout) -> Tensor:
    """The sum of the terms for each particle and row."""
    parts = [layout.lift(term.log_prob).movedim(dim, 1) for term, dim in _inside(terms, plate)]
    first, *others = (part.flatten(2).sum(-1) if part.dim() > 2 else part for part in parts)
    return sum(others, first)
