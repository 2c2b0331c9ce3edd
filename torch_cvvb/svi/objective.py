"""The loss and its gradient, from `TraceCV_ELBO` with values that stand in for the guide's own."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from pyro import poutine
from torch import Tensor

from ..elbo import JitTraceCV_ELBO, TraceCV_ELBO
from ..program.guide.prototype import leaf_of
from ..program.guide.substitution import ANNOUNCED, Substitutes, SubstitutionMessenger
from ..program.guide.tracing import Program
from ..program.mapping import validation
from ..vmap.random_state import RandomState

__all__ = ["INVALID", "Gradient", "Objective"]

# What a program raises at values that are out of bounds: validation, or else torch's kernels.
INVALID = (ValueError, RuntimeError)

_SHAPES = 24  # for each stand-in: as many as the ELBO keeps recordings


class Gradient(NamedTuple):
    """The result of a pass with gradients.

    Attributes:
        loss: The mean loss, less the log density of the draws that stood in.
        at_values: Its gradient at what stood in.
        parameters: The unconstrained parameters, by name. The gradient is in their ``.grad``.
        finite: Whether the loss and all of the gradient are.
    """

    loss: float
    at_values: Substitutes
    parameters: dict[str, Tensor]
    finite: bool


# A regression compares the particles with each other, so they must see the same minibatch.
class _ELBO(TraceCV_ELBO):
    _shares_subsamples = True


class JitELBO(JitTraceCV_ELBO):
    """What ``NaturalSVI(compile=True)`` runs."""

    _shares_subsamples = True


class Objective:
    """Runs a model and guide for `NaturalSVI`.

    Attributes:
        elbo: Runs the particles, and has the surrogates of the sites that nothing stands in for.
    """

    def __init__(self, guide: Callable, compile: bool) -> None:
        self.elbo = JitELBO() if compile else _ELBO()
        self._substitution = SubstitutionMessenger(Substitutes())
        self._guide = self._substitution(guide)
        self._rehearsed = False
        self._buffers: dict[tuple, Tensor] = {}

    def gradient(self, program: Program, values: Substitutes, count: int) -> Gradient:
        """Runs ``count`` particles, forwards and backwards."""
        values = self._place(values, count)
        with poutine.trace(param_only=True) as capture:
            loss = self.elbo.loss_and_grads(
                program.model, self._guide, *program.args, **program.kwargs
            )
        parameters = {
            name: leaf_of(site["value"])
            for name, site in capture.trace.nodes.items()
            if site["type"] == "param" and not name.startswith(ANNOUNCED)
        }
        learned = [x for x in (*parameters.values(), *values.leaves()) if x.requires_grad]
        withheld = bool(learned) and all(leaf.grad is None for leaf in learned)
        at_draws, at_points = (
            {name: torch.zeros_like(x) if x.grad is None else x.grad for name, x in leaves.items()}
            for leaves in (values.draws, values.parameters)
        )
        finite = math.isfinite(loss) and not withheld
        return Gradient(loss, Substitutes(at_draws, at_points), parameters, finite)

    def losses(self, program: Program, values: Substitutes, count: int) -> Tensor:
        """Each particle's loss, or NaN for all if the program refuses its values."""
        self._place(values, count)
        try:
            with torch.no_grad(), validation(False), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self.elbo._losses(replace(program, guide=self._guide)).double()
        except INVALID:
            return torch.full((count,), math.nan, dtype=torch.float64)

    def rehearse(self, program: Program, values: Substitutes) -> None:
        """Finds out how the program maps, on two particles: a first failure loops over them all."""
        if self._rehearsed:
            return
        self._rehearsed, start = True, RandomState(foreign=False)
        draws, points = ({n: x[:2].clone() for n, x in part.items()} for part in values[:2])
        self._place(values._replace(draws=draws, parameters=points), 2)
        with torch.no_grad(), suppress(*INVALID):  # the step itself will meet that
            TraceCV_ELBO._losses(self.elbo, replace(program, guide=self._guide))
        start.restore()

    def snapshot(self) -> dict:
        """The surrogates as they are, at the cost of a shallow copy."""
        return dict(self.elbo._memory.states)

    def roll_back(self, snapshot: dict) -> None:
        """Undoes what the surrogates have learned since a `snapshot`."""
        self.elbo._memory.states = snapshot

    def maps(self, program: Program) -> bool:
        """Whether the particles run in one pass, as far as is known."""
        return self.elbo._maps(replace(program, guide=self._guide))

    def _place(self, values: Substitutes, count: int) -> Substitutes:
        if isinstance(self.elbo, JitELBO):
            if len(self._buffers) > _SHAPES * (len(values.leaves()) + len(values.subsamples)):
                self._buffers.clear()
                self.elbo._recorded.clear()
            values = values._replace(
                draws=self._in_place("draws", values.draws),
                parameters=self._in_place("parameters", values.parameters),
                subsamples=self._in_place("subsamples", values.subsamples),
            )
        for leaf in values.leaves():
            leaf.requires_grad_().grad = None
        self._substitution.values, self.elbo.num_particles = values, count
        return values

    def _in_place(self, kind: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The same numbers in the tensors of earlier steps, which is where a recording reads."""
        placed = {}
        for name, x in tensors.items():
            key = kind, name, x.shape, x.dtype, x.device
            placed[name] = self._buffers.setdefault(key, torch.empty_like(x))
            placed[name].data.copy_(x)
        return placed
