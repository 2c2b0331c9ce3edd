"""Newton's step for all the smooth parts of the loss at once, and the nats that it gains.

Natural steps see the curvature within a factor of q. They miss what links a scale to its effects,
or a thousand means to each other, and parameters with no Fisher matrix get no such steps at all. So
the gradient is averaged over a window of steps, to ḡ at the mean point x̄, and L-BFGS minimises

    f(x) + (ḡ - ∇f(x̄))·x,

where f is the loss on a few fixed draws. That has the window's accurate gradient and the draws'
curvature: it is subsampled Newton (Byrd, Chin, Neveitt and Nocedal, 2011). What it gains is the
Newton decrement ½ ḡᵀ H⁻¹ ḡ. Fresh draws then check the step, since L-BFGS can overfit the first.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..natgrad.curvature import MeansChart
from ..natgrad.lbfgs import LBFGS, minimize
from ..natgrad.probed_curvature import ProbedCurvature

__all__ = ["NewtonProblem", "NewtonState"]

Loss = Callable[[Tensor], tuple[float, Tensor]]

_SHORTEST, _FIRST = 2, 4  # steps in a window
_SEARCHING, _REFINING = 20, 60  # the most iterations of L-BFGS
_ACCURACY = 0.05  # of a minimisation, as a share of its gain or of the tolerance
_CHECKS = 3  # lengths at which fresh draws may try a step
_SLACK = 1.0  # nats by which the noise of a few draws can make their loss rise
_OVERFIT = 0.25  # the share of the gain that fresh draws must confirm
_LOG_SCALE = 0.25  # the unit of a step in a log scale
_STEEP = 4.0  # where a sigmoid is at 0.98
_FLAT = 2.0  # h x², for a parameter x whose curvature h says that even 0 is within a nat
_SURPRISE = 20.0  # times the usual squared gradient, which shows that the loss has changed


class NewtonProblem(NamedTuple):
    """The variables of one step: means, then log scales, then parameters.

    Attributes:
        sample: Makes the loss on fresh noise, given the number of times to double its draws.
        random: Whether there is any noise.
        means: The means' metric.
        sizes: How many variables there are of each kind.
        eps: The relative precision of the loss and the parameters.
        tolerance: The nats that are of no account.
    """

    sample: Callable[[int], Loss]
    random: bool
    means: MeansChart | None
    sizes: tuple[int, int, int]
    eps: float
    tolerance: float


@dataclass(frozen=True)
class NewtonState:
    """The current window, and what the earlier ones taught.

    Attributes:
        layout: Names the variables.
        sums: Of this window's points and of their gradients, ``(2, n)``.
        steps: How many those are.
        length: How many they are to be. It doubles when noise has the gradient undo the last step.
        usual: The recent mean of the parameters' squared gradient, in their metric.
        last: The last Newton step.
        memory: Of L-BFGS.
        curvature: That of the parameters, which preconditions it.
        doublings: How often overfitting has doubled the draws.
        gains: Of the last two steps, the latest first. One that was cut short counts as infinite.
    """

    layout: list = field(default_factory=list)
    sums: Tensor | None = None
    steps: int = 0
    length: int = _FIRST
    usual: float = math.inf
    last: Tensor | None = None
    memory: LBFGS = field(default_factory=LBFGS)
    curvature: ProbedCurvature = field(default_factory=ProbedCurvature)
    doublings: int = 0
    gains: tuple[float, float] = (math.inf, math.inf)

    @property
    def due(self) -> bool:
        """Whether the window is full."""
        return self.steps >= self.length

    def restarted(self) -> "NewtonState":
        """The state for a loss that has changed."""
        return NewtonState(self.layout, curvature=self.curvature, doublings=self.doublings)

    def seen(self, problem: NewtonProblem, point: Tensor, gradient: Tensor) -> "NewtonState":
        """The state after a step's gradient."""
        state, first = self, sum(problem.sizes[:2])
        square = float((gradient[first:] * self.curvature.units(point[first:])).square().sum())
        if square > _SURPRISE * self.usual + 2 * problem.tolerance:
            state = self.restarted()
        usual = square if state.usual == math.inf else state.usual + (square - state.usual) / 8
        both = torch.stack([point, gradient])
        sums = both if state.sums is None else state.sums.to(both) + both
        return replace(state, sums=sums, steps=state.steps + 1, usual=usual)

    def search(self, problem: NewtonProblem, point: Tensor) -> "Outcome":
        """Minimises f itself at fixed scales, which is biased but sound far from the optimum."""
        return self._solve(problem, point, None)

    def refine(self, problem: NewtonProblem, _: Tensor) -> "Outcome":
        """As `search`, for the step that ends a window. It starts from the window's mean."""
        assert self.sums is not None
        start, gradient = self.sums / self.steps
        state, end, gain = self._solve(problem, start, gradient)
        if end is None:
            return state.restarted(), None, 0.0
        undoes = self.last is not None and gradient @ self.last.to(gradient) > 0
        length = max(self.length // 2, _SHORTEST) if gain > 10 * problem.tolerance else self.length
        if undoes or gain < problem.tolerance:
            length = 2 * self.length
        return replace(state, sums=None, steps=0, length=length, last=end - start), end, gain

    def _solve(self, problem: NewtonProblem, start: Tensor, gradient: Tensor | None) -> "Outcome":
        loss = problem.sample(self.doublings)
        function = _Tilted(loss, problem, start, gradient)
        at_start = function.at_start
        if not math.isfinite(at_start[0]):
            return replace(self, gains=(math.inf, self.gains[0])), None, 0.0
        head, own = start.tensor_split([sum(problem.sizes[:2])])

        def probed(known: ProbedCurvature, at: Tensor) -> ProbedCurvature:
            return known.probed(
                lambda x: loss(torch.cat([head, x]))[1][len(head) :], at, problem.eps
            )

        curvature = probed(self.curvature, own) if len(own) else self.curvature
        begin, escaped = _off_plateaus(function, curvature, len(own))
        if escaped:
            at_start, curvature = function(begin), probed(ProbedCurvature(), begin[len(head) :])
        precondition, units, bounds = _scaling(problem, curvature, begin, at_start[1], gradient)
        found = minimize(
            function,
            begin,
            at_start,
            precondition,
            units,
            bounds=bounds,
            memory=self.memory,
            iterations=_SEARCHING if gradient is None else _REFINING,
            tolerance=_ACCURACY * (problem.tolerance if gradient is not None else 1.0),
            relative=_ACCURACY,
            rounding=function.rounding,
            stops=function.is_harmed,
        )
        found = found._replace(gain=found.gain + escaped)
        state, end, gain = replace(self, curvature=curvature, memory=found.memory), *found[:2]
        left = gain if found.finished else math.inf
        if problem.random and gain > _ACCURACY * problem.tolerance:
            fresh = _Tilted(problem.sample(self.doublings), problem, start, gradient)
            end, gain = _checked(fresh, end)
            if gain < _OVERFIT * found.gain and gradient is not None:
                state = replace(state, memory=LBFGS(), doublings=self.doublings + 1)
            left = max(gain, _OVERFIT * found.gain) if found.finished else math.inf
        return replace(state, gains=(left, self.gains[0])), end, gain


# The new state, the point to go to unless the loss is not finite, and the gain there.
Outcome = tuple[NewtonState, Tensor | None, float]


class _Tilted:
    """The loss plus a linear term that gives it some gradient at the start, if one is given.

    The term is linear in the scales and not in their logarithms, which keeps a convex loss convex.
    """

    def __init__(
        self, loss: Loss, problem: NewtonProblem, start: Tensor, gradient: Tensor | None
    ) -> None:
        self._loss, self._tolerance, self.start = loss, problem.tolerance, start
        self._scales = slice(problem.sizes[0], sum(problem.sizes[:2]))
        self._latest, own = loss(start)
        self.at_start = self._latest, own if gradient is None else gradient
        self._tilt = None if gradient is None else gradient - own
        self.rounding = 4 * problem.eps * (abs(self._latest) + len(start))

    def __call__(self, point: Tensor) -> tuple[float, Tensor]:
        self._latest, own = self._loss(point)
        if self._tilt is None:
            return self._latest, own
        change, slope = point - self.start, self._tilt.clone()
        slope[self._scales] *= change[self._scales].exp()
        change[self._scales].expm1_()
        return self._latest + float(self._tilt @ change), own + slope

    def is_harmed(self) -> bool:
        """Whether the loss itself had risen at the last point: the step followed noise in ḡ."""
        return self._latest > self.at_start[0] + _SLACK + self._tolerance + self.rounding


def _off_plateaus(
    function: _Tilted, curvature: ProbedCurvature, count: int
) -> tuple[Tensor, float]:
    """Pulls in parameters that have saturated a constraint, where no gradient shows the way back.

    One that starts on its bound is such. Each is tried where a sigmoid is still steep enough, and
    stays if the loss there falls further inwards. Returns the point, and the gain.
    """
    start, (value, gradient) = function.start, function.at_start
    first = len(start) - count
    own = start[first:]
    flat = (own.abs() > _STEEP) & (curvature.diagonal(own, gradient[first:]) * own.square() < _FLAT)
    if not flat.any():
        return start, 0.0
    tried = torch.cat([start[:first], own.where(~flat, _STEEP * own.sign())])
    inwards = flat & (function(tried)[1][first:] * own > 0)
    point = torch.cat([start[:first], own.where(~inwards, tried[first:])])
    gain = value - function(point)[0] if inwards.any() else 0.0
    return (point, gain) if gain > 0 else (start, 0.0)


def _scaling(
    problem: NewtonProblem,
    curvature: ProbedCurvature,
    point: Tensor,
    gradient: Tensor,
    window: Tensor | None,
) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
    """The preconditioner, which is that of the natural steps, and the units and bounds of L-BFGS.

    Without a ``window`` the scales are fixed.
    """
    means, count, first = problem.means, problem.sizes[0], sum(problem.sizes[:2])
    inverse, units = torch.full_like(point, 0.0 if window is None else 0.5), torch.ones_like(point)
    diagonal = curvature.diagonal(point[first:], gradient[first:])
    inverse[first:] = torch.where(diagonal > 0, 1 / diagonal, 0.0)
    units[count:first], units[first:] = _LOG_SCALE, curvature.units(point[first:])
    bounds = torch.ones_like(point)  # over which a constraint's transform bends
    bounds[count:first] = math.inf if window is None else _LOG_SCALE
    if means is None:
        return inverse.mul, units, bounds
    units[:count] = bounds[:count] = means.diagonal().rsqrt()
    bounds[: means.linked] = math.inf
    return lambda x: torch.cat([means.solve(x[:count]), (inverse * x)[count:]]), units, bounds


def _checked(function: _Tilted, end: Tensor) -> tuple[Tensor, float]:
    """The step, shortened until it gains on this function too, and that gain."""
    start, (before, first), rounding = function.start, function.at_start, function.rounding
    step = end - start
    for _ in range(_CHECKS):
        slope = -float(first @ step)
        value, gradient = function(start + step)
        fall, gain = before - value, (slope - float(gradient @ step)) / 2
        gain = min(max(gain, fall - rounding), fall + rounding) if math.isfinite(fall) else fall
        if gain > 0 and not function.is_harmed():
            return start + step, gain
        if not slope > 0:
            break
        step = step * (0.5 if gain > 0 else max(slope / (2 * (slope - gain)), 0.1))  # a parabola's
    return start, 0.0
