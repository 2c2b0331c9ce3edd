"""The second phase of a fit: damped steps, and the test of whether they are done."""

import itertools
import math
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from ...natgrad.averaging import TailAverage
from ...natgrad.step_control import StepControl
from ..families.approximation import Iterative, State, blend

__all__ = ["FAR", "Refinement", "rise"]

# KL divergences, in nats for each coordinate of q.
FAR = 30.0  # a full step of eight sds: after several this long, the first phase starts again
_TOLERANCE = 1e-3  # from the optimum, at which to stop: 0.045 sd
# The loosest that it may become, 0.25 sd: a q that converges so slowly needs correcting anyway.
_COARSEST = 3e-2
# A step so short that, even at slow convergence, all later ones sum to less than the tolerance.
_NEGLIGIBLE = 1e-4

_PATIENCE = 60  # steps, by which the tolerance has doubled. It grows as their cube.
# Full steps of a Gaussian q, during which Newton's quadratic convergence is assumed.
_DIRECT_STEPS = 3
_UNNOTICED = 0.2  # nats over all coordinates: the most that the last of those may still gain
# The fewest iterates to average, and the least sum of their rates.
_LEAST_SPAN, _LEAST_TRAVEL = 8, 3


class Refinement:
    """One unbroken run of damped steps.

    It is done when a full step would no longer move q, as happens at once on a near-Gaussian
    posterior, or when two halves of the later iterates agree and the ELBO has stopped rising. Then
    q is left at their average.

    Attributes:
        control: Sets the length of each step.
        rates: The lengths so far.
        lost: Whether several steps in a row were so long that the first phase would be quicker.
    """

    def __init__(self, q: Iterative, rate: float) -> None:
        self.q, self.rates, self.lost = q, list[float](), False
        self.control = StepControl(q.size, min(rate, q.top_rate()), q.top_rate())
        self._tail, self._far_steps = TailAverage(), 0
        self._lengths: list[float] = []  # of each move
        self._gaussian = not any(s.discrete or s.direct for s in q.target.sites.values())

    def update(self, before: State, move: Tensor, history: Sequence[float]) -> bool:
        """Takes in the step that q has just made, and says whether the fit has converged."""
        q, control = self.q, self.control
        rate, length, move = control.rate, control.length(move), self._weighted(move)
        direct = self._gaussian and rate == 1 and len(self.rates) == sum(self.rates) < _DIRECT_STEPS
        # While full steps contract this fast, the one just taken has left far less than its length.
        negligible = _NEGLIGIBLE + direct * min(_TOLERANCE, _UNNOTICED / q.size)
        small = max(control.length(move), q.parameter_gain / q.size) < negligible * rate**2
        control.top_rate = q.top_rate()
        if small and rate >= control.top_rate:
            return True
        if (share := control.clip(length, history[-1])) < 1:
            q.load(blend(before, q.state, share))
        self.rates.append(rate)
        self._lengths.append(control.length(move) * share**2)
        self._far_steps = self._far_steps + 1 if length > FAR * rate**2 else 0
        self.lost = self._far_steps >= _DIRECT_STEPS
        # The first step also corrects the first phase's last, so it does not measure the noise.
        if not (direct and len(self.rates) == 1 and share == 1):
            control.adapt(move)
        return not self.lost and self._tail.add(q.state) and self._settled(history)

    def _weighted(self, move: Tensor) -> Tensor:
        """The move with its few global entries weighted to count as much as all the local ones."""
        watched = self.q.watched
        if not 0 < watched < self.q.size:
            return move
        return torch.cat([move[:watched] * math.sqrt(self.q.size / watched), move[watched:]])

    def _settled(self, history: Sequence[float]) -> bool:
        q, span = self.q, len(self._tail)
        if span < _LEAST_SPAN or sum(self.rates[-span:]) < _LEAST_TRAVEL:
            return False
        early, late = self._tail.halves()
        move = self._weighted(q.displacement(early, late))
        tolerance = min(_TOLERANCE * (1 + (len(history) / _PATIENCE) ** 3), _COARSEST)
        # Halves further apart than a random walk of these steps would take them show a trend.
        walk = sum(self._lengths[-span:])
        # The mean of two independent averages is half their distance from the truth.
        precise = self.control.length(move) < min(4 * tolerance, max(walk, _NEGLIGIBLE))
        if not (precise and rise(history[-span:]) < _NEGLIGIBLE * q.size):
            return False
        q.load(blend(early, late, 0.5))
        return True


def rise(elbos: Sequence[float]) -> float:
    """How much the second half exceeds the first by, beyond twice the standard error of that."""
    half = len(elbos) // 2
    noise = statistics.variance(b - a for a, b in itertools.pairwise(elbos)) / 2
    gain = statistics.fmean(elbos[half:]) - statistics.fmean(elbos[:half])
    return gain - 2 * math.sqrt(2 * noise / half)
