"""`TraceCV_ELBO` with its whole step recorded, for where ``JitTrace_ELBO`` was."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.seed_messenger import SeedMessenger
from torch import Tensor

from ..estimators.surrogate import Memory, Push, State
from ..jit import Recorded
from ..jit.trees import ByIdentity, flatten, unflatten
from ..private import accumulate, backward_hooks
from ..program.guide.tracing import Program
from ..program.private import handler_stack
from ..vmap.random_state import RandomState
from .backward import controlled, gradients_at, leaves_of, with_gradients
from .controls import Choice
from .gating import Schedule, schedule_key
from .particles import Particles
from .step import note_plain_sites, tracks
from .svrg import apply_svrg
from .trace_cv import TraceCV_ELBO, name_of

__all__ = ["JitTraceCV_ELBO"]

# One particle's surrogates go through six shapes in turn, and an epoch's last batch has its own.
_RECORDINGS = 24


class JitTraceCV_ELBO(TraceCV_ELBO):
    """:class:`TraceCV_ELBO`, with the Python of the program and of the surrogates taken out.

    After the first steps, one recording replays the particles, the backward pass and the
    surrogates' update. It takes the same arguments and gives the same results, up to rounding.

    The rules are those of Pyro's ``JitTrace_ELBO``. Tensor arguments may change from step to step.
    A new shape, or a new value of any other argument, gets a recording of its own. So does a new
    mode of a module. Whatever else the model and guide read in Python, apart from the parameters,
    must stay as it is. A program that cannot be recorded runs the ordinary way, with a warning.

    Example:
        >>> import pyro.distributions as dist
        >>> def model(data):
        ...     mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        ...     with pyro.plate("data", len(data)):
        ...         pyro.sample("y", dist.Normal(mean, 1.0), obs=data)
        >>> guide = pyro.infer.autoguide.AutoNormal(model)
        >>> svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), JitTraceCV_ELBO(8))
        >>> for _ in range(150):
        ...     loss = svi.step(torch.tensor([1.0, 2.0, 3.0]))
        >>> round(guide.median()["mean"].item(), 1)
        2.0
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        name = None if self.ignore_jit_warnings else type(self).__name__
        self._recorded = Recorded(_call, True, name=name, capacity=_RECORDINGS)
        self._unrecordable: set[Particles] = set()

    def _losses(self, program: Program) -> Tensor:
        start = RandomState(foreign=False)
        losses = self._replay(self._pure_losses, program)
        if losses is not None and math.isfinite(losses.sum()):
            return losses
        start.restore()
        return super()._losses(program)

    def _step(self, program: Program, into_grads: bool) -> Tensor:
        particles = self._particles_for(program)
        if not particles.revisits:
            self._refuse(particles, "its backward pass cannot be taken in parts")
        schedule = self._schedule_for(program)
        is_ordinary = particles in self._unrecordable or (schedule is not None and schedule.is_due)
        if is_ordinary or not (torch.is_grad_enabled() and particles.proven):
            return super()._step(program, into_grads)

        self._arguments.check(self._memory, name_of(program.model), program)
        start, prefix = RandomState(foreign=False), f"{name_of(program.model)}/"
        states = {key: x for key, x in self._memory.states.items() if key.startswith(prefix)}
        # The schedule is counted outside the recording.
        states.pop(schedule_key(name_of(program.model)), None)
        tensors: list[Tensor] = []
        flatten((program.args, program.kwargs), tensors)
        inputs = [tensor for tensor in tensors if tensor.requires_grad]
        # A UseDetector cannot be recorded, and a tracker costs a replay nothing.
        track = tracks(states.get(f"{prefix}tracking", {})) or self.num_particles == 1
        track &= schedule is None or schedule.may_track
        wanted = tuple(tensor.requires_grad for tensor in tensors)
        phase = None if schedule is None else tuple(schedule.uncounted())
        result = self._replay(self._pure_step, program, states, track, wanted, phase)
        if result is None or not math.isfinite(result[0]):
            start.restore()  # the ordinary step raises, warns or adapts
            return super()._step(program, into_grads)

        loss, gradients, changes, outline = result
        self._choices = dict(outline.choices)
        self._memory.store({key: _updated(states.get(key, {}), x) for key, x in changes.items()})
        if schedule is not None:
            self._memory.store({schedule_key(name_of(program.model)): schedule.ticked().state()})
        self._update_reference(program)
        store = pyro.get_param_store()
        for name in outline.names:  # which tells SVI what to optimize
            if name in store:
                pyro.param(name)
        pairs = zip([*inputs, *outline.leaves], gradients, strict=True)
        pushes = [Push(tensor, gradient) for tensor, gradient in pairs if gradient is not None]
        if not into_grads:
            return with_gradients(loss, pushes, estimated=True)
        if pushes and outline.names:  # through autograd, which runs every kind of hook
            accumulate(*zip(*pushes, strict=True))
        return loss

    def _replay(self, pure: Callable, program: Program, *extra: Any) -> Any:
        """The result of a pure method, or None if the ordinary way is to be taken."""
        if not all(map(_is_passive, handler_stack())):
            return None
        tensors: list[Tensor] = []
        arguments = program.args, program.kwargs
        form = flatten(arguments, tensors)
        if any(tensor.requires_grad for tensor in tensors):
            arguments = unflatten(form, (tensor.detach() for tensor in tensors))
        key = tuple((id(x), x.requires_grad) for x in _parameters(program)), self.num_particles
        code = ByIdentity(program.model), ByIdentity(program.guide)
        try:
            return self._recorded(ByIdentity(pure), *code, *arguments, *extra, key=key)
        except (RuntimeError, ValueError):
            return None

    def _pure_losses(self, program: Program) -> Tensor:
        with self._particles_for(program) as particles:
            return torch.cat([run.losses for run in particles.run(self, program, recorded=True)])

    def _pure_step(
        self,
        program: Program,
        states: dict[str, State],
        track: bool,
        wanted: tuple[bool, ...],
        phase: tuple | None,
    ) -> tuple | None:
        """A step that changes nothing: its loss (NaN if any part failed), gradients and states."""
        tensors: list[Tensor] = []
        form = flatten((program.args, program.kwargs), tensors)
        tensors = [
            x.detach().requires_grad_() if w else x for x, w in zip(tensors, wanted, strict=True)
        ]
        if any(wanted):
            program = Program(program.model, program.guide, *unflatten(form, iter(tensors)))
        with self._particles_for(program) as particles:
            inputs = [tensor for tensor in tensors if tensor.requires_grad]
            return self._differentiate(program, particles, states, track, inputs, phase)

    def _differentiate(
        self,
        program: Program,
        particles: Particles,
        states: dict[str, State],
        track: bool,
        inputs: list[Tensor],
        phase: tuple | None,
    ) -> tuple | None:
        memory, count = Memory(), self.num_particles
        memory.states = dict(states)
        controls = self._controls_for(program, memory, Schedule(*phase) if phase else None)
        runs = particles.run(self, program, controls, track, recorded=True)
        parameters = {name: x for run in runs for name, x in run.parameters.items()}
        if any(map(backward_hooks, parameters.values())):  # they would be called twice
            self._refuse(particles, "a parameter has a hook")
            return None
        apply_svrg(runs, program, particles.nesting(self), controls)
        pushes, _ = controlled(runs, count, controls)
        note_plain_sites(runs, controls)
        leaves = leaves_of([push.tensor for push in pushes])
        leaves = [leaf for leaf in leaves if not any(leaf is tensor for tensor in inputs)]
        # Particles put the hook zeros_like on a leaf of their own, and twice is the same as once.
        if any(hook is not torch.zeros_like for x in leaves for hook in backward_hooks(x)):
            self._refuse(particles, "a tensor that requires grad has a hook")
            return None
        gradients = gradients_at(pushes, [*inputs, *leaves])

        changes = {
            key: {
                name: None if x is states.get(key, {}).get(name) else x for name, x in new.items()
            }
            for key, new in controls.drafts.items()
        }
        loss = sum((run.loss for run in runs[1:]), runs[0].loss) / count
        results = [*gradients, *(x for state in changes.values() for x in state.values())]
        total = sum((x.sum().to(loss) for x in results if x is not None), loss)
        outline = _StepOutline(tuple(parameters), tuple(controls.choices.items()), leaves)
        return torch.where(total.isfinite(), loss, math.nan), gradients, changes, outline

    def _refuse(self, particles: Particles, reason: str) -> None:
        if particles not in self._unrecordable and not self.ignore_jit_warnings:
            warnings.warn(
                f"{type(self).__name__} cannot use a recording, because {reason}. The results are "
                "the same, but it runs more slowly.",
                stacklevel=1,
            )
        self._unrecordable.add(particles)


class _StepOutline:
    """What a step found besides numbers: its parameters, estimators and its graph's leaves.

    With its own equality it is one value to a recording, which leaves its tensors as they are.
    """

    def __init__(
        self, names: tuple[str, ...], choices: tuple[tuple[str, Choice], ...], leaves: list[Tensor]
    ) -> None:
        self.names, self.choices, self.leaves = names, choices, leaves

    def __hash__(self) -> int:
        return hash(self.names)

    def __eq__(self, other: object) -> bool:
        mine = self.names, self.choices
        return isinstance(other, _StepOutline) and (other.names, other.choices) == mine


def _call(
    pure: ByIdentity, model: ByIdentity, guide: ByIdentity, args: tuple, kwargs: dict, *extra: Any
) -> Any:
    return pure.value(Program(model.value, guide.value, args, kwargs), *extra)


def _parameters(program: Program) -> list[Tensor]:
    """Those in Pyro's store, and a model's and guide's own if they keep them out of it."""
    parameters = [parameter for _, parameter in pyro.get_param_store().named_parameters()]
    if pyro.settings.get("module_local_params"):
        modules = (fn for fn in (program.model, program.guide) if isinstance(fn, torch.nn.Module))
        parameters += [parameter for module in modules for parameter in module.parameters()]
    return parameters


def _updated(state: State, changes: dict[str, Tensor | None]) -> State:
    return {name: state[name] if value is None else value for name, value in changes.items()}


def _is_passive(handler: object) -> bool:
    """Whether a handler around the step can do without seeing the sample sites, as SVI's can."""
    return isinstance(handler, BlockMessenger | SeedMessenger) or getattr(
        handler, "param_only", False
    )
