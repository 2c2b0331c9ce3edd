"""How long a natural-gradient step may be."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["ALIGNED", "DECAY", "GROWTH", "TRUST", "AnnealedControl", "StepControl"]

# KL divergences, in nats for each coordinate of q.
_NOISE = 0.003  # how far noise may move q in one step: 0.08 sd, which an average soon removes
TRUST = 0.03  # how far anything may: a quarter of an sd, over which a regression still holds

ALIGNED = 0.6  # the cosine between two steps beyond which they are more than noise
GROWTH, DECAY = 1.25, 0.6  # the most that one step changes the rate by
_LEAST_RATE = 0.01  # below this, averaging removes noise sooner than shorter steps do

_ANNEALING = 1.0  # with noise alone the agreement is -1/3, and the rate falls as 3 / (this × steps)
_OUTLIER = 10.0  # how many times the usual length a step may have: three times as far
_JOLT = 10.0  # nats in all: among many coordinates at rest, a few must not run away unseen
_SETTLED = 0.001  # nats for each coordinate: an error of 0.045 sd
_QUIET, _QUIET_EPOCHS = 1e-4, 30  # noise that is not worth annealing, and when that has halved
_VISITS = 8  # steps that an entry needs before it is like the others
_STRAGGLING = 40  # epochs, after which an entry with fewer is taken to be out of use
_RELAPSE = 5.0  # how many times that a settled run may show before it counts as unsettled
_STILL = -0.25  # an agreement above this shows a drift,
_SLOW = 200.0  # which is taken to go on for this many steps
_FLOOR = 1e-4  # keeps a long run able to follow a change in its data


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


@dataclass
class AnnealedControl(StepControl):
    """The control of a run whose answer is its last iterate, so that its rate must fall to zero.

    It compares each gradient with the path of the last 2 / rate steps. A run that is getting
    somewhere goes on along its path, and its rate grows. Noise keeps undoing the path, and then the
    rate falls as 1 / steps, which averages the noise away. It sees a step in any coordinates, as
    the gradient g and the direction -M⁻¹ g. Entries that a minibatch leaves out keep their path.

    Attributes:
        path: The recent directions, each of unit length in M.
        usual: The mean KL divergence of a recent step at rate 1, for each coordinate.
        drift: The mean agreement of recent gradients with the path.
        visits: How many steps have moved each entry.
        share: The share of an epoch that the last step was.
        epochs: The sum of those shares.
        settled: Whether what is left to gain is estimated to be negligible.

    Example:
        >>> control, x = AnnealedControl(size=100), torch.full((100,), 10.0)
        >>> for _ in range(200):
        ...     gradient = x + 0.2 * torch.randn(100)
        ...     x = x - control.rate * gradient
        ...     control.anneal(gradient, -gradient, touched=gradient != 0)
        >>> control.settled, bool(x.std() < 0.03)
        (True, True)
    """

    path: Tensor | None = None
    usual: float = math.inf
    drift: float = 0.0
    visits: Tensor | None = None
    share: float = 1.0
    epochs: float = 0.0
    settled: bool = False

    def allowed(self, length: float, breadth: float = 1.0) -> float:
        """The share of a step to take. The trust region grows to hold what noise makes usual.

        Only the share ``breadth`` of the coordinates adds to the region's least size.
        """
        limit = max(
            min(self.trust * breadth, _JOLT / self.size), _OUTLIER * self.usual * self.rate**2
        )
        return math.sqrt(limit / length) if length > limit else 1.0

    def has_newcomers(self, touched: Tensor | None = None) -> bool:
        """Whether minibatches have all but missed some entries: of these, or of any so far."""
        if self.visits is None or self.share == 1 or self.epochs > _STRAGGLING:
            return False
        among = self.visits > 0 if touched is None else touched
        return bool((among & (self.visits < _VISITS)).any())

    def anneal(self, gradient: Tensor, direction: Tensor, touched: Tensor) -> None:
        """Sets the rate from a step that moved the ``touched`` entries."""
        square, count = -float(gradient @ direction), max(int(touched.sum()), 1)
        path = torch.zeros_like(direction) if self.path is None else self.path.to(direction)
        share = self.share = count / max(int((touched | (path != 0)).sum()), 1)
        self.visits = touched.int() if self.visits is None else self.visits + touched
        forgetting, agreement = self.rate / 2, 0.0
        length, weight = abs(square) / 2 / count, share * forgetting
        first = self.usual == math.inf
        # Lengths fall by many orders of magnitude on the way in, and early ones must not linger.
        mean = self.usual + weight * (length - self.usual)
        self.usual = length if first else min(mean, max(self.usual / 2, _OUTLIER * length))

        if square > 0:
            unit = math.sqrt(2 * self.usual * count)
            agreement = -float(gradient @ path) / unit
            agreement = min(max(agreement, -1 / forgetting), 1 / forgetting)
            path = path.addcmul(path, touched, value=-forgetting)
            self.path = path.add_(direction, alpha=1 / unit)
        self.drift += weight * (agreement - self.drift)
        left = self.usual * forgetting * (1 + _SLOW * max(self.drift - _STILL, 0.0))
        self.settled = not first and left < _SETTLED * (_RELAPSE if self.settled else 1)
        self.settled = self.settled and not self.has_newcomers()

        factor = min(max(math.exp(_ANNEALING * self.rate * agreement), DECAY), GROWTH)
        self.epochs += share
        if self.usual * forgetting * (_QUIET_EPOCHS + self.epochs) < _QUIET_EPOCHS * _QUIET:
            factor = max(factor, 1.0)  # a lower rate would only hold back the entries that lag
        self.rate = min(max(self.rate * factor**share, _FLOOR), self.top_rate)
