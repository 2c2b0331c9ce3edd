"""The SVI that users put where ``pyro.infer.SVI`` was."""

import copy
import math
import numbers
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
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
from .grouping import Grouper, Grouping
from .moves import assign
from .objective import INVALID, Objective
from .remainder import Remainder
from .state import RunState
from .step import NaturalStep

__all__ = ["NaturalSVI"]

_FORMAT = 1
_DEFAULT_RATE = 0.01


class NaturalSVI(SVI):
    """Pyro's ``SVI`` with natural-gradient steps, which need no learning rate.

    With J the Jacobian of the guide's map from parameters to distributions, F their Fisher matrix
    and g an unbiased gradient of the loss, a step solves

        (Jᵀ F J) δ = -g.

    For the means of Gaussian sites, F gives way to the curvature found by regressing the gradient
    on the draws, so that they take Newton's step even in a mean-field guide. Steps are checked by
    the loss at first, and shorten by themselves once noise takes over.

    Arguments:
        model: The model.
        guide: The guide: an autoguide, or one written by hand.
        optim: A Pyro optimizer for the parameters that have no Fisher matrix: those of networks, of
            flows and of the model. By default it is Adam at the rate 0.01.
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
        if optim is None:
            optim = pyro.optim.Adam({"lr": _DEFAULT_RATE})
        if not isinstance(optim, PyroOptim):
            raise ValueError(
                f"optim must be None or one of pyro.optim's, such as Adam, not {optim!r}."
            )
        self.num_particles: int = int(num_particles)
        super().__init__(model, guide, optim, TraceCV_ELBO(self.num_particles))
        self._objective: Objective = Objective(guide, compile)
        self._grouper: Grouper = Grouper()
        self._progress: RunState = RunState()
        self._remainder: Remainder = Remainder()
        self._roles: dict[str, str] = {}
        self._parameters: dict[str, Tensor] = {}
        self._waiting: dict[str, Tensor] = {}  # loaded values of parameters that do not exist yet

    @property
    def converged(self) -> bool:
        """Whether further steps would change the answer by no more than about 0.05 sd."""
        progress = self._progress
        natural = progress.settled if progress.previous else self._remainder.steps > 0
        return natural and self._remainder.settled and not progress.failed

    @exclusive
    def step(self, *args: Any, **kwargs: Any) -> float:
        """Takes a step, and returns the loss before it. The arguments go to model and guide.

        If the loss or its gradient is not finite, the step is skipped with a warning. If the last
        step is to blame for that, half of it is taken back.
        """
        program = Program(self.model, self.guide, args, kwargs)
        with torch.enable_grad():
            grouping, prototype = self._read(program)
            progress, surrogates = self._progress.draft(), self._objective.snapshot()
            step = NaturalStep(
                self._objective, program, grouping, prototype, progress, self.num_particles
            )
            self._parameters |= prototype.parameters
            _clear_gradients(self._parameters)
            try:
                return self._step(step)
            finally:
                if self._progress is not progress:
                    self._objective.roll_back(surrogates)
                _clear_gradients(self._parameters)

    def report(self) -> dict[str, str]:
        """For each parameter that a step has met, ``"natural"`` or ``"optim"``."""
        return dict(self._roles)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the parameters, of ``optim``'s state and of all that the steps have learned."""
        values = {name: leaf.detach().clone() for name, leaf in self._parameters.items()}
        return {
            "format": _FORMAT,
            "parameters": self._waiting | values,
            "progress": self._progress.as_data(),
            "findings": dict(self._grouper.findings),
            "remainder": self._remainder.as_data(),
            "surrogates": dict(self._objective.elbo.state_dict()),
            "optim": copy.deepcopy(self.optim.get_state()),
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Goes back to a :meth:`state_dict`. Parameters yet to be made are set by the next step."""
        if not isinstance(state_dict, Mapping) or state_dict.get("format") != _FORMAT:
            raise ValueError(
                f"state_dict must be the result of NaturalSVI.state_dict(), of format {_FORMAT}."
            )
        progress = RunState.from_data(state_dict["progress"])
        remainder = Remainder.from_data(state_dict["remainder"])
        existing = self._parameters | dict(pyro.get_param_store().named_parameters())
        waiting, self._waiting = self._waiting, dict(state_dict["parameters"])
        try:
            self._restore(existing)
        except ValueError:
            self._waiting = waiting
            raise
        self._progress, self._remainder = progress, remainder
        self._grouper = Grouper(state_dict["findings"])
        self._objective.elbo.load_state_dict(state_dict["surrogates"])
        self.optim.optim_objs.clear()
        self.optim.set_state(copy.deepcopy(state_dict["optim"]))

    def _restore(self, parameters: Mapping[str, Tensor]) -> None:
        names = [name for name in self._waiting if name in parameters]
        for name in names:
            if self._waiting[name].shape != parameters[name].shape:
                raise ValueError(
                    f"Parameter '{name}' has the shape {tuple(parameters[name].shape)}, but was "
                    f"saved with the shape {tuple(self._waiting[name].shape)}."
                )
        for name in names:
            parameters[name].data.copy_(self._waiting.pop(name))
            self._parameters[name] = parameters[name]

    def _step(self, step: NaturalStep) -> float:
        try:
            gradient = step.gradient()
        except INVALID:
            if not self._retreat(step):
                raise
            _warn_skipped(retreated=True)
            return math.nan
        self._parameters |= gradient.parameters
        step.progress.mapped = self._objective.maps(step.program)
        moves = step.directions(gradient) if gradient.finite else None
        if moves is None or not all_finite([move.tangent for move in moves]):
            _warn_skipped(self._retreat(step))
            return gradient.loss

        try:
            taken = not moves or step.take(moves, gradient.loss)
        except BaseException:
            for move in moves:
                move.undo()
            raise
        step.progress.failed, self._progress = not taken, step.progress
        if not taken:
            warnings.warn(
                "NaturalSVI found no step, however short, that does not raise the loss, and took "
                "none. If this goes on, look for a jump in the density, or use float64.",
                stacklevel=3,
            )
        self._assign_roles(step.grouping, gradient.parameters)
        rest = {n: p for n, p in gradient.parameters.items() if self._roles.get(n) == "optim"}
        self._remainder.step(self.optim, rest)
        return gradient.loss

    def _read(self, program: Program) -> tuple[Grouping, Prototype]:
        """Runs the guide, after taking back as much of the last step as has made it invalid."""
        try:
            return self._grouper.read(program, self._restore)
        except INVALID:
            last = self._last_step(self._grouper.last)
            for share in (0.5, 1.0) if last else ():
                for leaves, start, end in last:
                    assign(leaves, end.lerp(start, share))
                with suppress(*INVALID):
                    return self._grouper.read(program, self._restore)
            for leaves, _, end in last:
                assign(leaves, end)
            raise

    def _last_step(self, grouping: Grouping | None) -> list[tuple[list[Tensor], Tensor, Tensor]]:
        """Each group's parameters, with their flat values before the last step and now."""
        found = []
        for group in grouping.groups if grouping else ():
            start = self._progress.previous.get(group.key)
            if start is not None and self._parameters.keys() >= set(group.parameters):
                leaves = [self._parameters[name] for name in group.parameters]
                end = flatten(leaves).detach().clone()
                found += [(leaves, start.to(end), end)] if start.shape == end.shape else []
        return found

    def _retreat(self, step: NaturalStep) -> bool:
        """Takes half of the last step back, if the draws that failed do not fail before it."""
        self._progress.failed = True
        last, to_blame = self._last_step(step.grouping), False
        try:
            for leaves, start, _ in last:
                assign(leaves, start)
            to_blame = bool(last) and step.sound_here()
        finally:
            for leaves, start, end in last:
                assign(leaves, end.lerp(start, 0.5) if to_blame else end)
        return to_blame

    def _assign_roles(self, grouping: Grouping, parameters: Mapping[str, Tensor]) -> None:
        for name, leaf in parameters.items():
            if name in grouping.natural:
                self._roles[name] = "natural"
            elif leaf.requires_grad and (name in grouping.known or name not in self._roles):
                self._roles[name] = "optim"


def _clear_gradients(parameters: Mapping[str, Tensor]) -> None:
    for leaf in parameters.values():
        leaf.grad = None


def _warn_skipped(retreated: bool) -> None:
    sequel = (
        "Half of the last step, which led there, was taken back."
        if retreated
        else "If this goes on, check the data, and start the guide where the density is positive."
    )
    warnings.warn(
        f"NaturalSVI met a loss or gradient that is not finite, and skipped the step. {sequel}",
        stacklevel=4,
    )
