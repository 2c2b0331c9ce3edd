"""Lays out a step's sites and parameters for `newton`, and takes the step that it finds."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from ..natgrad.curvature import Curvature, MeansChart
from ..natgrad.pullback import flatten
from .acceptance import arrive
from .draws import StepDraws
from .moves import Move, assign
from .newton import NewtonProblem, NewtonState

__all__ = ["newton_step"]

_SOON = 4  # steps, which cost less than one minimisation


def newton_step(
    draws: StepDraws,
    charted: Move | None,
    direct: Tensor | None,
    before: Mapping[str, Tensor],
    gradients: Mapping[str, Tensor],
) -> float | None:
    """Adds to the window, and steps if that is due. It comes after the natural steps.

    Arguments:
        draws: The step's draws.
        charted: The move of the regressed sites, if that can reach any means and scales.
        direct: The gradient in those sites' coordinates, in nats.
        before: By group, the parameters before the natural steps.
        gradients: By group, the gradient there, in nats.

    Returns:
        The gain, or None if there is no window: that needs variables, and the same data each time.
    """
    state, grouping = draws.state, draws.grouping
    groups, sites = draws.free + grouping.gaussian, draws.sites if charted else None
    if draws.minibatch or state.repeats is False or not (groups or sites):
        state.newton = state.newton.restarted()
        return None

    point, gradient = ([x[group.key] for group in groups] for x in (before, gradients))
    sizes = 0, 0, sum(map(len, point))
    if sites and charted and direct is not None:
        varies = sites.independent()
        point.insert(0, charted.origin[: len(varies)][varies])
        gradient.insert(0, direct[varies])
        sizes = sites.q.size, len(point[0]) - sites.q.size, sizes[2]
    layout = [sites.layout if sites else [], [group.key for group in groups], sizes]
    if state.newton.layout != layout:
        state.newton = NewtonState(layout)
    eps = torch.finfo(grouping.leaves(*groups, *grouping.groups)[0].dtype).eps
    sample = partial(draws.sample_average, None, groups)
    problem = NewtonProblem(sample, draws.prototype.random, None, sizes, eps, state.tolerance)

    if state.searching:
        # The regression takes this step if it links all the means, or soon will. And the first
        # natural step must give the scales their order of magnitude.
        linked = not sites or sites.q.dense == sites.q.size
        if sites and state.curvature.root is None:
            linked &= Curvature.least_pairs(sites.q.size) <= _SOON * (draws.count // 2)
        if (linked and not groups) or (grouping.groups and not state.steps):
            return 0.0
    else:
        state.newton = state.newton.seen(problem, flatten(point), flatten(gradient))
        if not state.newton.due:
            return 0.0

    here, move = [draws.values_of(*groups)] if groups else [], None
    if charted:
        prototype = draws.retrace()
        sites = draws.sites_of(prototype)
        assert sites is not None
        move = Move(charted.group, draws.atlas(charted.group, prototype), charted.leaves)
        here.insert(0, move.origin[: len(varies)][varies])
        sample = partial(draws.sample_average, sites, groups)
        problem = problem._replace(sample=sample, means=MeansChart(sites.q, state.curvature))
    solve = state.newton.search if state.searching else state.newton.refine
    state.newton, end, gain = solve(problem, flatten(here))
    if end is None:
        return 0.0

    head, own = end.tensor_split([sum(sizes[:2])])
    if move:
        move.aim_at(head.new_zeros(len(varies)).masked_scatter(varies, head - here[0]))
        if not arrive(draws, [move])[0]:
            move.undo()
            return 0.0
    if groups:
        assign(grouping.leaves(*groups), own)
    return gain
