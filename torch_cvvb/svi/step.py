"""One step: each group's natural direction, how far to go along it, and then Newton's step."""

import math
import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..natgrad.annealing import AnnealedControl
from ..natgrad.curvature import Curvature, MeansChart
from ..natgrad.momentum import Momentum
from ..natgrad.probed_curvature import PointsChart, ProbedCurvature
from ..natgrad.pullback import Atlas, flatten
from ..natgrad.step_control import TRUST
from .acceptance import backtrack
from .draws import StepDraws
from .grouping import Group
from .moves import Move, assign
from .newton_step import newton_step
from .objective import Gradient
from .scan import scan

__all__ = ["NaturalStep"]

_SEARCH_PROBES = 8  # the most in one step
_LEAST_REACH = 1e-3  # from which ten good steps lead back to whole ones
_LEAST_SHARE = 1e-30  # of a step whose length has overflowed
_TRIALS = 3  # since a draw can be invalid by chance
_REPEATED = 1e-5  # the relative difference that the order of a parallel sum can make


class NaturalStep:
    """Learns from a gradient, and finds the directions. It moves nothing until `take` is called.

    Arguments:
        draws: The step's draws.
        gradient: What they gave.

    Attributes:
        moves: One for each group with a Fisher matrix. Free parameters have one only under
            minibatches, since otherwise Newton's step moves them.
    """

    def __init__(self, draws: StepDraws, gradient: Gradient) -> None:
        self._draws, self._state = draws, draws.state
        self._loss, grouping = gradient.loss / draws.weight, draws.grouping
        self._direct = self._regress(gradient)
        if self._state.repeats is None and grouping.free:
            self._state.repeats = _repeats(draws)
        free = draws.free if draws.minibatch else ()
        self.moves = [self._move(group) for group in grouping.groups + free]

    def take(self) -> bool:
        """Moves the parameters as far as is safe, and says whether any length of step was."""
        draws, state, moves = self._draws, self._state, self.moves
        groups = draws.grouping.groups + draws.free
        before = {group.key: draws.values_of(group) for group in groups}
        state.size = sum(len(values) for values in before.values())
        try:
            gain, surprised = self._take_natural() if moves else (0.0, False)
            newton = None if gain is None else self._take_newton(before)
        except BaseException:
            for group in groups:
                assign(draws.grouping.leaves(group), before[group.key])
            raise
        state.note_step(self._loss, (gain or 0.0) + (newton or 0.0), surprised)
        covered = newton is not None and all(map(self._is_mean_field, moves))
        state.check_convergence([move.group.key for move in moves], newton is not None, covered)
        if gain is not None:
            state.previous = before
        return gain is not None

    def _regress(self, gradient: Gradient) -> Tensor | None:
        """Learns the curvature. Returns the gradient in the regressed sites' charts, in nats."""
        draws, state, sites = self._draws, self._state, self._draws.sites
        if sites is None:
            return None
        at_draws, known = sites.gradients(gradient.at_draws), state.curvature
        if state.searching:
            state.curvature, pulls = known.search(sites.q, draws.design, at_draws)
        else:
            rate = self._rate(next(group for group in draws.grouping.groups if group.regresses))
            memory = self._memory() if draws.minibatch else 0
            state.curvature, pulls = known.refine(sites.q, draws.design, at_draws, memory, rate)
        # An unbiased step needs a metric that has not seen its draws. But a row that no earlier
        # batch had brings a curvature along with its gradient, and that bias falls as 1 / steps.
        if state.searching or draws.minibatch:
            draws.metric = state.curvature
        return flatten([at_draws.mean(0), *pulls])

    def _move(self, group: Group) -> Move:
        draws, direct = self._draws, None
        gradient: Tensor | None = self._gradient_of(group)
        if group.regresses and self._direct is not None:
            direct = draws.weight * self._direct
            if all(leaf.grad is None for leaf in draws.grouping.leaves(group)):
                gradient = None
        if group.sites:
            atlas = draws.atlas(group, draws.prototype)
        else:
            atlas = Atlas([self._points_chart(group)], [draws.weight])
        move = Move(group, atlas, draws.grouping.leaves(group))
        move.point_downhill(gradient, direct)
        return move

    def _points_chart(self, group: Group) -> PointsChart:
        """Probes the curvature of a group of free parameters, on this minibatch."""
        draws, state = self._draws, self._state
        point, leaves = draws.values_of(group), draws.grouping.leaves(group)
        known = state.probed.get(group.key, ProbedCurvature())
        if known.moments is not None and known.moments.size(1) != len(point):
            known = ProbedCurvature()
        probes, loss = 1, draws.sample_average(None, [group])
        if state.searching and group.linked and state.steps:
            probes = min(Curvature.least_pairs(len(point)), _SEARCH_PROBES)
        eps, weight = torch.finfo(leaves[0].dtype).eps, 1 / self._memory()
        known = known.probed(lambda x: loss(x)[1], point, eps, probes, weight, group.linked)
        state.probed = state.probed | {group.key: known}
        gradient = self._gradient_of(group) / draws.weight
        return PointsChart(flatten(leaves), gradient, known, self._rate(group))

    def _take_natural(self) -> tuple[float | None, bool]:
        """The gain as far as it was measured, or None if no step was safe.

        Also whether the step gained although the trust region cut it short.
        """
        state, moves = self._state, self.moves
        controls = [state.control(move.group.key, len(move.start)) for move in moves]
        scans = [state.searching and move.group.regresses for move in moves]
        gain = self._scan(moves[scans.index(True)]) if any(scans) else None
        shares, checks = [1.0] * len(moves), state.searching
        for i, (move, control) in enumerate(zip(moves, controls, strict=True)):
            move.aim(1.0 if scans[i] else control.rate)
            if not state.searching:
                if not control.has_newcomers(move.touched):  # theirs are long by right
                    shares[i] = max(control.allowed(move.length()), _LEAST_SHARE)
                checks |= shares[i] < 1 or not move.length() < TRUST
                move.aim(shares[i] * control.rate)
        pushed = [] if state.searching else self._add_momentum(controls)

        whole = moves[0].group.onto and moves[0].group.sites <= self._draws.grouping.regressed
        if gain is not None and len(moves) == 1 and whole:
            state.reach, checks = 1.0, False  # the scan has checked all of it
        reach, after = backtrack(self._draws, moves, self._loss, checks)
        if not reach:
            state.momentum, state.reach = Momentum(), 1.0
            return None, False
        gain = (gain or 0.0) if after is None else self._loss - after

        for move, control, scanned, share in zip(moves, controls, scans, shares, strict=True):
            if scanned:  # the search leaves an estimate that is worth about one step's draws
                state.controls[move.group.key] = AnnealedControl(control.size, rate=0.5)
                continue
            # An outlier counts for no more than was taken of it.
            control.anneal(move.gradient * share, move.natural * (share / move.rate), move.touched)
            if not state.searching and (reach < 1 or (share < 1 and gain < 0)):
                control.halve()
        if state.searching:
            state.reach = max(reach, _LEAST_REACH) if reach < state.reach else min(2 * reach, 1.0)
        else:
            state.momentum = state.momentum.after(
                {move.group.key: move.displacement() for move in moves},
                pushed,
                min(move.rate for move in moves),
                min(control.share for control in controls),
            )
        return gain, min(shares) < 1 and gain > 0

    def _scan(self, move: Move) -> float | None:
        """Sets the regressed means' step, and returns the fall in the loss if it brings one."""
        draws, chart = self._draws, move.atlas.charts[0]
        assert draws.sites is not None and isinstance(chart, MeansChart)
        q, shift = draws.sites.q, move.tangent[: draws.sites.q.size]
        changes = move.atlas.parts(move.atlas.retract(move.tangent))[1 : 1 + len(q.members)]
        moved = q.with_covariances(changes)
        best, gain = scan(q, moved, chart, shift, draws.design.noise, draws.losses_at)
        shift.copy_(best)
        return gain

    def _add_momentum(self, controls: Sequence[AnnealedControl]) -> list[str]:
        """Adds the momentum of the slow directions, and returns the groups that took it."""
        state, pushed = self._state, []
        if state.momentum.overshoots({move.group.key: move.gradient for move in self.moves}):
            state.momentum = Momentum(age=state.momentum.age)
        for move, control in zip(self.moves, controls, strict=True):
            # A straight line in the parameters soon leaves a ridge of correlations, and nothing
            # would hold back an entry that the minibatches miss.
            push = state.momentum.push(move.group.key)
            if push is not None and not move.has_correlations() and control.share == 1:
                move.add_momentum(push.to(move.step))
                pushed.append(move.group.key)
        return pushed

    def _take_newton(self, before: Mapping[str, Tensor]) -> float | None:
        draws, moves = self._draws, self.moves
        gradients = {group.key: self._gradient_of(group) / draws.weight for group in draws.free}
        gradients |= {m.group.key: m.gradient * (m.weight / draws.weight) for m in moves}
        charted = next((move for move in moves if move.group.regresses and move.group.onto), None)
        return newton_step(draws, charted, self._direct, before, gradients)

    def _is_mean_field(self, move: Move) -> bool:
        gaussian = move.group.sites <= self._draws.grouping.whole.noise.keys()
        return gaussian and not move.has_correlations()

    def _gradient_of(self, group: Group) -> Tensor:
        leaves = self._draws.grouping.leaves(group)
        return flatten([torch.zeros_like(x) if x.grad is None else x.grad for x in leaves]).double()

    def _rate(self, group: Group) -> float:
        control = self._state.controls.get(group.key)
        return control.rate if control else 1.0

    def _memory(self) -> int:
        """For how many steps a minibatch's curvature counts. A rare row's must not be forgotten."""
        return 1 + self._state.refined * 3 // 4


def _repeats(draws: StepDraws) -> bool:
    """Whether the same random numbers give the same loss twice, which Newton's steps need."""
    free = draws.grouping.free
    for _ in range(_TRIALS):
        loss, point = draws.sample_average(None, free), draws.values_of(*free)
        first, second = (loss(point)[0] for _ in range(2))
        if abs(first - second) <= _REPEATED * abs(first) < math.inf:
            return True
    names = [name for group in free for name in group.parameters]
    warnings.warn(
        "This program does not give the same finite loss twice on the same random numbers, so "
        f"NaturalSVI leaves {names} to optim. If it fetches its own minibatches, pass them as "
        "arguments.",
        stacklevel=7,
    )
    return False
