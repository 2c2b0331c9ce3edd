"""The second phase of a fit: damped steps, their rate, and the test of whether they are done."""

import itertools
import math
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from ....optim.averaging import TailAverage
from ..families.approximation import Approximation, State, blend

__all__ = ["FAR", "Refinement", "distance"]

# In nats per latent coordinate.
_FINEST, _COARSEST = 2e-5, 3e-2  # the KL from the optimum at which to stop
_DIRECT = 1e-3  # the same, for a Gaussian that needs no damping
_NOISE = 0.003  # how far noise may move q in one step
_TRUST = 0.03  # how far anything may, unless the ELBO keeps rising
FAR = 30.0  # a full step this long is a matter for the search

_WATCHED = 0.2  # in nats: a move of the global sites that is too small to wait for
_LEAST_RATE = 0.01


def distance(q: Approximation, move: Tensor) -> float:
    """The KL divergence that a displacement stands for, per latent coordinate."""
    return 0.5 * float(move @ move) / q.size


class Refinement:
    """One unbroken run of damped steps.

    It is done when a full step would no longer move q, as happens at once on a near-Gaussian
    posterior, or when two halves of the later iterates agree and the ELBO has stopped rising. Then
    q is left at their average.

    Attributes:
        rate: The length of the next step.
        rates: Those of the steps so far.
    """

    def __init__(self, q: Approximation, rate: float) -> None:
        self.q, self.rate, self.rates = q, min(rate, q.top_rate()), list[float]()
        # The cheaper a step is, the more digits are worth having.
        self._coarsest = min(_COARSEST, 0.3 / math.sqrt(q.size))
        price = 2e-8 * (q.target.draw_cost() * q.size) ** 0.95
        self._tolerance = min(max(price, _FINEST), self._coarsest)
        self._noise = min(20 * self._tolerance, _NOISE)
        self._tail, self._distances = TailAverage(), list[tuple[float, float]]()
        self._gaussian = not any(s.discrete or s.direct for s in q.target.sites.values())
        self._move: Tensor | None = None
        self._trust, self._clipped, self._far_steps = _TRUST, False, 0

    @property
    def lost(self) -> bool:
        """Whether the steps keep pointing so far away that searching would be quicker."""
        return self._far_steps >= 3

    def judge(self, before: State, move: Tensor, history: Sequence[float]) -> bool:
        """Takes in the step that q has just made, and says whether the fit has converged."""
        q, length = self.q, distance(self.q, move)
        remaining = length / self.rate**2
        # While full steps contract this fast, the one just taken has left far less than its length.
        direct = self._gaussian and self.rate == 1 and len(self.rates) == sum(self.rates) < 3
        negligible = min(max(self._tolerance, _DIRECT * direct), 1e-4 + 0.02 / q.size)
        calm = self._watched(move) < _WATCHED * self.rate**2
        if calm and max(remaining, q.parameter_gain / q.size) < negligible:
            if self.rate >= q.top_rate():
                return True  # after a full step, which is exact if the family allows
            self.rate = min(1.5 * self.rate, q.top_rate())
        self._clip(before, length, history)
        self.rates.append(self.rate)
        self._distances.append((min(length, self._trust), self._watched(move)))
        self._far_steps = self._far_steps + 1 if remaining > FAR else 0
        if not (direct and len(self.rates) == 1 and length < 10 * _DIRECT):
            self._adapt(move, length)
        return not self.lost and self._tail.add(q.state) and self._settled(history)

    def _watched(self, move: Tensor) -> float:
        return 0.5 * float(move[: self.q.watched].square().sum())

    def _clip(self, before: State, length: float, history: Sequence[float]) -> None:
        """Cuts the step to a trust region, which doubles for as long as that pays."""
        rising = self._clipped and history[-1] > history[-2] + self._trust * self.q.size
        self._trust = 2 * self._trust if rising else _TRUST
        self._clipped = length > self._trust
        if self._clipped:
            self.q.load(blend(before, self.q.state, math.sqrt(self._trust / length)))

    def _adapt(self, move: Tensor, length: float) -> None:
        """Shortens steps that noise dominates, and lengthens ones that keep their direction."""
        last, self._move = self._move, move
        agreement = 0.0 if last is None else float(torch.cosine_similarity(move, last, 0, 1e-30))
        if agreement > 0.6 or (length < self._noise and agreement > -0.6):
            self.rate = min(1.25 * self.rate, self.q.top_rate())
        else:
            factor = min(max(math.sqrt(self._noise / max(length, 1e-30)), 0.6), 1.0)
            self.rate = max(self.rate * (0.7 if agreement <= -0.6 else factor), _LEAST_RATE)

    def _settled(self, history: Sequence[float]) -> bool:
        q, span = self.q, len(self._tail)
        # Where steps are cheap, a longer average guards against halves that agree by chance.
        if span < (12 if q.target.affordable() > 256 else 8) or sum(self.rates[-span:]) < 3:
            return False
        early, late = self._tail.halves()
        move = q.displacement(early, late)
        # A posterior that is this slow to fit is too far from the family to deserve fine digits.
        tolerance = min(self._tolerance * (1 + (len(history) / 60) ** 3), self._coarsest)
        # The mean of two independent averages is half their distance from the truth. Steps that
        # add up to more than a random walk would are still on their way.
        walk, watched_walk = map(sum, zip(*self._distances[-span:], strict=True))
        if (
            distance(q, move) > min(4 * tolerance, max(walk, 0.05 / q.size))
            or self._watched(move) > min(max(watched_walk, _WATCHED), 20 * _WATCHED)
            or _rise(history[-span:]) > 0.1 * tolerance * q.size
        ):
            return False
        q.load(blend(early, late, 0.5))
        return True


def _rise(elbos: Sequence[float]) -> float:
    """How much the second half exceeds the first by, beyond twice the standard error of that."""
    half = len(elbos) // 2
    noise = statistics.variance(b - a for a, b in itertools.pairwise(elbos)) / 2
    gain = statistics.fmean(elbos[half:]) - statistics.fmean(elbos[:half])
    return gain - 2 * math.sqrt(2 * noise / half)
