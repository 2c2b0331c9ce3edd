"""Limited-memory BFGS for means that are too many for a dense regression."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from torch import Tensor

__all__ = ["Secants"]

_PAIRS = 16
_NUMBERS = 2**23  # in the pairs' steps, at most, unless that leaves under two
_DOUBT = 2.5  # after a step made of noise, the slope along it is back up by half of what it was
_SIGNIFICANT = 2.0  # nats: a step that promised less says more of the noise than of the curvature
_CONVEX = 0.1  # Wolfe's condition: a step must have used up this share of its slope


@dataclass(frozen=True)
class Secants:
    """How the mean gradient changed over the last steps.

    Attributes:
        pairs: Each step and its change in the gradient, newest first.
        latest: The last point and its gradient.
        fall: About what the last step gained, less what noise would seem to have.
    """

    pairs: list[list[Tensor]] = field(default_factory=list)
    latest: list[Tensor] = field(default_factory=list)
    fall: float = 0.0

    def seen(self, point: Tensor, gradient: Tensor) -> "Secants":
        """The state after a gradient at a point."""
        pairs, fall = self.pairs, 0.0
        if self.latest:
            step, change = point - self.latest[0], gradient - self.latest[1]
            fall = -float(step @ (self.latest[1] + _DOUBT * gradient)) / 2
            slope = -float(step @ self.latest[1])
            if slope > _SIGNIFICANT and step @ change > _CONVEX * slope:
                pairs = [[step, change], *pairs][: max(min(_PAIRS, _NUMBERS // len(point)), 2)]
        return Secants(pairs, [point, gradient], fall)

    def paused(self) -> "Secants":
        """The same pairs, with no point for the next to start from."""
        return replace(self, latest=[], fall=0.0)

    def solve(self, gradient: Tensor, first: Callable[[Tensor], Tensor]) -> Tensor:
        """The inverse Hessian times a gradient, by two loops around a ``first`` guess at that."""
        if not self.pairs:
            return first(gradient)
        weights = []
        for step, change in self.pairs:
            weights.append(step @ gradient / (step @ change))
            gradient = gradient - weights[-1] * change
        step, change = self.pairs[0]
        # Noise can only make a pair look stiff, so the guess is never shortened.
        shift = first(gradient) * (step @ change / (change @ first(change))).clamp(min=1)
        for (step, change), weight in zip(self.pairs[::-1], weights[::-1], strict=True):
            shift = shift + (weight - change @ shift / (step @ change)) * step
        return shift
