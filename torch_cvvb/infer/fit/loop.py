"""Chooses the step sizes, and decides when to stop."""

import itertools
import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...optim.averaging import TailAverage
from .approximation import Approximation, State, blend
from .target import NonFiniteError

__all__ = ["Loop", "Outcome", "climb"]

# In nats per latent coordinate.
_TOLERANCES = (2e-5, 3e-2)  # the KL from the optimum at which to stop, for cheap and dear models
_NOISE = 0.003  # how far noise may move q in one refining step
_TRUST = 0.03  # how far anything may, unless the ELBO keeps rising
_NEAR = 0.1  # a search step that gains or moves less than this ends the search
_FAR = 30.0  # a refining step that points this far away resumes it

_WATCHED = 0.2  # in nats: a move of the global sites that is too small to wait for
_LEAST_RATE = 0.01
_MOST_FAILURES = 20


@dataclass
class Outcome:
    """How a run ended. ``problem`` says why it has not converged, and is empty if it has."""

    problem: str = ""
    history: list[float] = field(default_factory=list)
    walled: bool = False  # it kept meeting draws at which the density is not finite

    @property
    def interrupted(self) -> bool:
        return self.problem == Loop.INTERRUPTED


class Loop:
    """Searches with full regression steps, then refines with damped ones and averages them.

    Refining stops when a full step would no longer move q, as happens at once on a near-Gaussian
    posterior, or when two halves of the average agree and the ELBO has stopped rising.
    """

    INTERRUPTED = "It was interrupted. Call resume() on the result to continue."

    def __init__(self, q: Approximation) -> None:
        self.q, self.history = q, list[float]()
        self.searching = True
        self.good: State | None = None  # the last state at which every draw was finite
        self.latest = q.state  # the state after the last whole step
        self.failures = self.setbacks = 0
        self.problem = ""
        self._best = -math.inf
        least, most = _TOLERANCES
        self.loosest = min(most, 0.3 / math.sqrt(q.size))
        self.tolerance = min(
            max(2e-8 * (q.target.draw_cost() * q.size) ** 0.95, least), self.loosest
        )
        self.noise = min(20 * self.tolerance, _NOISE)
        self._start_refining(0.5)

    def run(self, max_steps: int, bar: tqdm | None, explore: Callable[[], None] | None) -> Outcome:
        """Steps until q has converged or cannot. Ctrl-C ends the run with q as it then stands."""
        try:
            if explore:
                if bar is not None:
                    bar.set_postfix_str("choosing a start")
                explore()
                self.latest = self.q.state
            for _ in range(max_steps):
                if self.step():
                    return Outcome(self.problem, self.history, self.failures >= _MOST_FAILURES)
                if bar is not None and self.history:
                    bar.set_postfix_str(f"ELBO {self.history[-1]:.6g}", refresh=False)
                    bar.update()
            self.problem = (
                f"It ran out of steps after {max_steps}. Call resume() on the result, or raise "
                "max_steps. If it never settles, check that the posterior is proper."
            )
        except KeyboardInterrupt:
            if self.q.target.shards is not None:
                raise  # the other ranks may be at another point of the step
            self.problem = self.INTERRUPTED
        self.q.load(self.latest)
        return Outcome(self.problem, self.history)

    def step(self) -> bool:
        """Takes one step, and says whether it was the last."""
        before = self.q.state
        try:
            elbo = self.q.search() if self.searching else self.q.refine(self.rate)
        except NonFiniteError as error:
            return self._back_off(before, error)
        move = self.q.displacement(before, self.q.state)
        distance = 0.5 * float(move @ move) / self.q.size
        if not math.isfinite(distance) or self.q.diverged():
            self.q.load(before)
            self.problem = (
                "The approximation grows without bound, so the posterior is probably improper. "
                "Give every site a proper prior."
            )
            return True
        self.history.append(elbo)
        if self.searching:
            done = self._judge_search(before, elbo, distance)
        else:
            done = self._judge_refinement(before, move, distance)
        self.latest = self.q.state
        return done

    def _judge_search(self, before: State, elbo: float, distance: float) -> bool:
        gain, near = elbo - self._best, 0.5 + _NEAR * self.q.size
        if gain < -near and self.good is not None:
            self.q.load(blend(self.good, before, 0.25))
            self._start_refining(0.5)
            return False
        self.good, self._best = before, elbo
        if distance * self.q.size < near:
            self._start_refining(1.0)
        elif gain < near and distance < _FAR:
            self.q.load(blend(before, self.q.state, 0.25))
            self._start_refining(0.5)
        return False

    def _start_refining(self, rate: float) -> None:
        if self.history:
            self.searching = False
        self.rate = min(rate, self.q.top_rate())
        self.tail, self.rates, self.distances = TailAverage(), list[float](), list[tuple]()
        self._move: Tensor | None = None
        self._trust, self._clipped = _TRUST, False

    def _judge_refinement(self, before: State, move: Tensor, distance: float) -> bool:
        self.good = before
        remaining = distance / self.rate**2
        negligible = min(self.tolerance, 1e-4 + 0.02 / self.q.size)
        calm = self._watched(move) < _WATCHED * self.rate**2
        if calm and max(remaining, self.q.parameter_gain / self.q.size) < negligible:
            if self.rate >= self.q.top_rate():
                return True  # after a full step, which is exact if the family allows
            self.rate = min(1.5 * self.rate, self.q.top_rate())
        rising = self._clipped and self.history[-1] > self.history[-2] + self._trust * self.q.size
        self._trust = 2 * self._trust if rising else _TRUST
        self._clipped = distance > self._trust
        if self._clipped:
            self.q.load(blend(before, self.q.state, math.sqrt(self._trust / distance)))
        self.rates.append(self.rate)
        self.distances.append((min(distance, self._trust), self._watched(move)))
        self.setbacks = self.setbacks + 1 if remaining > _FAR else 0
        if self.setbacks >= 3:
            self.searching, self._best, self.setbacks = True, -math.inf, 0
            return False
        self._adapt(move, distance)
        return self.tail.add(self.q.state) and self._settled()

    def _watched(self, move: Tensor) -> float:
        return 0.5 * float(move[: self.q.watched].square().sum())

    def _adapt(self, move: Tensor, distance: float) -> None:
        """Shortens steps that noise dominates, and lengthens ones that keep their direction."""
        last, self._move = self._move, move
        agreement = 0.0 if last is None else float(torch.cosine_similarity(move, last, 0, 1e-30))
        if agreement > 0.6 or (distance < self.noise and agreement > -0.6):
            self.rate = min(1.25 * self.rate, self.q.top_rate())
        else:
            factor = min(max(math.sqrt(self.noise / max(distance, 1e-30)), 0.6), 1.0)
            self.rate = max(self.rate * (0.7 if agreement <= -0.6 else factor), _LEAST_RATE)

    def _settled(self) -> bool:
        span = len(self.tail)
        # Where steps are cheap, a longer average guards against halves that agree by chance.
        if span < (12 if self.q.target.affordable() > 256 else 8) or sum(self.rates[-span:]) < 3:
            return False
        early, late = self.tail.halves()
        move = self.q.displacement(early, late)
        gap = 0.5 * float(move @ move) / self.q.size
        # A posterior that is this slow to fit is too far from the family to deserve fine digits.
        tolerance = min(self.tolerance * (1 + (len(self.history) / 60) ** 3), self.loosest)
        # The mean of two independent averages is half their distance from the truth. Steps that
        # add up to more than a random walk would are still on their way.
        walk, watched_walk = map(sum, zip(*self.distances[-span:], strict=True))
        if gap > 4 * tolerance or gap > max(walk, 0.05 / self.q.size):
            return False
        if self._watched(move) > min(max(watched_walk, _WATCHED), 20 * _WATCHED):
            return False
        if _rise(self.history[-span:]) > 0.1 * tolerance * self.q.size:
            return False
        self.q.load(blend(early, late, 0.5))
        return True

    def _back_off(self, before: State, error: NonFiniteError) -> bool:
        """Goes half way back to the last state that worked, and halves the scale."""
        self.failures += 1
        self.q.load(before if self.good is None else blend(self.good, before, 0.5))
        self.q.shrink(0.5 if self.good is not None else 0.1)
        self.latest = self.q.state
        if not self.searching:
            self._start_refining(self.rate / 2)
        if self.failures < _MOST_FAILURES:
            return False
        self.problem = (
            f"In part of the approximation's range {self.q.target.culprit(error.draw)}. Check "
            "that the data are possible under the model. If this is a hard limit, declare it as "
            "the support of a prior. If it is overflow, use tighter priors or float64."
        )
        return True


def _rise(elbos: list[float]) -> float:
    """How much the second half exceeds the first by, beyond twice the standard error of that."""
    half = len(elbos) // 2
    noise = statistics.variance(b - a for a, b in itertools.pairwise(elbos)) / 2
    gain = statistics.fmean(elbos[half:]) - statistics.fmean(elbos[:half])
    return gain - 2 * math.sqrt(2 * noise / half)


def climb(q: Approximation, max_steps: int, refinements: int) -> float:
    """A short run, to compare starting points. Returns the ELBO reached, or -inf if it failed."""
    loop = Loop(q)
    for _ in range(max_steps):
        if loop.step() or len(loop.rates) >= refinements:
            break
    return -math.inf if loop.problem or not loop.history else statistics.fmean(loop.history[-2:])
