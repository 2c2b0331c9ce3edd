"""Chooses where a family starts, from the modes that a Gaussian finds."""

import math
import warnings
from typing import NamedTuple

import torch

from ...program.model.density import Density
from ...program.model.sites import Tensors
from ..families.approximation import Approximation
from ..families.choice import Plan, scouting_plan
from ..families.mixture import Mixture
from ..families.product import Product
from .loop import Loop, climb
from .modes import Landscape, Mode, ModeSearch

__all__ = ["Exploration", "explore", "left_out"]

_FIRST_STEPS = 40  # a fit that has not levelled off by then may be in the wrong place anyway
_MATERIAL = 0.1  # the share of a variance that other modes may add: half of that in a log sd


class Exploration(NamedTuple):
    """The modes that were found, and the loop that goes on from the best."""

    landscape: Landscape
    loop: Loop


def explore(loop: Loop, plan: Plan, limit: int, fresh: bool) -> Exploration:
    """Moves the loop's q to the best mode that many starts find.

    A joint Gaussian does the searching, for it has a line search and is not held back by
    correlations. If q is one, its own first steps are that search's, and count against ``limit``.
    Another family is moved only if it is ``fresh``, and has no progress to lose.
    """
    q = loop.q
    if plan.family == "factorized" and plan.complete:
        return Exploration(Landscape(), loop)  # every site is conjugate, so there is one mode
    joint = plan.family != "factorized" and all(q.target.sites[n].discrete for n in plan.factors)
    if joint and isinstance(q, Product) and q.gaussian:
        if plan.band:  # a series' scale creeps for dozens of nats, which would pass for other modes
            loop.run(limit)
        level = loop.level_off(min(limit, _FIRST_STEPS))
        if not level or (len(loop.history) >= limit and not loop.ended):
            return Exploration(Landscape(), loop)
        loop.progress.phase("trying other starts")
        landscape = ModeSearch(q, loop.elbo).run()
        loop = Loop(q, loop.progress, loop.history) if landscape.moved else loop
        return Exploration(landscape, loop)

    loop.progress.phase("choosing a start")
    covers = isinstance(q, Mixture)
    scout, state = _scout(q.target, dense=covers) if fresh or not covers else None, q.state
    if scout is None or (elbo := climb(scout, _FIRST_STEPS)) == -math.inf:
        return Exploration(Landscape(), loop)
    landscape = ModeSearch(scout, elbo, relabellings=covers).run(thorough=covers)
    if not fresh:
        q.load(state)  # the scout has moved the model's parameters
    elif isinstance(q, Mixture):
        q.cover([(mode.elbo, mode.state) for mode in landscape.modes])
    else:
        best = landscape.modes[0]
        changes = {n: {"start": x[0], "spread": best.spread[n][0]} for n, x in best.centre.items()}
        q.load(plan.build(q.target.variant(changes)).state)
    return Exploration(landscape, Loop(q, loop.progress))


def left_out(
    landscape: Landscape, q: Approximation, pool: Tensors | None = None
) -> tuple[str, float] | None:
    """The site that differs most at the modes that q leaves out, and their share of the mass.

    A mode that lies among the ``pool`` of corrected draws is not left out.
    """
    if isinstance(q, Mixture) or len(landscape.modes) < 2:
        return None
    (best, *others), (_, *shares) = landscape.modes, landscape.shares()
    if pool is not None:
        pool = q.whitening().unconstrained(pool)
        shares = [s * _is_outside(mode, pool) for s, mode in zip(shares, others, strict=True)]
    added = {}
    for name, x in best.centre.items():
        gaps = [(mode.centre[name] - x) / best.spread[name] for mode in others]
        added[name] = float((x.new_tensor(shares) @ torch.cat(gaps).view(len(gaps), -1) ** 2).max())
    name = max(added, key=added.__getitem__)
    return (name, sum(shares)) if added[name] > _MATERIAL else None


def _is_outside(mode: Mode, draws: Tensors) -> bool:
    centre = mode.centre.items()
    return any(((x < draws[n].amin(0)) | (x > draws[n].amax(0))).any() for n, x in centre)


def _scout(target: Density, dense: bool) -> Product | None:
    """A Gaussian for the continuous sites. Labels are summed out for it, or they would stick."""
    if scouting_plan(target, dense) is None:
        return None
    structure, labelled = target.structure, any(site.discrete for site in target.sites.values())
    if labelled and not (structure.summed or structure.unsummed) and target.shards is None:
        with warnings.catch_warnings(action="ignore"):
            summed = Density(target.model, target.args, target.kwargs, None, True, strict=False)
        starts = {name: {"start": target.sites[name].start} for name in summed.sites}
        target = summed.variant(starts, target.differentiable)
    plan = scouting_plan(target, dense)
    scout = plan and plan.build(target)
    return scout if isinstance(scout, Product) else None
