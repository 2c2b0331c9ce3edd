"""The loss and its gradient, from `TraceCV_ELBO` with substitutes for the guide's own draws."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..elbo import JitTraceCV_ELBO, TraceCV_ELBO
from ..elbo.controls import Controls
from ..elbo.particles import rehearse
from ..elbo.runs import Run
from ..elbo.svrg import svrg_is_on
from ..elbo.trace_cv import name_of
from ..estimators.surrogate import Memory, all_finite
from ..graphs import leaves_of
from ..program.guide.draws import DrawHandler, Requests
from ..program.guide.layouts import ParticleLayout
from ..program.guide.prototype import note_parameter, trace_guide
from ..program.guide.substitution import ANNOUNCED, Substitutes, SubstitutionMessenger
from ..program.guide.tracing import Program, trace_terms
from ..program.mapping import validation
from ..vmap.random_state import RandomState

__all__ = ["INVALID", "Gradient", "ProgramObjective"]

# What a program raises at values that are out of bounds: validation, or else torch's kernels.
INVALID = (ValueError, RuntimeError)

_SHAPES = 24  # for each substitute: as many as the ELBO keeps recordings


class Gradient(NamedTuple):
    """The result of a pass with gradients.

    Attributes:
        loss: The mean loss, less the log density of the substituted draws.
        at_draws: Its gradient at those, by site.
        parameters: The unconstrained parameters, by name. The gradient is in their ``.grad``.
        finite: Whether the loss and all of the gradient are.
    """

    loss: float
    at_draws: dict[str, Tensor]
    parameters: dict[str, Tensor]
    finite: bool


class _ELBO(TraceCV_ELBO):
    _shares_subsamples = True  # a regression compares the particles, so they need one minibatch
    sweeps = True  # whether a step may move SVRG's reference point

    def _update_reference(self, program: Program) -> None:
        if self.sweeps:
            super()._update_reference(program)


class JitELBO(_ELBO, JitTraceCV_ELBO):
    """What ``NaturalSVI(compile=True)`` runs."""


class _Parameters(Messenger):
    def __init__(self) -> None:
        super().__init__()
        self.found: dict[str, Tensor] = {}

    def _pyro_post_param(self, msg: dict) -> None:
        if not msg["name"].startswith(ANNOUNCED):
            note_parameter(self.found, msg)


class ProgramObjective:
    """Runs a model and guide for `NaturalSVI`.

    Attributes:
        elbo: Runs the particles, and has the surrogates of the sites that have no substitutes.
    """

    def __init__(self, guide: Callable, compile: bool) -> None:
        self.elbo = (JitELBO if compile else _ELBO)(retain_graph=True)
        self._substitution = SubstitutionMessenger(Substitutes())
        self._guide = self._substitution(guide)
        self._rehearsed = False
        self._buffers: dict[tuple, Tensor] = {}

    def gradient(self, program: Program, values: Substitutes, count: int) -> Gradient:
        """Runs ``count`` particles, forwards and backwards."""
        values = self._place(values, count)
        with _Parameters() as parameters:
            loss = self.elbo.loss_and_grads(
                program.model, self._guide, *program.args, **program.kwargs
            )
        learned = [*parameters.found.values(), *values.draws.values()]
        gradients = [x.grad for x in learned if x.requires_grad and x.grad is not None]
        withheld = any(x.requires_grad for x in learned) and not gradients
        finite = math.isfinite(loss) and not withheld and all_finite(gradients)
        at_draws = {name: _gradient(x) for name, x in values.draws.items()}
        return Gradient(loss, at_draws, parameters.found, finite)

    def probe(
        self, program: Program, values: Substitutes, count: int, leaves: Sequence[Tensor]
    ) -> tuple[float, dict[str, Tensor], list[Tensor]]:
        """The loss, and its plain gradient at the draws and at some leaves. It teaches nothing.

        The loss is NaN if the program refuses the values, or the gradient is not finite.
        """
        inputs = [*(x.requires_grad_() for x in values.draws.values()), *leaves]
        gradients, loss = [torch.zeros_like(x) for x in inputs], math.nan
        self._substitution.values, self.elbo.num_particles = values, count
        with _quietly(), suppress(*INVALID):
            if self.elbo.vectorize_particles or not self.maps(program):
                # Such a guide may keep tensors from its last run, as GPyTorch's does.
                rehearse(trace_guide, program)
            program, controls = replace(program, guide=self._guide), Controls(Memory(), "")
            with self.elbo._particles_for(program) as particles:
                # No run may outlive this context, or it would count as kept by the program.
                mean, direct = _totals(particles.run(self.elbo, program, controls, plain=True))
            if direct.requires_grad:
                found = torch.autograd.grad(
                    direct, inputs, retain_graph=True, materialize_grads=True
                )
                gradients = list(found)
            loss = mean if all_finite(gradients) else math.nan
        at_draws = dict(zip(values.draws, gradients, strict=False))
        return loss, at_draws, gradients[len(at_draws) :]

    def try_plate(self, program: Program, values: Substitutes, count: int) -> bool:
        """Whether particles along a plate, as Pyro has them, give the loss of one after another."""
        losses = []
        for i in range(count):
            one = values._replace(noise={name: x[i : i + 1] for name, x in values.noise.items()})
            losses.append(float(self.losses(program, one, 1)))
        self.use_plate(True)
        try:
            together = float(self.losses(program, values, count).mean())
        except Exception:  # a program that is not written for a plate can fail in any way
            together = math.nan
        self.use_plate(False)
        return math.isclose(sum(losses) / count, together, rel_tol=1e-4)

    def use_plate(self, plate: bool) -> None:
        """Puts the particles along a plate, or stops doing so."""
        if plate != self.elbo.vectorize_particles:
            self.elbo.vectorize_particles, self.elbo.max_plate_nesting = plate, math.inf

    def non_finite_sites(self, program: Program, values: Substitutes, count: int) -> list[str]:
        """The sites at which a particle's density is not finite, or else its gradient."""
        self._substitution.values = values._replace(
            draws={name: x.detach().requires_grad_() for name, x in values.draws.items()}
        )
        program = replace(program, guide=self._guide)
        nesting = self.elbo._particles_for(program).nesting(self.elbo)
        with _quietly(), suppress(*INVALID):
            for index in range(count):
                terms = trace_terms(
                    program, DrawHandler(ParticleLayout(index), Requests()), nesting
                )
                for is_sound in (Tensor.isfinite, _has_finite_gradient):
                    names = [term.name for term in terms if not is_sound(term.log_prob.sum())]
                    if names:
                        return list(dict.fromkeys(names))
        return []

    def losses(self, program: Program, values: Substitutes, count: int) -> Tensor:
        """Each particle's loss, or NaN for all if the program refuses its values."""
        self._place(values, count)
        try:
            with torch.no_grad(), _quietly():
                losses = self.elbo._losses(replace(program, guide=self._guide)).double()
                return losses if len(losses) == count else (losses / count).expand(count)
        except INVALID:
            return torch.full((count,), math.nan, dtype=torch.float64)

    def rehearse(self, program: Program, values: Substitutes) -> None:
        """Finds out how the program maps, on two particles: a first failure loops over them all."""
        if self._rehearsed or self.elbo.vectorize_particles:
            return
        self._rehearsed, start = True, RandomState(foreign=False)
        draws, noise = ({name: x[:2].clone() for name, x in part.items()} for part in values[:2])
        self._place(values._replace(draws=draws, noise=noise), 2)
        with torch.no_grad(), suppress(*INVALID):  # the step itself will meet that
            TraceCV_ELBO._losses(self.elbo, replace(program, guide=self._guide))
        start.restore()

    def snapshot(self) -> dict:
        """The surrogates as they are, at the cost of a shallow copy."""
        return dict(self.elbo._memory.states)

    def roll_back(self, snapshot: dict) -> None:
        """Undoes what the surrogates have learned since a `snapshot`."""
        self.elbo._memory.states = snapshot

    def uses_svrg(self, program: Program) -> bool:
        """Whether the next gradient will have a control variate for its minibatch."""
        return svrg_is_on(self.elbo._memory, name_of(program.model))

    def stop_svrg(self, program: Program) -> None:
        """Does without that, for good."""
        self.elbo.sweeps = False
        if self.uses_svrg(program):
            self.roll_back({})

    def maps(self, program: Program) -> bool:
        """Whether the particles run in one pass, as far as is known."""
        return self.elbo._maps(replace(program, guide=self._guide))

    def _place(self, values: Substitutes, count: int) -> Substitutes:
        if isinstance(self.elbo, JitELBO):
            if len(self._buffers) > _SHAPES * (sum(map(len, values))):
                self._buffers.clear()
                self.elbo._recorded.clear()
            values = values._replace(
                draws=self._in_place("draws", values.draws),
                noise=self._in_place("noise", values.noise),
                subsamples=self._in_place("subsamples", values.subsamples),
            )
        for leaf in values.draws.values():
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


@contextmanager
def _quietly() -> Iterator[None]:
    with validation(False), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _totals(runs: Sequence[Run]) -> tuple[float, Tensor]:
    """The mean loss, and what to differentiate for its gradient."""
    count = sum(run.count for run in runs)
    direct = torch.stack([run.direct for run in runs if run.direct is not None]).sum()
    return sum(float(run.loss) for run in runs) / count, direct / count


def _gradient(leaf: Tensor) -> Tensor:
    return torch.zeros_like(leaf) if leaf.grad is None else leaf.grad


def _has_finite_gradient(total: Tensor) -> bool:
    leaves = leaves_of([total]) if total.requires_grad else []
    return not leaves or all_finite(list(torch.autograd.grad(total, leaves, retain_graph=True)))
