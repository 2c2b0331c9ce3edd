"""Restarted momentum for the slow directions of natural steps, and what those have left to gain.

Natural steps on a factorised q are Jacobi's iteration. Along a ridge of the posterior each step is
tiny beside its noise, and only the sum of many shows that q is still moving. So the run is cut into
windows, each long enough for the quick directions to settle. While one window moves the same way as
the last, the next is given that velocity: heavy-ball momentum, with restarts.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor

__all__ = ["Momentum"]

_SETTLING = 3.0  # the sum of the rates over which a quick direction forgets its start
_SHORTEST, _SHARE = 4, 1 / 3  # a window's least epochs, and greatest share of the run
# The cosine between two windows above which they share a direction; noise alone makes it -1/2.
_ONWARD = 0.3
_SLOW = 0.25  # a ratio of two windows' KL divergences: displacements that shrink by under half
_HORIZON = 20  # windows for which a gain is taken to go on: curvatures down to 1/100 of the metric

# By group of parameters, a displacement and the metric times it, stacked as (2, n).
Displacements = Mapping[str, Tensor]


@dataclass(frozen=True)
class Momentum:
    """The windows of a run.

    Attributes:
        own: The sum of this window's natural steps.
        last: The displacement of the window before.
        last_length: The KL divergence that its natural steps added up to.
        speed: The share of that displacement which is added to each step of this window.
        steps: The steps of this window.
        time: The sum of their rates.
        epochs: The passes over the parameters that they make.
        age: The epochs of the windows before.
        left: The nats that the last two windows each showed to be left, the latest first.
    """

    own: Displacements = field(default_factory=dict)
    last: Displacements = field(default_factory=dict)
    last_length: float = math.inf
    speed: float = 0.0
    steps: int = 0
    time: float = 0.0
    epochs: float = 0.0
    age: float = 0.0
    left: tuple[float, float] = (math.inf, math.inf)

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

    def after(
        self, moved: Displacements, pushed: Collection[str], rate: float, share: float
    ) -> "Momentum":
        """The state after a step.

        Arguments:
            moved: Each group's natural step.
            pushed: The groups that took their `push` too.
            rate: The least of the groups' rates.
            share: The least share of a group's parameters that the step reached.
        """
        own = dict(self.own) | {key: x + self.own.get(key, 0.0) for key, x in moved.items()}
        steps, time, epochs = self.steps + 1, self.time + rate * share, self.epochs + share
        if epochs < _SHORTEST or (time < _SETTLING and epochs < _SHARE * self.age):
            return replace(self, own=own, steps=steps, time=time, epochs=epochs)

        whole = own | {key: own[key] + self.speed * steps * self.last[key] for key in pushed}
        length, along = _product(own, own), _product(own, self.last)
        onward = along > _ONWARD * math.sqrt(abs(length * _product(self.last, self.last)))
        drifts = onward and length > _SLOW * self.last_length
        # The slope along the last window's displacement is what another like it would gain.
        # Noise alone makes it about minus the length. A slope far below that shows an overshoot.
        slow = 0.0 if self.last else abs(length)
        for key, x in own.items():
            slope = _product({key: x}, self.last)
            slow += _HORIZON * max(slope, -slope - abs(_product({key: x}, own)), 0.0) * 2 / time
        left = slow + abs(length) / time**2  # the latter is ½ ḡᵀ M⁻¹ ḡ, for the mean gradient
        speed = 1 / steps if drifts else 0.0
        return Momentum({}, whole, length, speed, age=self.age + epochs, left=(left, self.left[0]))


def _product(first: Displacements, second: Displacements) -> float:
    return sum(float(x[0] @ second[key][1]) / 2 for key, x in first.items() if key in second)
