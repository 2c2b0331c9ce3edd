"""Chooses where a family starts, from the modes that a Gaussian finds."""

import math
import warnings
from typing import NamedTuple

import torch

from ...program.model.density import Density
from ...program.model.labels import ATOM_VARIANCE, probabilities
from ...program.model.sites import Tensors
from ..families.approximation import Iterative
from ..families.choice import Plan, pilot_plan
from ..families.mixture import Mixture
from ..families.product import Product
from .labels import LabelSearch
from .loop import Loop, pilot_run
from .modes import ModeSearch
from .optima import Mode, Optima

__all__ = ["Exploration", "explore", "left_out"]

# Steps of the first fit, after which other starts are tried even if its ELBO is still rising.
_FIRST_STEPS = 40
# Draws to estimate a summed site's probabilities, and the error in sds that matters.
_DRAWS, _MISJUDGED = 1024, 0.1
_MATERIAL = 0.1  # the share of a variance that other modes may add: half of that in a log sd


class Exploration(NamedTuple):
    """The modes that were found, and the loop that goes on from the best."""

    optima: Optima
    loop: Loop


def explore(loop: Loop, plan: Plan, limit: int, fresh: bool) -> Exploration:
    """Moves the loop's q to the best mode that many starts find.

    The search uses a joint Gaussian, which has a line search and is not slowed by correlations. If
    q is one, its own first steps are part of the search, and count against ``limit``. Any other
    family is started from a pilot fit, but only if it is ``fresh`` and so has no progress to lose.
    """
    q = loop.q
    if plan.family == "factorized" and plan.complete:
        return Exploration(Optima(), loop)  # every site is conjugate, so there is one mode
    joint = plan.family != "factorized" and all(q.target.sites[n].discrete for n in plan.factors)
    if joint and isinstance(q, Product) and q.gaussian:
        level = loop.level_off(min(limit, _FIRST_STEPS))
        while level and loop.rising and len(loop.history) < limit:
            level = loop.level_off(min(limit, len(loop.history) + _FIRST_STEPS), patient=True)
        if not level or (len(loop.history) >= limit and not loop.ended):
            return Exploration(Optima(), loop)
        loop.progress.phase("trying other starts")
        optima = _search(q, loop.elbo, q.target)
        loop = Loop(q, loop.progress, loop.history) if optima.moved else loop
        return Exploration(optima, loop)

    loop.progress.phase("choosing a start")
    covers = isinstance(q, Mixture)
    pilot, state = _pilot(q.target, dense=covers) if fresh or not covers else None, q.state
    if pilot is None or (elbo := pilot_run(pilot, _FIRST_STEPS)) == -math.inf:
        return Exploration(Optima(), loop)
    optima = _search(pilot, elbo, q.target, thorough=covers)
    if not fresh:
        q.load(state)  # the pilot has moved the model's parameters
    elif isinstance(q, Mixture):
        q.cover([(mode.elbo, mode.state) for mode in optima.modes])
    else:
        best = optima.modes[0]
        changes = {n: {"start": x[0], "spread": best.spread[n][0]} for n, x in best.centre.items()}
        q.load(plan.build(q.target.variant(changes)).state)
    return Exploration(optima, Loop(q, loop.progress))


def _search(q: Product, elbo: float, target: Density, thorough: bool = False) -> Optima:
    """Searches with q, for a fit to ``target``. A thorough search counts relabellings as modes."""
    search = ModeSearch(q, elbo, relabellings=thorough)
    labels = LabelSearch(q)
    if not (labels.sites and target.structure.summed):
        return search.run(thorough)
    optima = search.run(thorough, labels.starts(search.optima.modes[0]))
    labels.split(optima, q.load)
    return optima


def left_out(optima: Optima, q: Iterative, pool: Tensors | None = None) -> tuple[str, float] | None:
    """The site that differs most at the modes that q leaves out, and their share of the mass.

    A mode that lies among the ``pool`` of corrected draws is not left out.
    """
    if isinstance(q, Mixture) or len(optima.modes) < 2:
        return None
    (best, *others), (_, *shares) = optima.modes, optima.shares()
    if site := _misjudged_site(optima, q, pool):
        return site, sum(shares)
    if pool is not None:
        pool = q.whitening().unconstrained(pool)
        shares = [s * _is_outside(mode, pool) for s, mode in zip(shares, others, strict=True)]
    added = {}
    for name, x in best.centre.items():
        gaps = [(mode.centre[name] - x) / best.spread[name] for mode in others]
        added[name] = float((x.new_tensor(shares) @ torch.cat(gaps).view(len(gaps), -1) ** 2).max())
    name = max(added, key=added.__getitem__)
    return (name, sum(shares)) if added[name] > _MATERIAL else None


def _misjudged_site(optima: Optima, q: Iterative, pool: Tensors | None) -> str | None:
    """A summed site whose probabilities, under the pool or else q, are not those of the modes."""
    if not optima.probabilities:
        return None
    draws = q.sample(_DRAWS)[0] if pool is None else {n: x[:_DRAWS] for n, x in pool.items()}
    errors = {}
    for name, found in probabilities(q.target, list(optima.probabilities), draws).items():
        due = optima.probabilities[name]
        error = (found.nanmean(0) - due).abs() / (due * (1 - due) + ATOM_VARIANCE).sqrt()
        errors[name] = float(error.max())
    name = max(errors, key=errors.__getitem__)
    return name if errors[name] > _MISJUDGED else None


def _is_outside(mode: Mode, draws: Tensors) -> bool:
    centre = mode.centre.items()
    return any(((x < draws[n].amin(0)) | (x > draws[n].amax(0))).any() for n, x in centre)


def _pilot(target: Density, dense: bool) -> Product | None:
    """A Gaussian for the continuous sites. Discrete sites would not move, so are summed out."""
    if pilot_plan(target, dense) is None:
        return None
    structure, labelled = target.structure, any(site.discrete for site in target.sites.values())
    if labelled and not (structure.summed or structure.unsummed) and target.shards is None:
        with warnings.catch_warnings(action="ignore"):
            summed = Density(target.model, target.args, target.kwargs, None, True, strict=False)
        starts = {name: {"start": target.sites[name].start} for name in summed.sites}
        target = summed.variant(starts, target.differentiable)
    plan = pilot_plan(target, dense)
    pilot = plan and plan.build(target)
    return pilot if isinstance(pilot, Product) else None
