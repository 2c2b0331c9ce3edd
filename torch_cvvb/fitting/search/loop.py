"""Runs a fit: full Newton steps, then damped ones, backing off at non-finite densities."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch

from ...program.model.density import NonFiniteError
from ...program.model.faults import find_fault
from ...program.model.sites import Tensors
from ..families.approximation import Iterative, State, blend
from ..progress import Progress
from .stopping import FAR, Refinement, rise

__all__ = ["Loop", "Outcome", "pilot_run"]

# The first phase ends at a step that gains, or moves q by, less than the first of these for each
# coordinate (half an sd) plus the second (one sd in one coordinate).
_NEAR, _NEAR_IN_ALL = 0.1, 0.5  # nats
_MOST_FAILURES = 20  # halvings of q, after which the density must have a hard limit
# The share that is kept of a step that overshot or was mostly noise, and the rate after it.
_RETREAT, _WARY_RATE = 0.25, 0.5
# The factor on q's sds if no step has yet been finite, when they may be far too large.
_BLIND_SHRINK = 0.1
_LEVEL = 4  # damped steps, after which the ELBO is within a nat or so of where it will end


@dataclass
class Outcome:
    """How a run ended. ``problem`` says why it has not converged, and is empty if it has."""

    INTERRUPTED = "It was interrupted. Call resume() on the result to continue."

    problem: str = ""
    history: list[float] = field(default_factory=list)
    non_finite: bool = False  # it kept meeting draws at which the density is not finite

    @staticmethod
    def out_of_steps(limit: int) -> str:
        """The problem of a run that has reached its limit."""
        return (
            f"It ran out of steps after {limit}. Call resume() on the result, or raise max_steps."
        )

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended it."""
        return self.problem == self.INTERRUPTED


class Loop:
    """Searches with full regression steps while they pay, then refines with damped ones."""

    def __init__(
        self, q: Iterative, progress: Progress | None = None, history: Sequence[float] = ()
    ) -> None:
        self.q, self.progress, self.history = q, progress or Progress(False), list(history)
        self.refinement: Refinement | None = None  # None during the search
        self.good: State | None = None  # the last state at which every draw was finite
        self.latest = q.state  # the state after the last whole step
        self.failures, self.problem, self.ended = 0, "", False
        self._best, self._failures_in_a_row = -math.inf, 0

    @property
    def elbo(self) -> float:
        """The recent ELBO, or -inf if the run has failed."""
        if self.problem or not self.history:
            return -math.inf
        return max(statistics.fmean(self.history[-n:]) for n in (1, 2))

    @property
    def rising(self) -> bool:
        """Whether the last steps have gained more than a nat, beyond their noise."""
        recent = self.history[-_LEVEL:]
        return not self.ended and len(recent) == _LEVEL and rise(recent) > 1

    @property
    def level(self) -> bool:
        """Whether the ELBO is within a nat or so of an optimum's."""
        return self.ended or (self._damped() and not self.rising)

    def level_off(self, max_steps: int, patient: bool = False) -> bool:
        """Steps until the ELBO is good enough to compare with others. Says whether it has one.

        That is after a few damped steps or, if ``patient``, once it is :attr:`level`.
        """
        while len(self.history) < max_steps:
            if self.level if patient else self.ended or self._damped():
                break
            self._advance()
        return self.elbo > -math.inf

    def run(self, max_steps: int) -> Outcome:
        """Steps until q has converged or cannot, or the history is this long."""
        q = self.q
        while True:
            while not self.ended and len(self.history) < max_steps:
                self._advance()
            if self.problem or not self.ended or q.target.verify_batch(self._sample):
                break
            self.ended, self.refinement, self._best = False, None, -math.inf
        if not self.ended:
            self.problem = Outcome.out_of_steps(max_steps)
            if q.target.structure.unnormalised:
                self.problem += " If it never settles, check that the posterior is proper."
        return Outcome(self.problem, self.history, self.failures >= _MOST_FAILURES)

    def _damped(self) -> bool:
        return self.refinement is not None and len(self.refinement.rates) >= _LEVEL

    def _sample(self, count: int) -> Tensors:
        return self.q.sample(count)[0]

    def _advance(self) -> None:
        self.ended = self.step()
        if self.history:
            self.progress.tick(f"ELBO {self.history[-1]:.6g}")

    def step(self) -> bool:
        """Takes one step, and says whether it was the last."""
        before = self.q.state
        self._renew()
        try:
            elbo = (
                self.q.refine(self.refinement.control.rate) if self.refinement else self.q.search()
            )
        except NonFiniteError as error:
            return self._back_off(before, error.draw)
        except torch.linalg.LinAlgError:  # the regression has overflowed
            return self._back_off(before, None)
        move = self.q.displacement(before, self.q.state)
        length = 0.5 * float(move @ move) / self.q.size
        if not math.isfinite(length) or self.q.diverged():
            return self._after_divergence(before, elbo)
        self.history.append(elbo)
        self._failures_in_a_row = 0
        done = False
        if self.refinement is None:
            self._assess_search(before, elbo, length)
        else:
            self.good, done = before, self.refinement.update(before, move, self.history)
            if self.refinement.lost:
                self.refinement, self._best = None, -math.inf
        self.latest = self.q.state
        return done

    def _renew(self) -> None:
        """Renews the batch of tall data if need be, and moves the earlier ELBOs to its level."""
        if shift := self.q.target.renew(self._sample, self.refinement is None, keep=True):
            self._best += shift
            self.history[:] = [elbo + shift for elbo in self.history]

    def _assess_search(self, before: State, elbo: float, length: float) -> None:
        q, gain, near = self.q, elbo - self._best, _NEAR_IN_ALL + _NEAR * self.q.size
        if gain < -near and self.good is not None:  # the last step but one overshot
            q.load(blend(self.good, before, _RETREAT))
            self.refinement = Refinement(q, _WARY_RATE)
            return
        self.good, self._best = before, elbo
        if length * q.size < near:
            self.refinement = Refinement(q, 1.0)
        elif gain < near and length < FAR:  # the steps are mostly noise
            q.load(blend(before, q.state, _RETREAT))
            self.refinement = Refinement(q, _WARY_RATE)

    def _after_divergence(self, before: State, elbo: float) -> bool:
        """The ELBO is a lower bound on the log evidence, so only a rising one shows impropriety."""
        rose = bool(self.history) and elbo > max(self.history) - _NEAR_IN_ALL - _NEAR * self.q.size
        if not (rose and self.q.target.structure.unnormalised):
            return self._back_off(before, None)
        self.q.load(before)
        self.problem = (
            "The approximation grows without bound as its ELBO rises, so the posterior is probably "
            "improper. Give every site a proper prior."
        )
        return True

    def _back_off(self, before: State, draw: Tensors | None) -> bool:
        """Goes half way back to the last state that worked, or else all the way, and narrows q.

        Arguments:
            before: The state before the step that failed.
            draw: One at which the density or its gradient was not finite, if that was the cause.
        """
        q, self.failures = self.q, self.failures + 1
        self._failures_in_a_row += 1
        if self.good is None:
            q.load(before)
            q.shrink(_BLIND_SHRINK)
        else:
            q.load(self.good if self._failures_in_a_row > 1 else blend(self.good, before, 0.5))
            q.shrink(0.5**self._failures_in_a_row)
        self.latest = q.state
        if self.refinement:
            self.refinement = Refinement(q, self.refinement.control.rate / 2)
        if self.failures < _MOST_FAILURES:
            return False
        if draw is None:
            self.problem = "Its steps overflow, however narrow the approximation is made."
        else:
            finding, remedy = find_fault(q.target, draw)
            self.problem = f"In part of the approximation's range {finding}. {remedy}".strip()
        return True


def pilot_run(q: Iterative, max_steps: int) -> float:
    """A short run, to compare starting points. Returns the ELBO reached, or -inf if it failed."""
    loop = Loop(q)
    loop.level_off(max_steps)
    return loop.elbo
