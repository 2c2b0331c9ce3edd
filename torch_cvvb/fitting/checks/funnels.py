"""Finds coordinates without a funnel for the chains, which could not get down its neck."""

from dataclasses import replace
from typing import NamedTuple

from ...program.model.rescaling import rescaled
from ..families.approximation import Approximation
from ..families.breathing import breathing
from ..families.choice import Plan
from ..families.recentring import recentred
from ..families.sparsity import exact_pattern
from ..families.whitening import Whitening
from ..search.loop import climb

__all__ = ["Pilot", "pilot_for"]

_FEWEST, _MOST = 32, 256  # draws that measure the residuals, by what a run of the model carries
_STEPS = 30  # of the fit in the new coordinates, which starts all but at its answer
_SHORTEST_SERIES = 16  # coordinates: the chains get down the neck of a shorter one as it is
_LOSS = 1.0  # nats, beyond the noise of two ELBOs, by which it may be worse than q and still serve


class Pilot(NamedTuple):
    """The approximation in whose whitening the chains run, and the sites that it has rescaled."""

    q: Approximation
    sites: list[str]

    def whitening(self) -> Whitening:
        """Its own, or one that bends with the scales of a series or of non-centred effects."""
        plain = self.q.whitening()
        if self.q.jumps or not self.q.target.differentiable:
            return plain
        return breathing(plain) or recentred(plain) or plain


def pilot_for(q: Approximation, plan: Plan) -> Pilot:
    """q fitted again, with its hierarchical sites rescaled or with a band, if that is any help."""
    target = q.target
    if plan.band or q.jumps or not target.differentiable or target.shards is not None:
        return Pilot(q, [])
    count = min(max(target.affordable(4), _FEWEST), _MOST)
    other, sites = rescaled(target, q.sample(count)[0])
    if sites:
        other.expect(_STEPS)
        pilot = plan.build(other)
        pilot.set_tensors(q.tensors())
    elif banded := _banded(q, plan):
        pilot = banded
    else:
        return Pilot(q, [])
    climb(pilot, _STEPS)
    pilot.target.renew(lambda count: pilot.sample(count)[0])
    (old, old_noise), (new, new_noise) = (_elbo(each, count) for each in (q, pilot))
    return Pilot(pilot, sites) if new + new_noise + _LOSS > old - old_noise else Pilot(q, [])


def _banded(q: Approximation, plan: Plan) -> Approximation | None:
    """A start at q, if that is a dense fit of a short series: only a band's frame can breathe."""
    if plan.family != "full_rank" or plan.factors or q.size < _SHORTEST_SERIES:
        return None
    pattern = exact_pattern(q.target, q.target.sites)
    if not (pattern and pattern.band):
        return None
    ((layout, gaussian),) = q.whitening().parts
    centre, spread = layout.unpack(gaussian.loc), layout.unpack(gaussian.stddev())
    changes = {name: {"start": centre[name], "spread": spread[name]} for name in centre}
    return replace(plan, band=pattern.band).build(q.target.variant(changes))


def _elbo(q: Approximation, count: int) -> tuple[float, float]:
    """The ELBO, and its standard error."""
    draws, log_q = q.sample(count)
    weights = q.target.log_density(draws) - log_q
    return float(weights.mean()), float(weights.std()) / count**0.5
