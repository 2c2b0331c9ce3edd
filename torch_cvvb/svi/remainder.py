"""Steps the parameters that are left to an optimizer, and tells when they stop drifting."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pyro
from pyro.optim import PyroOptim
from torch import Tensor

from .state import tolerance

__all__ = ["Remainder"]

_SHORTEST = 20  # steps: twice the memory of Adam's momentum
_WINDOW = 0.2  # the share of the run so far that counts as recent
_NEGLIGIBLE = 0.001  # nats


@dataclass
class Remainder:
    """The parameters that go to the user's optimizer.

    While one is on its way, its gradient points back to its recent mean. Once it just jitters at
    an optimum, the gradient points away from that mean. That holds for any optimizer and rate.

    Attributes:
        steps: The number of steps with such parameters.
        means: Each parameter's recent mean.
        drift: The recent mean of ``gradient · (mean - value)``, which is a gain in nats. At an
            optimum it is minus twice what the jitter costs.
        calm: The steps in a row at which both of those have been small.
        waiting: Loaded states of the optimizer, for parameters that it has yet to meet.
    """

    steps: int = 0
    means: dict[str, Tensor] = field(default_factory=dict)
    drift: float = 0.0
    calm: int = 0
    waiting: dict[str, Any] = field(default_factory=dict)

    @property
    def settled(self) -> bool:
        """Whether there are no such parameters, or they are getting nowhere and jitter little."""
        return not self.steps or self.calm >= _SHORTEST

    def step(self, optim: PyroOptim, parameters: Mapping[str, Tensor]) -> None:
        """Has the optimizer step those that have a gradient."""
        moving = {name: leaf for name, leaf in parameters.items() if leaf.grad is not None}
        if not moving:
            return
        self.steps += 1
        weight, drift = 1 / max(_SHORTEST, _WINDOW * self.steps), 0.0
        for name, leaf in moving.items():
            value, gradient = leaf.detach(), leaf.grad
            assert gradient is not None
            if name not in self.means or self.means[name].shape != value.shape:
                self.means[name] = value.clone()
            mean = self.means[name] = self.means[name].to(value).lerp_(value, weight)
            drift += float((gradient * (mean - value)).sum())
        self.drift += 2 * weight * (drift - self.drift)
        size = sum(leaf.numel() for leaf in moving.values())
        self.calm = self.calm + 1 if -2 * tolerance(size) <= self.drift <= _NEGLIGIBLE else 0
        # Pyro finds a state by the name in its store, which a module's local parameters lack.
        resumed = moving.keys() & self.waiting.keys()
        for name in resumed:
            leaf = moving[name]
            optim.set_state({pyro.get_param_store().param_name(leaf): self.waiting.pop(name)})
            optim([leaf])
        optim([leaf for name, leaf in moving.items() if name not in resumed])

    def optim_state(self, optim: PyroOptim, parameters: Mapping[str, Tensor]) -> dict[str, Any]:
        """A copy of the optimizer's state, by the names of these parameters."""
        states, single = dict(self.waiting), copy.copy(optim)
        for name, leaf in parameters.items():
            if leaf in optim.optim_objs:
                single.optim_objs = {leaf: optim.optim_objs[leaf]}
                (states[name],) = single.get_state().values()
        return copy.deepcopy(states)

    def as_data(self) -> dict[str, Any]:
        """A deep copy in plain data, apart from the optimizer's state."""
        return copy.deepcopy({name: x for name, x in vars(self).items() if name != "waiting"})

    @classmethod
    def from_data(cls, data: dict[str, Any], optim_state: dict[str, Any]) -> "Remainder":
        """The inverse of `as_data` and `optim_state`."""
        return cls(**copy.deepcopy(data), waiting=copy.deepcopy(optim_state))
