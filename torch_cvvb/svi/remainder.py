"""Steps the parameters that have no Fisher matrix, and tells when they have stopped drifting."""

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from pyro.optim import PyroOptim
from torch import Tensor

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
        drift: The recent mean of ``gradient · (mean - value)``, which is a gain in nats.
    """

    steps: int = 0
    means: dict[str, Tensor] = field(default_factory=dict)
    drift: float = 0.0

    @property
    def settled(self) -> bool:
        """Whether there are no such parameters, or they are getting nowhere."""
        return not self.steps or (self.steps >= _SHORTEST and self.drift <= _NEGLIGIBLE)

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
        optim(list(moving.values()))

    def as_data(self) -> dict[str, Any]:
        """A deep copy in plain data."""
        return asdict(self)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Remainder":
        """The inverse of `as_data`."""
        return cls(**copy.deepcopy(data))
