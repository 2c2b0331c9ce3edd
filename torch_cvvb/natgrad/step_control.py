"""How long a natural-gradient step may be."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["ALIGNED", "DECAY", "GROWTH", "TRUST", "StepControl"]

# KL divergences, in nats for each coordinate of q.
_NOISE = 0.003  # how far noise may move q in one step: 0.08 sd, which an average soon removes
TRUST = 0.03  # how far any step may move q: a quarter of an sd, over which a regression still holds

ALIGNED = 0.6  # the cosine between two steps beyond which they are more than noise
GROWTH, DECAY = 1.25, 0.6  # the most that one step changes the rate by
_LEAST_RATE = 0.01  # below this, averaging removes noise sooner than shorter steps do


@dataclass
class StepControl:
    """A rate that shortens as noise takes over, and a trust region in KL.

    It sees a step as a *move*: a vector whose half squared length is the KL divergence between q
    before and after. Its fields are all its state.

    Attributes:
        size: The number of coordinates of q.
        rate: The length of the next step, on a scale on which 1 is a Newton step.
        top_rate: The longest step.
        noise: How far noise may move q in one step, in nats for each coordinate.
        trust: How far the last step was allowed to move q, in the same units.

    Example:
        >>> control = StepControl(size=1)
        >>> for sign in (1.0, -1.0, 1.0):  # steps that undo each other
        ...     control.adapt(torch.tensor([sign]))
        >>> round(control.rate, 3)
        0.216
    """

    size: int
    rate: float = 1.0
    top_rate: float = 1.0
    noise: float = _NOISE
    trust: float = TRUST
    clipped_at: float = math.inf  # the ELBO before the last step, if that was cut short
    heading: Tensor | None = None  # the last move

    def length(self, move: Tensor) -> float:
        """The KL divergence that a move stands for, for each coordinate."""
        return 0.5 * float(move @ move) / self.size

    def clip(self, length: float, elbo: float) -> float:
        """The share of a step that the trust region allows, given the ELBO before that step.

        The region doubles for as long as steps that it cuts short still raise the ELBO.
        """
        pays = elbo > self.clipped_at + self.trust * self.size
        self.trust = 2 * self.trust if pays else TRUST
        self.clipped_at = elbo if length > self.trust else math.inf
        return math.sqrt(self.trust / length) if length > self.trust else 1.0

    def adapt(self, move: Tensor) -> None:
        """Lengthens steps that keep their direction, and shortens noisy or oscillating ones."""
        last, self.heading, length = self.heading, move, self.length(move)
        cosine = 0.0 if last is None else float(torch.cosine_similarity(move, last, 0, 1e-30))
        if cosine > ALIGNED or length < self.noise:
            factor = GROWTH
        elif cosine <= -ALIGNED:
            factor = DECAY
        else:
            factor = max(math.sqrt(self.noise / length), DECAY)
        self.rate = min(max(self.rate * factor, _LEAST_RATE), self.top_rate)
