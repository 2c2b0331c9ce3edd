"""Tests that there is one mode, as a Laplace approximation takes for granted."""

from contextlib import suppress

import torch
from torch import Tensor

from .conditional import Conditional, Solver
from .objective import Objective
from .profile import find_peak
from .trace import UnsuitableError

__all__ = ["require_one_mode_of_effects", "require_one_mode_of_scales"]

_SHARES = (0.05, 0.3, 1.0)  # of the way to a start, at which the slope of a ray is taken
_SLACK = 0.15  # the share by which it may flatten: a heavy-tailed prior's does, with no second mode
_VALLEY = 0.5  # nats below both ends, at which the midpoint of two maxima shows that they differ
_NEGLIGIBLE = 15.0  # nats below the peak, at which a mode holds no mass
_STEPS = 30


def require_one_mode_of_effects(
    solver: Solver, centre: Conditional, rays: Tensor, starts: Tensor
) -> None:
    """Raises :class:`UnsuitableError` if there may be another.

    A density that is concave along all the ``rays`` has none. Otherwise Newton's method has to come
    back from the ``starts``. One that does not finish shows nothing, but most must.
    """
    if not solver.derivatives.roles.bilinear and _is_concave(solver, centre, rays):
        return
    scales = centre.scales.expand(len(starts), -1)
    found = solver.from_afar(scales, starts, centre)
    found = found.pick(found.values.isfinite())
    if 2 * len(found.values) < len(starts):
        raise UnsuitableError("its effects may have other modes")
    ends = torch.cat([centre.effects, found.effects, (centre.effects + found.effects) / 2])
    values = Objective.at(solver.derivatives, scales[:1].expand(len(ends), -1), solver.offsets)(
        ends
    ).values
    own, middle = values[1:].chunk(2)
    if (middle < own.minimum(values[0]) - _VALLEY).any() or (own > values[0] + _VALLEY).any():
        raise UnsuitableError("its effects have other modes")


def require_one_mode_of_scales(
    solver: Solver, centre: Conditional, starts: Tensor, ascend: bool
) -> None:
    """Likewise, from these values of the scales or, with ``ascend``, from the peaks above them."""
    offsets, found = solver.offsets, solver.near(starts, centre)
    ends = [found.pick([i]) for i in range(len(starts)) if found.values[i].isfinite()]
    for end in ends:
        with suppress(UnsuitableError):
            if ascend and (peak := find_peak(solver, end, _STEPS, lambda _: None)):
                end = peak.centre
        solver.offsets = offsets
        if end.values > centre.values - _NEGLIGIBLE:
            lowest = solver.near(
                torch.cat([end.scales, (end.scales + centre.scales) / 2]), end
            ).values
            if (
                lowest[1] < min(lowest[0], centre.values[0]) - _VALLEY
                or lowest[0] > centre.values + 2
            ):
                raise UnsuitableError("its scales have other modes")


def _is_concave(solver: Solver, centre: Conditional, rays: Tensor) -> bool:
    """Whether the slope only gets steeper on the way from the mode to each of these points."""
    here = centre.effects * centre.units
    directions, slopes = rays - here, []
    for share in _SHARES:
        values, gradient = solver.derivatives.gradient(
            centre.scales.expand(len(rays), -1), here + share * directions
        )
        slopes.append((gradient * directions).sum(1).where(values.isfinite(), -torch.inf))
    near, far = torch.stack(slopes[:-1]), torch.stack(slopes[1:])
    return not ((far > near + _SLACK * near.abs() + 1) & near.isfinite()).any()
