"""Decides how q's errors are measured, for how long, and whether other draws replace q's."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

from torch import Tensor

from ..families.approximation import Approximation
from ..families.nested import Nested
from ..multilevel import coordinates_for
from ..progress import Progress
from .chains import Chains
from .importance import importance_samples
from .measurement import Measurement

__all__ = ["MOST_DIVERGENT", "TOLERANCE", "Examination", "examine"]

TOLERANCE = 0.25  # what `reliable` promises: of a mean in sds, and of a log sd
MOST_DIVERGENT = 0.02  # of the trajectories. With more, a region that holds mass is being missed.

# Work is counted in operations on one number: some 300 million a second. The budget of
# refine="auto" also covers the gradients that a good sampler needs, unless that takes minutes.
_BUDGET, _GRADIENTS, _LARGEST_BUDGET = 4_000_000_000, 8000, 32_000_000_000
# Up to the first, nobody is waiting, so q is held to a finer limit. Up to the second, the chains go
# on to a larger ESS, since a short run can miss a tail and so look more precise than it is.
_CHEAP, _BRIEF = 25_000_000, 600_000_000
_SHARES = {False: 0.25, "auto": 1.0, True: 64.0}  # of the budget: even True must end at last
# After this share of the budget the chains have learned most of what they will. They stop if they
# would still need this many times what is left.
_TRIAL, _HOPE = 0.1, 2.0

_TUNING, _FIRST_RUN = 3, 8  # trajectories
# A run that must grow by more than this is better spent on adapting, unless an effective draw takes
# so few gradients that adapting could save little.
_EXTENSION, _EFFICIENT = 4.0, 15
_LEAST_ESS = 2.0  # of each chain in a run, which has then forgotten its start
_MOST_DRIFT = 0.1
_MARGIN = 1.5  # standard errors by which q must pass
_FINE, _COARSE = 0.1, 0.2  # bounds on the errors: while work is cheap, and while any is left
_WANTED, _NEEDED = 800, 150  # the least ESS, likewise, from which an MCSE can be believed
# A kurtosis that only tails longer than a Laplace distribution's have. A short run misses their far
# part, and then finds both the sd and its MCSE too small, so they always get the larger ESS.
_LONG_TAILS = 6.0
# An sd that would still be uncertain with this ESS has a heavy tail, if that happens more often
# than one stray chain would explain.
_AMPLE, _HEAVY_RUNS = 1500, 2
# Variances of the log weights. Under the first, q's own coordinates will do for HMC. Over the
# second, importance sampling is not worth a try.
_NEAR, _FAR = 1.0, 5.0

Outcome = Literal["sound", "poor q", "heavy tail", "divergent", "unsettled", "interrupted"]


class Examination(NamedTuple):
    """How the measurement ended.

    Attributes:
        found: The last whole one, if there was one.
        adopted: Whether its draws replace q's.
        outcome: ``"sound"`` if the errors are measured and within the tolerance, or else why not.
    """

    found: Measurement | None
    adopted: bool
    outcome: Outcome


def examine(
    q: Approximation,
    variance: float,
    tail_mass: Tensor | None,
    refine: bool | str,
    progress: Progress,
) -> Examination:
    """Tries importance sampling on a nested q, and otherwise HMC.

    ``variance`` is that of q's log weights.
    """
    found: list[Measurement] = []
    try:
        progress.phase("checking")
        if isinstance(q, Nested) and variance < _FAR:
            for count, sample in enumerate(importance_samples(q, 2.5)):
                cheap = 2.5**count * q.target.pass_cost(256) < _CHEAP
                if _passes(sample, _FINE if cheap else _COARSE - _FINE / 2):
                    return Examination(sample, False, "sound")
                if _shortfall(sample, cheap) <= 1:
                    return _settled(sample, cheap, refine)
        return _by_chains(
            q, variance < _NEAR and not _has_hierarchy(q), tail_mass, refine, progress, found.append
        )
    except KeyboardInterrupt:
        if q.target.shards is not None:
            raise  # the other ranks may be at another point
        return _unsettled(found[-1] if found else None, refine, "interrupted")


def _by_chains(
    q: Approximation,
    near: bool,
    tail_mass: Tensor | None,
    refine: bool | str,
    progress: Progress,
    keep: Callable[[Measurement], None],
) -> Examination:
    """Extends a run that will do, and otherwise adapts and starts one twice as long."""
    needed = _GRADIENTS * (q.target.pass_cost(1) - q.target.pass_cost(0))
    budget = min(max(_BUDGET, needed), _LARGEST_BUDGET) * _SHARES[refine]
    near = near and not isinstance(q, Nested)
    nested = None if near else coordinates_for(q)
    chains, spent = Chains(q, nested or q.whitening(), tail_mass), 0.0
    tuning, length, heavy, last = _TUNING, _FIRST_RUN, 0, None
    while True:
        if tuning:
            chains.adapt(tuning)
        spent += chains.work(tuning + length)
        chains.run(length, progress.tick)
        found, cheap = chains.measure(), spent < _CHEAP
        # A run that happens to miss a heavy tail looks precise, so a sound one before it has a say.
        if last is not None and last.effective >= _NEEDED:
            found = replace(
                found, precision=max(found.precision, _precision_at(last, found.effective))
            )
        steady, shortfall = _is_steady(found), _shortfall(found, spent < _BRIEF)
        if steady and shortfall <= 1:
            return _settled(chains.against_q(found), cheap, refine)
        keep(chains.against_q(found) if found.effective >= _NEEDED else found)
        heavy += found.effective >= _WANTED and _precision_at(found, _AMPLE) > _COARSE
        if heavy == _HEAVY_RUNS:
            return _unsettled(chains.against_q(found), refine, "heavy tail")
        progress.phase(f"{'correcting' if refine else 'checking'}, ESS {found.effective:.0f}")

        affordable = math.floor((budget - spent) / chains.work(1))
        more = math.ceil(chains.length * (1.15 * shortfall - 1))
        if spent > _TRIAL * budget and more > _HOPE * affordable:
            break
        gradients = found.trajectories * chains.settings.steps
        mixing = found.effective >= _LEAST_ESS * found.chains
        promising = gradients < _EFFICIENT * found.effective or shortfall < _EXTENSION
        if steady and ((promising and (mixing or near)) or more > affordable - chains.length):
            tuning, length = 0, min(max(more, chains.length // 4), 3 * chains.length, affordable)
            if length < chains.length / 8:
                break
        elif affordable < chains.length + _TUNING:  # a shorter run would show less than this one
            break
        else:
            tuning, last = max(_TUNING, min(chains.length, affordable) // 4), found
            length = min(2 * chains.length, affordable - tuning)
            if near and (nested := coordinates_for(q)):
                chains, tuning, length = Chains(q, nested, tail_mass), _TUNING, _FIRST_RUN
            near = False
    found = chains.against_q(found)
    forgotten = found.effective >= _LEAST_ESS * found.chains
    if found.kurtosis > _LONG_TAILS and found.divergences and found.effective < _WANTED:
        return _unsettled(found, refine, "divergent")  # the chains may be shut out of a tail
    if _is_steady(found) and forgotten and found.precision <= TOLERANCE:
        return _settled(found, False, refine)
    return _unsettled(found, refine, "divergent" if _diverges(found) else "unsettled")


def _has_hierarchy(q: Approximation) -> bool:
    """Whether a prior depends on another site. Weights do not show the neck that this may make."""
    parents = q.target.dependencies()
    return any(
        len(parents.get(name, ())) > 1 for name in (*q.target.sites, *q.target.structure.factors)
    )


def _diverges(found: Measurement) -> bool:
    return found.divergences > MOST_DIVERGENT * found.trajectories


def _is_steady(found: Measurement) -> bool:
    return found.drift <= _MOST_DRIFT and not _diverges(found)


def _shortfall(found: Measurement, cheap: bool) -> float:
    """How many times as many draws it takes to be precise."""
    wanted = cheap or found.kurtosis > _LONG_TAILS
    least = max(_WANTED if wanted else _NEEDED, _LEAST_ESS * found.chains)
    return max((found.precision / _COARSE) ** 2, least / found.effective)


def _precision_at(found: Measurement, effective: float) -> float:
    """What its precision would be with at least this ESS."""
    return found.precision * math.sqrt(min(found.effective / effective, 1))


def _passes(found: Measurement, bound: float) -> bool:
    """Whether q is within the bound."""
    assert found.of_q is not None
    return bool((found.of_q.errors + _MARGIN * found.of_q.noise).max() <= bound)


def _settled(found: Measurement, cheap: bool, refine: bool | str) -> Examination:
    if _passes(found, _FINE if cheap else _COARSE):
        return Examination(found, False, "sound")
    if refine:
        return Examination(found, True, "sound")
    return Examination(found, False, "poor q" if found.worst_of_q > TOLERANCE else "sound")


def _unsettled(found: Measurement | None, refine: bool | str, outcome: Outcome) -> Examination:
    """Takes the chains' draws if q is clearly further from them than they can be from the truth."""
    better = found is not None and found.worst_of_q > max(TOLERANCE, found.precision / 2)
    return Examination(found, bool(refine and better), outcome)
