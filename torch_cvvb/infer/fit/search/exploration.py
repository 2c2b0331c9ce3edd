"""Chooses where a family starts, from the modes that a Gaussian finds."""

import math
from typing import NamedTuple

from ...program.density import Density
from ..families.approximation import Approximation
from ..families.choice import Plan, scouting_plan
from ..families.mixture import Mixture
from ..families.product import Product
from .loop import Loop, climb
from .modes import Landscape, ModeSearch

__all__ = ["Exploration", "explore", "left_out"]

_FIRST_STEPS = 40  # a fit that has not levelled off by then may be in the wrong place anyway
_MATERIAL = 0.01  # the share of the mass at which a mode far away changes an sd


class Exploration(NamedTuple):
    """The modes that were found, and the loop that goes on from the best."""

    landscape: Landscape
    loop: Loop


def explore(loop: Loop, plan: Plan, limit: int) -> Exploration:
    """Moves the loop's q to the best mode that many starts find.

    A joint Gaussian does the searching, for it has a line search and is not held back by
    correlations. If q is one, its own first steps are that search's, and count against ``limit``.
    """
    q = loop.q
    if plan.family == "factorized" and plan.complete:
        return Exploration(Landscape(), loop)  # every site is conjugate, so there is one mode
    joint = plan.family != "factorized" and all(q.target.sites[n].discrete for n in plan.factors)
    if joint and isinstance(q, Product) and q.gaussian:
        if not loop.level_off(min(limit, _FIRST_STEPS)) or len(loop.history) >= limit:
            return Exploration(Landscape(), loop)
        loop.progress.phase("trying other starts")
        landscape = ModeSearch(q, loop.elbo).run()
        loop = Loop(q, loop.progress, loop.history) if landscape.moved else loop
        return Exploration(landscape, loop)

    loop.progress.phase("choosing a start")
    covers = isinstance(q, Mixture)
    scout = _scout(q.target, dense=covers)
    if scout is None or (elbo := climb(scout, _FIRST_STEPS)) == -math.inf:
        return Exploration(Landscape(), loop)
    landscape = ModeSearch(scout, elbo, relabellings=covers).run(thorough=covers)
    if isinstance(q, Mixture):
        q.cover([(mode.elbo, mode.state) for mode in landscape.modes])
    else:
        best = landscape.modes[0]
        changes = {n: {"start": x[0], "spread": best.spread[n][0]} for n, x in best.centre.items()}
        q.load(plan.build(q.target.variant(changes)).state)
    return Exploration(landscape, Loop(q, loop.progress))


def left_out(landscape: Landscape, q: Approximation) -> tuple[str, float] | None:
    """The site that differs most at the modes that q leaves out, and their share of the mass."""
    shares = landscape.shares()
    if isinstance(q, Mixture) or sum(shares[1:]) < _MATERIAL:
        return None
    best, second = landscape.modes[:2]
    gaps = {
        n: ((second.centre[n] - x) / best.spread[n]).abs().max() for n, x in best.centre.items()
    }
    return max(gaps, key=lambda name: float(gaps[name])), sum(shares[1:])


def _scout(target: Density, dense: bool) -> Product | None:
    plan = scouting_plan(target, dense)
    scout = plan and plan.build(target)
    return scout if isinstance(scout, Product) else None
