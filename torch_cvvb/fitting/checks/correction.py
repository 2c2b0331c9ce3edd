"""Decides how long the chains run, and whether their draws replace q's."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from torch import Tensor

from ..families.approximation import Approximation
from ..families.choice import Plan
from ..progress import Progress
from .funnels import pilot_for
from .stages import Sampler, Stage

__all__ = ["TOLERANCE", "Examination", "examine"]

TOLERANCE = 0.25  # what `reliable` promises: of a mean in sds, and of a log sd

# Work is counted in the numbers that the model's gradient holds: some 300 million a second.
_BUDGET = 4_000_000_000  # of refine="auto"
_CHEAP = 25_000_000  # up to here nobody is waiting, so the answer is held to finer limits
_SHARES = {False: 0.25, "auto": 1.0, True: 64.0}  # of the budget: even True must end at last
# After this share of the budget the chains have learned most of what they will. They stop if they
# would still need this many times what is left.
_TRIAL, _HOPE = 0.1, 2.0
_LOOP_PRICE = 4  # a model that runs in a loop takes this much longer than its work says

_WARM_UP, _FIRST_STAGE = 4, 8  # trajectories
_SLOWEST = 0.5  # so each chain has two effective draws in a stage, and had one or more before
_MOST_DRIFT = 0.1
_MARGIN = 1.5  # standard errors by which q must pass
_FINE, _COARSE = 0.1, 0.22  # bounds on the errors: while work is cheap, and while any is left
_WANTED = 800  # effective draws, while the work is cheap: their means are then good to 0.035 sd
# An sd that would still be uncertain with this many effective draws has a heavy tail, if that
# happens more often than one stray chain would explain.
_AMPLE, _HEAVY_STAGES = 1500, 2


class Examination(NamedTuple):
    """How the chains ended.

    Attributes:
        stage: The last whole stage, if there was one.
        adopted: Whether its draws replace q's.
        outcome: ``"sound"`` if the errors are measured and within the tolerance, or else why not.
    """

    stage: Stage | None
    adopted: bool
    outcome: Literal["sound", "poor q", "heavy tail", "unsettled", "interrupted"]


def examine(
    q: Approximation, plan: Plan, outskirts: Tensor | None, refine: bool | str, progress: Progress
) -> Examination:
    """Runs stages of doubling length, until they show that q or they themselves will do."""
    budget = _BUDGET * _SHARES[refine] / (1 if q.target.mapper.mapped else _LOOP_PRICE)
    stage = None
    try:
        progress.phase("checking")
        sampler, length = Sampler(q, pilot_for(q, plan), outskirts), _FIRST_STAGE
        for _ in range(_WARM_UP):
            sampler.advance()
        spent, heavy = sampler.work(_WARM_UP), 0
        while True:
            spent += sampler.work(length)
            last, stage = stage, sampler.run(length, progress.tick)
            if found := _decide(_beside(stage, last), _FINE if spent < _CHEAP else _COARSE, refine):
                return found
            heavy += stage.effective >= _WANTED and _precision_at(stage, _AMPLE) > _COARSE
            if heavy == _HEAVY_STAGES:
                return _unsettled(stage, refine, "heavy tail")
            progress.phase(f"{'correcting' if refine else 'checking'}, {stage.effective:.0f} draws")
            affordable = (budget - spent) / sampler.work(1)
            if affordable < length:  # a shorter stage would show less than this one has
                break
            if spent > _TRIAL * budget and length * _shortfall(stage) > _HOPE * affordable:
                break
            length = min(2 * length, math.floor(affordable))
        return _decide(stage, TOLERANCE, refine) or _unsettled(stage, refine, "unsettled")
    except KeyboardInterrupt:
        if q.target.shards is not None:
            raise  # the other ranks may be at another point
        return _unsettled(stage, refine, "interrupted")


def _precision_at(stage: Stage, effective: float) -> float:
    """What its precision would be with at least this many effective draws."""
    return stage.precision * math.sqrt(min(stage.effective / effective, 1))


def _beside(stage: Stage, last: Stage | None) -> Stage:
    """A stage that happens to miss a heavy tail looks precise, so the one before has a say."""
    before = 0.0 if last is None else _precision_at(last, stage.effective)
    return replace(stage, precision=max(stage.precision, before))


def _decide(stage: Stage, bound: float, refine: bool | str) -> Examination | None:
    """Whether the stage shows q, or its own draws, to be within the bound."""
    cheap = bound == _FINE
    if max(stage.slowness.values()) > _SLOWEST or stage.drift > _MOST_DRIFT:
        return None
    errors, noise = stage.of_q
    if (errors + _MARGIN * noise).max() <= bound:
        return Examination(stage, False, "sound")
    precise = stage.precision <= max(bound, _COARSE) and not (cheap and stage.effective < _WANTED)
    ample = not cheap and stage.effective >= _AMPLE
    if refine and precise:
        return Examination(stage, True, "sound")
    if not refine and (precise or ample) and errors.max() > TOLERANCE:
        return Examination(stage, False, "poor q")
    return Examination(stage, False, "sound") if precise else None


def _shortfall(stage: Stage) -> float:
    """How many times longer a stage must be, at least, to vouch for q or for its own draws."""
    errors, noise = stage.of_q
    for_q = (_MARGIN * noise / (_COARSE - errors).clamp(min=0)).nan_to_num(0, math.inf).max()
    return min(float(for_q), stage.precision / _COARSE) ** 2


def _unsettled(
    stage: Stage | None,
    refine: bool | str,
    outcome: Literal["heavy tail", "unsettled", "interrupted"],
) -> Examination:
    """Takes the chains' draws if q is clearly further from them than they can be from the truth."""
    better = stage is not None and stage.of_q.errors.max() > max(TOLERANCE, stage.precision / 2)
    return Examination(stage, bool(refine and better), outcome)
