"""Finds the mode of the scales' marginal density, and follows it down along each scale."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .conditional import Conditional, Solver
from .trace import UnsuitableError

__all__ = ["Peak", "find_peak", "follow_axes"]

# Scales are unconstrained, so these are mostly in logarithms. A shrinkage factor 1 / (1 + c/σ²)
# changes over about one unit of log σ, whatever the model.
_FIRST_WIDTH, _WIDEST, _LONGEST_STEP = 0.1, 0.6, 1.5
_WIDTH = 3.0  # sds between the points of a stencil, so that three cover a narrow marginal
# The knots' spacing grows by this factor where the slope of a profile changes by under this share.
_GROWTH, _STRAIGHT = 2.0, 0.4
# Nats below the peak at which a profile ends. The first leaves out under 1% of its mass. A wide
# scale goes on to the second, since another may take over its variance and let it go to zero.
_DEPTH, _WIDE_DEPTH = 4.0, 10.0
_LEAST_GAIN, _MOST_STEPS = 0.1, 40  # nats for a step to count, and steps by which a search is lost
_VALLEY = 2.0  # nats by which a profile falls and rises again, on the way to a second mode
_FURTHEST = 12.0  # where a tail that has not reached the first depth is too heavy to follow


class Peak(NamedTuple):
    """A point near the mode, and its neighbours: one below on each axis, and then one above."""

    centre: Conditional
    stencil: Conditional


def find_peak(
    solver: Solver, centre: Conditional, steps: int, report: Callable[[Conditional], None]
) -> Peak | None:
    """Quasi-Newton ascent on central differences, which also give the curvature's diagonal.

    It ends when the mode is well inside the stencil. ``report`` is told of each point reached.
    If the steps run out, the result is None.
    """
    size, centre = centre.scales.size(1), solver.renewed(centre)
    if not size:
        return Peak(centre, centre.pick([]))
    unit = torch.eye(size).to(centre.scales)
    widths, hessian, last = _FIRST_WIDTH * unit.diagonal(), unit, None
    for _ in range(min(steps, _MOST_STEPS)):
        offsets = torch.cat([-unit * widths, unit * widths])
        stencil = solver.near(centre.scales + offsets, centre)
        below, above = (stencil.values - centre.values).view(2, size)
        if not (below + above).isfinite().all():
            if widths.min() < _FIRST_WIDTH / 1000:
                raise UnsuitableError("its effects have no mode at some values of its scales")
            widths = widths.where((below + above).isfinite(), widths / 8)
            continue
        gradient, curvature = (above - below) / (2 * widths), -(above + below) / widths**2
        wanted = (_WIDTH * curvature.clamp(min=0).rsqrt()).clamp(max=_WIDEST)
        if last is not None:
            hessian = _bfgs(hessian, centre.scales[0] - last[0], last[1] - gradient)
        last = centre.scales[0], gradient
        diagonal = curvature.maximum(gradient.abs() / _LONGEST_STEP).clamp(min=1e-2)
        ratio = (diagonal / hessian.diagonal()).sqrt()
        hessian = hessian * ratio * ratio[:, None]
        move = torch.linalg.solve(hessian, gradient)
        move = move / (move.abs().max() / _LONGEST_STEP).clamp(min=1)
        fitting = bool(((widths / wanted).log().abs() < 1).all())
        if fitting and (move.abs() < widths / 2).all():
            return Peak(centre, stencil)
        best = _along(solver, centre, stencil, move, float(gradient @ move))
        if fitting and best.values < centre.values + _LEAST_GAIN:
            return Peak(centre, stencil)
        centre, widths = solver.renewed(best), wanted
        report(centre)
    if steps > _MOST_STEPS:
        raise UnsuitableError("the search for its scales does not settle")
    return None


def follow_axes(solver: Solver, peak: Peak) -> Iterator[tuple[Tensor, Conditional]]:
    """Batches of knots, ever further out on both sides, with the axis that each is on."""
    centre, knots, size = peak.centre, peak.stencil, peak.centre.scales.size(1)
    axes = torch.arange(size, device=centre.scales.device).repeat(2)
    spacing, highest = knots.scales - centre.scales, centre.values.repeat(size)
    before, last_slope = centre.values, torch.zeros_like(knots.values)
    while True:
        found = knots.values.isfinite()
        yield axes[found], knots if found.all() else knots.pick(found)
        if not size:
            return
        if (knots.values.minimum(highest[axes]) > before + _VALLEY).any():
            raise UnsuitableError("its scales have other modes")
        highest.scatter_reduce_(0, axes, knots.values, "amax")
        fall, width = highest[axes] - knots.values, spacing.abs().amax(1)
        far = (knots.scales - centre.scales).abs().amax(1)
        if (found & (fall < _DEPTH) & (far > _FURTHEST)).any():
            raise UnsuitableError("its density hardly falls off along one of its scales")
        wide = (width > _WIDEST / 2) & (far < _FURTHEST / 3)
        if not (going := found & (fall < torch.where(wide, _WIDE_DEPTH, _DEPTH))).any():
            return
        slope = (knots.values - before) / width
        straight = (slope - last_slope).abs() < _STRAIGHT * slope.abs().clamp(min=_STRAIGHT)
        spacing = spacing * torch.where(straight | (width < _WIDEST / _GROWTH), _GROWTH, 1)[:, None]
        axes, spacing, before, last_slope = (x[going] for x in (axes, spacing, knots.values, slope))
        knots = solver.near(knots.scales[going] + spacing, knots.pick(going))


def _along(
    solver: Solver, centre: Conditional, stencil: Conditional, move: Tensor, slope: float
) -> Conditional:
    """The best point of a line search, or of the stencil if that is better."""
    best = centre
    for _ in range(6):
        found = solver.near(best.scales + move, best)
        gain = float(found.values - best.values)
        if gain > 0:
            best = found
            if gain < 0.6 * slope:  # a parabola would have peaked by 1.25 times the move
                break
            slope = 2 * gain - slope  # that parabola's, at the new point
        elif best is centre:
            move, slope = move / 4, slope / 4
        else:
            break
    top = stencil.pick(stencil.values.argmax()[None])
    return top if top.values > best.values else best


def _bfgs(hessian: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """Powell's damped update, which keeps the matrix positive definite."""
    expected = hessian @ move
    bend, seen = move @ expected, move @ change
    if not bend > 0:
        return hessian
    if seen < 0.2 * bend:
        change = expected.lerp(change, 0.8 * bend / (bend - seen))
    return hessian - expected.outer(expected) / bend + change.outer(change) / (move @ change)
