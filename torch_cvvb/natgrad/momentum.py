"""Finds the slow directions that natural steps creep along, and speeds them up.

Natural steps on a factorised q are Jacobi's iteration. Along a ridge of the posterior each step is
tiny beside its noise, and only the sum of many shows that q is still on its way. So the run is cut
into windows, each long enough for the quick directions to settle. While one window goes on where
the last left off, the next is given that velocity: heavy-ball momentum, with restarts.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

__all__ = ["Momentum"]

_SETTLING = 3.0  # the sum of the rates over which a quick direction forgets its start
_SHORTEST, _SHARE = 4, 1 / 3  # a window's least epochs, and greatest share of the run
_ONWARD = 0.3  # a cosine between two windows; noise alone makes it -1/2
_SLOW = 0.25  # a window's length over the last's, above which there is further to go than it went
# Nats for each coordinate that a window may cover, if q is at rest: with a drift, and without.
_CREEP, _JITTER = 1e-4, 4e-3

# By group of parameters, a way (2, n): the change in them, and the metric times that change.
Ways = Mapping[str, Tensor]


@dataclass(frozen=True)
class Momentum:
    """The windows of a run.

    Attributes:
        own: The sum of this window's natural steps.
        last: The whole way of the window before.
        last_length: The KL divergence that its natural steps added up to.
        speed: The share of that way which is added to each step of this window.
        steps: The steps of this window.
        time: The sum of their rates.
        epochs: The passes over the parameters that they make.
        age: The epochs of the windows before.
        still: Whether the last window showed q to be at rest.
    """

    own: Ways = field(default_factory=dict)
    last: Ways = field(default_factory=dict)
    last_length: float = math.inf
    speed: float = 0.0
    steps: int = 0
    time: float = 0.0
    epochs: float = 0.0
    age: float = 0.0
    still: bool = False

    def push(self, key: str) -> Tensor | None:
        """What to add to a group's next step."""
        return self.speed * self.last[key][0] if self.speed and key in self.last else None

    def overshoots(self, gradients: Mapping[str, Tensor]) -> bool:
        """Whether the push would raise the loss by a nat more than noise in the gradient could."""
        pushes = ((self.push(key), gradient) for key, gradient in gradients.items())
        rise = sum(float(push @ gradient) for push, gradient in pushes if push is not None)
        return rise > 1 and rise > 1 + self.speed * math.sqrt(
            2 * abs(_product(self.last, self.last))
        )

    def after(self, ways: Ways, pushed: Collection[str], rate: float, share: float) -> "Momentum":
        """The state after a step.

        Arguments:
            ways: Each group's natural step.
            pushed: The groups that took their `push` too.
            rate: The least of the groups' rates.
            share: The least share of a group's parameters that the step reached.
        """
        own = dict(self.own) | {key: way + self.own.get(key, 0.0) for key, way in ways.items()}
        steps, time, epochs = self.steps + 1, self.time + rate * share, self.epochs + share
        if epochs < _SHORTEST or (time < _SETTLING and epochs < _SHARE * self.age):
            return replace(self, own=own, steps=steps, time=time, epochs=epochs)

        whole = own | {key: own[key] + self.speed * steps * self.last[key] for key in pushed}
        length, along = _product(own, own), _product(own, self.last)
        onward = along > _ONWARD * math.sqrt(abs(length * _product(self.last, self.last)))
        drifts = onward and length > _SLOW * self.last_length
        # A large group at rest must not hide a small one that is not.
        moved = max(abs(float(x[0] @ x[1])) / 2 / _count(x) for x in whole.values())
        still = bool(self.last) and moved < (_CREEP if drifts else _JITTER)
        speed = 1 / steps if drifts and not still else 0.0
        return Momentum({}, whole, length, speed, age=self.age + epochs, still=still)


def _product(first: Ways, second: Ways) -> float:
    return sum(float(way[0] @ second[key][1]) / 2 for key, way in first.items() if key in second)


def _count(way: Tensor) -> int:
    return max(int(torch.count_nonzero(way[0])), 1)
