"""The SVI that users put where ``pyro.infer.SVI`` was."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import pyro
import torch
from pyro.infer import SVI
from pyro.optim import PyroOptim
from torch import Tensor

from ..elbo import TraceCV_ELBO
from ..estimators.surrogate import all_finite
from ..lock import exclusive
from ..natgrad.pullback import flatten
from ..program.guide.prototype import Prototype
from ..program.guide.tracing import Program
from .draws import StepDraws
from .grouping import Grouper, Grouping
from .moves import assign
from .objective import INVALID, ProgramObjective
from .remainder import Remainder
from .state import RunState
from .step import NaturalStep

__all__ = ["NaturalSVI"]

_FORMAT = 2
_DEFAULT_RATE = 0.01
_NOT_FINITE = ("Encountered ", "TraceCV_ELBO met a NaN")  # how the ELBO's own warnings start


class NaturalSVI(SVI):
    """Pyro's ``SVI`` with natural-gradient steps, which need no learning rate.

    With J the Jacobian of the guide's map from parameters to distributions, F their Fisher matrix
    and g an unbiased gradient of the loss, a step solves

        (Jᵀ F J) δ = -g.

    For the means of Gaussian sites, F gives way to the curvature found by regressing the gradient
    on the draws, so that they take Newton's step even in a mean-field guide. Point estimates and
    the model's own parameters get Newton's steps by L-BFGS. Steps are checked by the KL divergence
    that they reach and by the loss, and shorten by themselves once noise takes over.

    Arguments:
        model: The model.
        guide: The guide: an autoguide, or one written by hand.
        optim: A Pyro optimizer for networks, flows and families with no Fisher matrix. By default
            it is Adam at the rate 0.01. One that is passed also takes the model's own parameters.
        num_particles: The draws of a step. A model so small that more cost nothing gets more.
        compile: Whether to record the pass through the model, under the rules of
            ``JitTraceCV_ELBO``.

    Example:
        >>> import pyro.distributions as dist
        >>> def model(data):
        ...     mean = pyro.sample("mean", dist.Normal(0.0, 1000.0))
        ...     with pyro.plate("data", len(data)):
        ...         pyro.sample("y", dist.Normal(mean, 1.0), obs=data)
        >>> guide = pyro.infer.autoguide.AutoNormal(model)
        >>> svi = NaturalSVI(model, guide)
        >>> while not svi.converged:
        ...     loss = svi.step(torch.tensor([101.0, 102.0, 103.0]))
        >>> round(guide.median()["mean"].item(), 1)
        102.0
        >>> svi.report()
        {'AutoNormal.locs.mean': 'natural', 'AutoNormal.scales.mean': 'natural'}
    """

    _objective: ProgramObjective
    _grouper: Grouper
    _state: RunState
    _remainder: Remainder
    _roles: dict[str, str]
    _parameters: dict[str, Tensor]

    def __init__(
        self,
        model: Callable,
        guide: Callable,
        optim: PyroOptim | None = None,
        num_particles: int = 8,
        compile: bool = False,
    ) -> None:
        if not isinstance(num_particles, numbers.Integral) or num_particles < 1:
            raise ValueError(f"num_particles must be a positive integer, not {num_particles!r}.")
        if not isinstance(compile, bool):
            raise ValueError(f"compile must be True or False, not {compile!r}.")
        self._default: PyroOptim = pyro.optim.Adam({"lr": _DEFAULT_RATE})
        self.num_particles: int = int(num_particles)
        super().__init__(model, guide, self._checked(optim), TraceCV_ELBO(self.num_particles))
        self._compile: bool = compile
        self._told: set[tuple[type, str]] = set()
        self._loaded: dict[str, Tensor] = {}  # values of parameters that no step has met since
        self._start_afresh()

    @property
    def converged(self) -> bool:
        """Whether under 0.5 nats, plus 0.001 for each parameter, are estimated to be left."""
        state = self._state
        unchanged = self._program == (self.model, self.guide)
        return unchanged and state.converged and self._remainder.settled and not state.failed

    @exclusive
    def step(self, *args: Any, **kwargs: Any) -> float:
        """Takes a step, and returns the loss before it. The arguments go to model and guide.

        If the loss or its gradient is not finite, the step is skipped, with a warning that names
        the site. If the last step is to blame for that, half of it is taken back.
        """
        self._follow_assignments()
        program = Program(self.model, self.guide, args, kwargs)
        with torch.enable_grad(), self._warning_once():
            grouping, prototype = self._read(program)
            self._note(grouping.whole.parameters)
            # Even a step that fails uses up its batch.
            self._state.epochs = self._state.epochs.next(needed=bool(prototype.subsamples))
            state, surrogates = self._state.draft(), self._objective.snapshot()
            draws = StepDraws(
                self._objective, program, grouping, prototype, state, self.num_particles
            )
            _clear_gradients(self._parameters)
            try:
                return self._step(draws)
            finally:
                if self._state is not state:
                    self._objective.roll_back(surrogates)
                _clear_gradients(self._parameters)

    def report(self) -> dict[str, str]:
        """For each parameter that a step has met, ``"natural"`` or ``"optim"``."""
        return dict(self._roles)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the parameters, of ``optim``'s state and of all that the steps have learned."""
        self._follow_assignments()
        values = self._loaded | self._parameters
        return {
            "format": _FORMAT,
            "parameters": {name: x.detach().clone() for name, x in values.items()},
            "progress": self._state.as_data(),
            "findings": dict(self._grouper.findings),
            "remainder": self._remainder.as_data(),
            "surrogates": dict(self._objective.elbo.state_dict()),
            "optim": self._remainder.optim_state(self.optim, self._parameters),
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Goes back to a :meth:`state_dict`. Parameters yet to be made are set by the next step."""
        readers = {1: RunState.from_first_format, _FORMAT: RunState.from_data}
        if not isinstance(state_dict, Mapping) or state_dict.get("format") not in readers:
            raise ValueError(
                f"state_dict must be the result of NaturalSVI.state_dict(), of format {_FORMAT} "
                "or earlier."
            )
        self._follow_assignments()
        state = readers[state_dict["format"]](state_dict["progress"])
        remainder = Remainder.from_data(state_dict["remainder"], state_dict["optim"])
        values = {name: x.detach().clone() for name, x in state_dict["parameters"].items()}
        existing = self._parameters | dict(pyro.get_param_store().named_parameters())
        existing = {name: leaf for name, leaf in existing.items() if name in values}
        _restore(existing, values)
        self._state, self._remainder = state, remainder
        self._loaded, self._parameters = values, existing
        self._grouper = Grouper(self.optim is self._default, state_dict["findings"])
        self._objective.elbo.sweeps = True
        self._objective.elbo.load_state_dict(state_dict["surrogates"])
        self.optim.optim_objs.clear()

    def _checked(self, optim: Any) -> PyroOptim:
        if optim is not None and not isinstance(optim, PyroOptim):
            raise ValueError(
                f"optim must be None or one of pyro.optim's, such as Adam, not {optim!r}."
            )
        return self._default if optim is None else optim

    def _start_afresh(self) -> None:
        self._program = self.model, self.guide
        self._objective = ProgramObjective(self.guide, self._compile)
        self._grouper = Grouper(self.optim is self._default)
        self._state, self._remainder = RunState(), Remainder()
        self._roles, self._parameters = {}, {}

    def _follow_assignments(self) -> None:
        """Takes up a ``model``, ``guide`` or ``optim`` that has been assigned."""
        self.optim: PyroOptim = self._checked(self.optim)
        if self._program != (self.model, self.guide):
            self._start_afresh()
        if self._grouper.frees_model != (self.optim is self._default):
            self._grouper = Grouper(self.optim is self._default, self._grouper.findings)

    def _prepare(self, parameters: Mapping[str, Tensor]) -> None:
        """Gives loaded values to the parameters that have been made since the loading."""
        met = {name: leaf for name, leaf in parameters.items() if name in self._loaded}
        _restore({n: x for n, x in met.items() if self._parameters.get(n) is not x}, self._loaded)
        self._parameters |= met
        self._loaded = {name: x for name, x in self._loaded.items() if name not in met}

    def _note(self, parameters: Mapping[str, Tensor]) -> None:
        """Keeps the parameters. If some are new tensors, as after a clear, the run starts anew."""
        if any(self._parameters.get(name, leaf) is not leaf for name, leaf in parameters.items()):
            self._state, self._remainder = RunState(), Remainder()
        self._parameters |= parameters

    def _step(self, draws: StepDraws) -> float:
        try:
            gradient = draws.gradient()
        except INVALID:
            if not self._retreat(draws):
                raise
            _warn_skipped(draws.non_finite_sites(), retreated=True)
            return math.nan
        self._grouper.note(gradient.parameters)
        self._parameters |= gradient.parameters
        draws.state.mapped = draws.grouping.maps and self._objective.maps(draws.program)
        step = NaturalStep(draws, gradient) if gradient.finite else None
        if step is None or not all_finite([move.tangent for move in step.moves]):
            _warn_skipped(draws.non_finite_sites(), self._retreat(draws))
            return gradient.loss

        taken = step.take()
        draws.state.failed, self._state = not taken, draws.state
        if not taken:
            warnings.warn(
                "NaturalSVI found no step, however short, that does not raise the loss, and took "
                "none. If this goes on, look for a jump in the density, or use float64.",
                stacklevel=4,
            )
        self._assign_roles(draws, draws.grouping.whole.parameters | gradient.parameters)
        rest = {n: x for n, x in self._parameters.items() if self._roles.get(n) == "optim"}
        self._remainder.step(self.optim, rest)
        return gradient.loss

    def _read(self, program: Program) -> tuple[Grouping, Prototype]:
        """Runs the guide, after taking back as much of the last step as has made it invalid."""
        try:
            return self._grouper.read(program, self._prepare, self._state.epochs.batch)
        except INVALID:
            last = self._last_step(self._grouper.last)
            for share in (0.5, 1.0) if last else ():
                for leaves, start, end in last:
                    assign(leaves, end.lerp(start, share))
                with suppress(*INVALID):
                    return self._grouper.read(program, self._prepare, self._state.epochs.batch)
            for leaves, _, end in last:
                assign(leaves, end)
            raise

    def _last_step(self, grouping: Grouping | None) -> list[tuple[list[Tensor], Tensor, Tensor]]:
        """Each group's parameters, with their flat values before the last step and now."""
        found = []
        for group in grouping.groups + grouping.free if grouping else ():
            if grouping and (start := self._state.previous.get(group.key)) is not None:
                leaves = grouping.leaves(group)
                end = flatten(leaves).detach().clone()
                found += [(leaves, start.to(end), end)] if start.shape == end.shape else []
        return found

    def _retreat(self, draws: StepDraws) -> bool:
        """Takes half of the last step back, if the draws that failed do not fail before it."""
        self._state.failed = True
        last, to_blame = self._last_step(draws.grouping), False
        try:
            for leaves, start, _ in last:
                assign(leaves, start)
            _clear_gradients(self._parameters)
            to_blame = bool(last) and draws.sound_here()
        finally:
            for leaves, start, end in last:
                assign(leaves, end.lerp(start, 0.5) if to_blame else end)
        return to_blame

    def _assign_roles(self, draws: StepDraws, parameters: Mapping[str, Tensor]) -> None:
        groups, known = draws.grouping.groups + draws.free, draws.grouping.whole.parameters
        natural = {name for group in groups for name in group.parameters}
        for name, leaf in parameters.items():
            if name in natural:
                self._roles[name] = "natural"
            elif leaf.requires_grad and (name in known or name not in self._roles):
                self._roles[name] = "optim"
        if self._roles and "natural" not in self._roles.values():
            warnings.warn(
                "No parameter gets a natural step, so NaturalSVI only runs optim, by default Adam "
                f"at the rate {_DEFAULT_RATE}. Pyro's SVI does that at less cost.",
                stacklevel=4,
            )

    @contextmanager
    def _warning_once(self) -> Iterator[None]:
        """Gives each warning once. Python cannot, since each trial step resets its record."""
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                yield
        finally:
            for each in caught:
                key = each.category, str(each.message)
                if key not in self._told and not key[1].startswith(_NOT_FINITE):
                    self._told.add(key)
                    warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def _restore(parameters: Mapping[str, Tensor], values: Mapping[str, Tensor]) -> None:
    for name, leaf in parameters.items():
        if values[name].shape != leaf.shape:
            raise ValueError(
                f"Parameter '{name}' has the shape {tuple(leaf.shape)}, but was saved with the "
                f"shape {tuple(values[name].shape)}."
            )
    for name, leaf in parameters.items():
        leaf.data.copy_(values[name])


def _clear_gradients(parameters: Mapping[str, Tensor]) -> None:
    for leaf in parameters.values():
        leaf.grad = None


def _warn_skipped(sites: list[str], retreated: bool) -> None:
    where = f" at {' and '.join(f'site {name!r}' for name in sites)}" if sites else ""
    sequel = (
        "Half of the last step, which led there, was taken back."
        if retreated
        else "If this goes on, check the data, and start the guide where the density is positive."
    )
    warnings.warn(
        f"NaturalSVI met a loss or gradient that is not finite{where}, and skipped the step. "
        + sequel,
        stacklevel=5,
    )
