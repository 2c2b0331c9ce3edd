"""Preconditioned L-BFGS: the inverse Hessian, and a minimiser with a trust region."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["LBFGS", "Minimum", "inverse_times", "minimize", "without_outliers"]

Linear = Callable[[Tensor], Tensor]

_PAIRS = 64  # which cost little beside a pass through a model
_NUMBERS = 2**21  # in the steps that are kept, unless that leaves fewer than `_RECENT`
_RECENT = 5  # iterations whose gains are added up, since conjugate gradients can pause for a few
_FIRST_RADIUS = 4.0  # in standard deviations: about as far as draws reach
_FACTOR = 4.0  # by which a radius or a step grows and shrinks
# The pairs are dropped once if the preconditioner alone predicts this many times the tolerance.
_DOUBT = 1e4
_CONVEX = 0.01  # the share of its slope that a step must use up, to measure a curvature


def inverse_times(steps: Tensor, changes: Tensor, gradient: Tensor, first: Linear) -> Tensor:
    """``H⁻¹ gradient``, in the compact form of Byrd, Nocedal and Schnabel (1994).

    Arguments:
        steps: ``(*batch, pairs, n)``, oldest first. A pair of zeros is skipped.
        changes: The change in the gradient over each step.
        gradient: ``(*batch, n)``.
        first: Multiplies by the inverse Hessian that the pairs update.
    """
    products = steps @ changes.mT
    curvatures = products.diagonal(0, -2, -1)
    upper = products.triu() + (curvatures == 0).diag_embed()
    weights = torch.linalg.solve_triangular(upper, steps @ gradient[..., None], upper=True)
    rest = first(gradient - (changes.mT @ weights)[..., 0])
    weights = curvatures[..., None] * weights - changes @ rest[..., None]
    return rest + (steps.mT @ torch.linalg.solve_triangular(upper.mT, weights, upper=False))[..., 0]


def without_outliers(step: Tensor, units: Tensor, radii: Tensor | float = 1.0) -> Tensor:
    """Cuts each entry short at its radius, or at several times the median entry if that is more.

    The loss cannot do so: one entry thrown down a flat tail costs less than thousands of others
    gain.
    """
    typical = (step / units).abs().median(-1, keepdim=True).values
    limit = (_FACTOR * typical).clamp(min=radii) * units
    return step.clamp(-limit, limit)


@dataclass(frozen=True)
class LBFGS:
    """What a minimisation has learned, from which that of a similar function can start.

    Attributes:
        steps: The latest steps, ``(pairs, n)``.
        changes: The change in the gradient over each.
        scale: The factor on the preconditioner.
    """

    steps: Tensor | None = None
    changes: Tensor | None = None
    scale: float = 1.0

    def solve(self, gradient: Tensor, precondition: Linear) -> Tensor:
        """The inverse Hessian times a gradient."""
        if self.steps is None or self.changes is None:
            return self.scale * precondition(gradient)
        steps, changes = self.steps.to(gradient), self.changes.to(gradient)
        return inverse_times(steps, changes, gradient, lambda x: self.scale * precondition(x))

    def with_pair(self, step: Tensor, change: Tensor, precondition: Linear) -> "LBFGS":
        """The state after a step along which the curvature was positive."""
        scale = float(step @ change / (change @ precondition(change)))
        if self.steps is None or self.changes is None:
            return LBFGS(step[None], change[None], scale)
        kept = max(min(_PAIRS, _NUMBERS // len(step)), _RECENT) - 1
        steps = torch.cat([self.steps[-kept:].to(step), step[None]])
        return LBFGS(steps, torch.cat([self.changes[-kept:].to(step), change[None]]), scale)


class Minimum(NamedTuple):
    """Where a minimisation ended.

    Attributes:
        point: The best point.
        gain: How much lower the function is there than at the start.
        finished: Whether it ended because it had stopped gaining.
        memory: What it learned.
    """

    point: Tensor
    gain: float
    finished: bool
    memory: LBFGS


def minimize(
    function: Callable[[Tensor], tuple[float, Tensor]],
    start: Tensor,
    at_start: tuple[float, Tensor],
    precondition: Linear,
    units: Tensor,
    *,
    bounds: Tensor | None = None,
    memory: LBFGS | None = None,
    iterations: int = 100,
    tolerance: float = 1e-6,
    relative: float = 0.0,
    rounding: float = 0.0,
    stops: Callable[[], bool] = bool,
) -> Minimum:
    """Minimises a function, at one evaluation for each iteration.

    Arguments:
        function: Gives the value, which is not finite outside its domain, and the gradient.
        start: The first point.
        at_start: The function's result there.
        precondition: A guess at the inverse Hessian. Coordinates that it zeroes stay as they are.
        units: The trust region bounds the largest entry of a step, in these units.
        bounds: Where these are finite, an entry has a trust region of its own too, which starts at
            that size. See `without_outliers`. It grows for as long as it cuts the entry short and
            the entry's own gradient keeps its sign.
        memory: Of an earlier minimisation.
        iterations: The most evaluations.
        tolerance: It ends when the last few steps promised less than this in all,
        relative: plus this share of the gain so far.
        rounding: The error of a value. Within it, gains are integrated from the gradients.
        stops: Is asked after each step that gained, and ends the minimisation by saying so.

    Example:
        >>> def valley(x):
        ...     return float(x[0] ** 2 + 100 * (x[1] - 1) ** 2), (x - torch.arange(2)) * weights
        >>> weights, x = torch.tensor([2.0, 200.0]), torch.tensor([3.0, 3.0])
        >>> minimize(valley, x, valley(x), lambda g: g, torch.ones(2)).point.round().abs()
        tensor([0., 1.])
    """
    point, (value, gradient), memory = start, at_start, memory or LBFGS()
    total, radius, promises = 0.0, _FIRST_RADIUS, [math.inf] * _RECENT
    radii, doubted = torch.ones_like(start), False
    for _ in range(iterations):
        step = -memory.solve(gradient, precondition)
        if not -math.inf < gradient @ step < 0:  # rounding has spoilt the pairs, or this is the end
            memory, step = LBFGS(), -precondition(gradient)
        promises = [*promises[1:], -float(gradient @ step) / 2]
        enough = tolerance + relative * total
        if sum(promises) <= enough or max(promises[-2:]) <= enough / 100 or not step.any():
            # Pairs from a far stiffer place can hide a gradient that is still large.
            if doubted or gradient @ precondition(gradient) <= _DOUBT * enough:
                return Minimum(point, total, True, memory)
            memory, promises, doubted = LBFGS(), [math.inf] * _RECENT, True
            continue

        whole = step
        if bounds is not None and (bounded := bounds.isfinite()).any():
            cut = without_outliers(step[bounded], bounds[bounded], radii[bounded])
            cut = step.masked_scatter(bounded, cut)
            step = cut if gradient @ cut < 0 else step
        is_cut = step != whole
        length = float((step / units).abs().max())
        step, length = step * min(radius / length, 1.0), min(length, radius)
        new_value, new_gradient = function(point + step)
        slope, change = -float(step @ gradient), new_gradient - gradient
        curvature, fall = float(step @ change), value - new_value
        if not math.isfinite(fall + curvature):
            radius = length / _FACTOR
            continue
        gain = min(max(slope - curvature / 2, fall - rounding), fall + rounding)
        # A step has left the range in which a quadratic holds if it rose by much, or if the values
        # show far less curvature than the gradients.
        quadratic = gain > -_FACTOR * slope and curvature <= 2 * _FACTOR * (slope - gain)
        if quadratic and curvature > _CONVEX * slope:
            memory = memory.with_pair(step, change, precondition)
        elif gain > 0 and curvature <= _CONVEX * slope:
            memory = replace(memory, scale=memory.scale * (_FACTOR if length < radius else 1))
        if gain > 0:
            radii = torch.where(step * new_gradient < 0, radii * _FACTOR**is_cut, 1.0)
            point, value, gradient, total = point + step, new_value, new_gradient, total + gain
        radius = max(radius, _FACTOR * length) if gain > 0 else length / _FACTOR
        if stops() if gain > 0 else slope <= enough / 100:  # the latter at a kink, or in rounding
            return Minimum(point, total, True, memory)
    return Minimum(point, total, False, memory)
