"""Runs a fit: a search, then a refinement, backing off where the density is not finite."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field

from tqdm.auto import tqdm

from ...program.density import NonFiniteError
from ..families.approximation import Approximation, State, blend
from .stopping import FAR, Refinement, distance

__all__ = ["Loop", "Outcome", "climb"]

_NEAR = 0.1  # nats per coordinate: a step that gains or moves less ends the search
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
    """Searches with full regression steps while they pay, then refines with damped ones."""

    INTERRUPTED = "It was interrupted. Call resume() on the result to continue."

    def __init__(self, q: Approximation) -> None:
        self.q, self.history = q, list[float]()
        self.refinement: Refinement | None = None  # None during the search
        self.good: State | None = None  # the last state at which every draw was finite
        self.latest = q.state  # the state after the last whole step
        self.failures = 0
        self.problem = ""
        self._best = -math.inf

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
            elbo = self.q.refine(self.refinement.rate) if self.refinement else self.q.search()
        except NonFiniteError as error:
            return self._back_off(before, error)
        move = self.q.displacement(before, self.q.state)
        length = distance(self.q, move)
        if not math.isfinite(length) or self.q.diverged():
            self.q.load(before)
            self.problem = (
                "The approximation grows without bound, so the posterior is probably improper. "
                "Give every site a proper prior."
            )
            return True
        self.history.append(elbo)
        done = False
        if self.refinement is None:
            self._judge_search(before, elbo, length)
        else:
            self.good, done = before, self.refinement.judge(before, move, self.history)
            if self.refinement.lost:
                self.refinement, self._best = None, -math.inf
        self.latest = self.q.state
        return done

    def _judge_search(self, before: State, elbo: float, length: float) -> None:
        q, gain, near = self.q, elbo - self._best, 0.5 + _NEAR * self.q.size
        if gain < -near and self.good is not None:  # the last step but one overshot
            q.load(blend(self.good, before, 0.25))
            self.refinement = Refinement(q, 0.5)
            return
        self.good, self._best = before, elbo
        if length * q.size < near:
            self.refinement = Refinement(q, 1.0)
        elif gain < near and length < FAR:  # the steps are mostly noise
            q.load(blend(before, q.state, 0.25))
            self.refinement = Refinement(q, 0.5)

    def _back_off(self, before: State, error: NonFiniteError) -> bool:
        """Goes half way back to the last state that worked, and halves the scale."""
        self.failures += 1
        self.q.load(before if self.good is None else blend(self.good, before, 0.5))
        self.q.shrink(0.5 if self.good is not None else 0.1)
        self.latest = self.q.state
        if self.refinement:
            self.refinement = Refinement(self.q, self.refinement.rate / 2)
        if self.failures < _MOST_FAILURES:
            return False
        self.problem = (
            f"In part of the approximation's range {self.q.target.culprit(error.draw)}. Check "
            "that the data are possible under the model. If this is a hard limit, declare it as "
            "the support of a prior. If it is overflow, use tighter priors or float64."
        )
        return True


def climb(q: Approximation, max_steps: int, refinements: int) -> float:
    """A short run, to compare starting points. Returns the ELBO reached, or -inf if it failed."""
    loop = Loop(q)
    for _ in range(max_steps):
        if loop.step() or (loop.refinement and len(loop.refinement.rates) >= refinements):
            break
    return -math.inf if loop.problem or not loop.history else statistics.fmean(loop.history[-2:])
