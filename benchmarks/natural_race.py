"""Times an SVI until a referee is content, and races NaturalSVI to tuned Adam's final ELBO."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pyro
import torch
from harness import adam_svi
from natural_problems import Problem
from pyro.infer import SVI

import torch_cvvb as cvvb

RATES = (0.1, 0.3, 0.03, 1.0, 0.01)  # the likeliest first, since it limits the others' steps
DECAY = 100  # the factor by which Adam's rate falls over its run
SPACING = 1.2  # each check comes this many times later than the last, for either side
SLACK = 1.0  # nats above Adam's final loss that count as level with it, for either side


class Check(NamedTuple):
    """The steps so far, their CPU seconds, and the referee's score, which is better when lower."""

    steps: int
    seconds: float
    score: float


def run(
    svi: SVI,
    score: Callable[[], float],
    goal: float,
    steps: int,
    seconds: float = math.inf,
    first: int = 1,
) -> list[Check]:
    """Steps until the score is under the goal or a limit is reached. Scoring is off the clock."""
    checks, done, spent = [], 0, 0.0
    while done < steps and spent < seconds and not (checks and checks[-1].score < goal):
        until = min(max(int(SPACING * done), done + first), steps)
        start = time.process_time()
        try:
            for _ in range(until - done):
                svi.step()
            done, spent = until, spent + time.process_time() - start
            with torch.random.fork_rng([]), torch.no_grad():
                torch.manual_seed(0)
                found = score()
        except (ValueError, RuntimeError):
            if isinstance(svi, cvvb.NaturalSVI):
                raise
            return [*checks, Check(until, spent, math.inf)]  # this rate ends in NaN
        checks.append(Check(done, spent, math.inf if math.isnan(found) else found))
    return checks


def restart(seed: int) -> None:
    """An empty parameter store, and a seed."""
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)


class Race(NamedTuple):
    """Adam's best rate and final loss, and where each side first came within `SLACK` of that."""

    rate: float
    final: float
    adam: Check
    ours: Check

    @property
    def ratio(self) -> float:
        """How many times sooner NaturalSVI was there. It is zero if it never was."""
        return self.adam.seconds / self.ours.seconds if self.ours.score < self.final + SLACK else 0

    def cells(self) -> list[str]:
        """For a table whose header ends with `HEADER`."""
        ours = f"{self.ours.seconds:.2f} s ({self.ours.steps} steps)"
        return [
            f"{-self.final:.1f} (rate {self.rate})",
            f"{self.adam.seconds:.1f} s ({self.adam.steps:,} steps)",
            ours if self.ratio else f"never; ends at {-self.ours.score:.1f}",
            f"{self.ratio:.1f}×",
        ]


HEADER = ["Adam's final ELBO", "Adam", "`NaturalSVI`", "sooner"]


def race_to_final(
    problem: Problem,
    elbo: Callable[[], Any],
    rates: Sequence[float],
    steps: int,
    seed: int = 0,
    **options: Any,
) -> Race:
    """Both start from the same parameters. The referee sees all the data, with fixed noise."""

    def score() -> float:
        return cvvb.TraceCV_ELBO(problem.draws).loss(problem.model, problem.guide, whole=True)

    def started(svi: SVI) -> SVI:
        restart(seed)
        problem.guide()
        return svi

    runs = {}
    for rate in rates:
        svi = started(adam_svi(problem.model, problem.guide, rate, steps, DECAY, elbo()))
        runs[rate] = run(svi, score, -math.inf, steps, first=50)
    rate = min(runs, key=lambda rate: runs[rate][-1].score)
    final = runs[rate][-1].score
    adam = next(check for check in runs[rate] if check.score < final + SLACK)
    svi = started(cvvb.NaturalSVI(problem.model, problem.guide, **options))
    return Race(rate, final, adam, run(svi, score, final + SLACK, steps, adam.seconds)[-1])
