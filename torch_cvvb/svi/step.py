"""One natural step: the draws, the directions, and how far to go along them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..natgrad.curvature import Curvature, Gaussians, MeansChart
from ..natgrad.lbfgs import Secants
from ..natgrad.momentum import Momentum
from ..natgrad.pullback import Atlas, flatten
from ..natgrad.step_control import TRUST, AnnealedControl
from ..program.guide.prototype import Prototype, trace_guide
from ..program.guide.substitution import Substitutes
from ..program.guide.tracing import Program
from ..vmap.random_state import RandomState
from .grouping import Grouping
from .moves import Move, atlas_of
from .objective import INVALID, Gradient, Objective
from .regression import RegressedSites
from .scan import scan
from .state import RunState

__all__ = ["NaturalStep"]

# Python's overhead on an operation is worth about this many numbers, so draws up to it are free.
_FREE = 4000
_SEARCH_EFFORT = 20  # how many times that a search may spend, to regress afresh at every step
_MOST_DRAWS, _MOST_SEARCH_DRAWS = 8, 32  # in units of num_particles

_FEW = 16  # draws, over which a loop costs no more than a rehearsal would save
_BACKTRACK, _ATTEMPTS = 4.0, 12
_LEAST_REACH = 1e-3  # from which ten good steps lead back to whole ones
_LEAST_SHARE = 1e-30  # of a step whose length has overflowed
_CORRECTIONS = 3  # Gauss-Newton steps, which converge quadratically
_NAN = torch.tensor([math.nan])


class NaturalStep:
    """One step of the parameters in a grouping. It changes nothing until `take` is called.

    Arguments:
        objective: Gives losses and gradients.
        program: The model, the guide and this step's arguments.
        grouping: The grouping for the guide.
        prototype: A run of the guide with these arguments.
        progress: A draft of the run's state, which is updated.
        num_particles: The fewest draws.

    Attributes:
        weight: What multiplies a typical log density in the loss, which makes a nat worth that.
    """

    def __init__(
        self,
        objective: Objective,
        program: Program,
        grouping: Grouping,
        prototype: Prototype,
        progress: RunState,
        num_particles: int,
    ) -> None:
        self.objective, self.program, self.progress = objective, program, progress
        self.grouping, self.prototype = grouping, prototype
        self.regression = self._regression(prototype)
        self.count = self._count(num_particles)
        self.weight = 1.0
        if self.regression is not None:
            if progress.layout != self.regression.layout:
                progress.layout, progress.curvature = self.regression.layout, Curvature()
                progress.secants = Secants()
            self.design = self.regression.q.design(self.count)
            self.count, self.weight = len(self.design.noise), self.regression.weight
        self._random = RandomState(foreign=False)

    def gradient(self) -> Gradient:
        """Runs the particles. The loss in the result is the whole of it."""
        values, log_q = self._values(self.regression, self.prototype)
        if self.count > _FEW:
            self.objective.rehearse(self.program, values)
        gradient = self.objective.gradient(self.program, values, self.count)
        return gradient._replace(loss=gradient.loss + log_q)

    def sound_here(self) -> bool:
        """Whether the gradient is finite where the parameters are now, with the same noise."""
        now = RandomState(foreign=False)
        try:
            prototype = self._retrace()
            values, _ = self._values(self._regression(prototype), prototype)
            self._random.restore()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self.objective.gradient(self.program, values, self.count).finite
        except INVALID:
            return False
        finally:
            now.restore()

    def directions(self, gradient: Gradient) -> list[Move]:
        """Learns from the gradient, and finds each group's natural direction."""
        progress, regression = self.progress, self.regression
        self.metric, direct = progress.curvature, None
        if regression is not None:
            at_draws = regression.gradients(gradient.at_values)
            learn = progress.curvature.search if progress.searching else progress.curvature.refine
            progress.curvature, pulls = learn(regression.q, self.design, at_draws)
            if progress.searching:  # otherwise the metric must not have seen these draws
                self.metric = progress.curvature
                self._note_secant(regression.q, at_draws.mean(0))
            direct = self.weight * flatten([at_draws.mean(0), *pulls])
            progress.scales = regression.rescaled(progress.curvature, progress.searching)
        regressed, moves = self._atlas(regression), []
        for group in self.grouping.groups:
            atlas = atlas_of(group, self.grouping, self.prototype, regressed)
            leaves = [self.prototype.parameters[name] for name in group.parameters]
            moves.append(Move(group, atlas, leaves, direct if group.regresses else None))
        if regression is None and moves:
            self.weight = min(move.weight for move in moves)
        return moves

    def take(self, moves: Sequence[Move], loss: float) -> bool:
        """Moves the parameters as far as is safe, and sets the rates of the next step.

        Returns:
            Whether any length of step was safe.
        """
        progress, loss = self.progress, loss / self.weight
        controls = [progress.control(move.group.key, len(move.start)) for move in moves]
        scans = [progress.searching and move.group.regresses for move in moves]
        shares, long = [1.0] * len(moves), progress.searching
        for i, (move, control) in enumerate(zip(moves, controls, strict=True)):
            if not progress.searching:
                move.aim(control.rate)
                if not control.has_newcomers(move.pullback.touched):  # theirs are long by right
                    shares[i] = max(control.allowed(move.length(), move.breadth()), _LEAST_SHARE)
                long |= shares[i] < 1 or not move.length() < TRUST * move.breadth()
        rates = [1.0 if scans[i] else shares[i] * each.rate for i, each in enumerate(controls)]
        gain = self._scan(moves[scans.index(True)]) if any(scans) else None

        if gain is not None and len(moves) == 1 and self._all_regressed(moves[0]):
            progress.reach, long = 1.0, False  # the scan has checked all of it
        taken, after = self._backtrack(moves, rates, loss, checks=long)
        if not taken:
            progress.secants, progress.drift = Secants(), Momentum()
            progress.note_step(loss, None, clipped=True)
            return False

        for move, control, scanned, share in zip(moves, controls, scans, shares, strict=True):
            if scanned:  # the search leaves an estimate that is worth about one step's draws
                progress.controls[move.group.key] = type(control)(control.size, rate=0.5)
            else:  # an outlier counts for no more than was taken of it
                direction = move.step * (share / move.rate)
                control.anneal(move.gradient * share, direction, move.pullback.touched)
        if not progress.searching:
            self._follow_drift(moves, controls)
        progress.previous = {move.group.key: move.start for move in moves}
        after = loss - gain if after is None and gain is not None else after
        progress.note_step(loss, after, clipped=min(shares) < 1)
        return True

    def _backtrack(
        self, moves: Sequence[Move], rates: Sequence[float], loss: float, checks: bool
    ) -> tuple[bool, float | None]:
        """Shortens the moves until they are safe. Also gives the loss then, if it was checked."""
        progress, after, reach, part = self.progress, None, self.progress.reach, 1.0
        for attempt in range(_ATTEMPTS):
            for move, rate in zip(moves, rates, strict=True):
                move.aim(reach * rate, part)
            losses = self._try(moves, checks or attempt > 0)
            if losses is None:
                break
            # Samplers that reject, and discrete ones, do not keep their noise as q moves.
            after, error = (
                float(losses.mean()),
                float(losses.std(correction=0)) / len(losses) ** 0.5,
            )
            rounding = 10 * torch.finfo(moves[0].start.dtype).eps * abs(loss)
            if -math.inf < after <= loss + 1 + rounding + 2 * min(error, progress.error):
                progress.error = error
                break
            for move in moves:
                move.undo()
            # A shrinking scale goes nearly as far at a lower rate, so the way itself is cut short.
            reach, part = (
                (reach, part / _BACKTRACK) if losses is _NAN else (reach / _BACKTRACK, part)
            )
        else:
            progress.reach = 1.0
            return False, None
        progress.reach = max(reach, _LEAST_REACH) if attempt else min(2 * reach, 1.0)
        return True, after

    def _note_secant(self, q: Gaussians, gradient: Tensor) -> None:
        progress = self.progress
        determined = q.dense == q.size and progress.curvature.root is not None
        onto = all(group.onto for group in self.grouping.groups if group.regresses)
        if determined or self.grouping.subsamples or not onto:
            progress.secants = Secants()
        else:
            point = q.loc.detach().to(torch.float64, copy=True)
            progress.secants = progress.secants.seen(point, gradient)

    def _follow_drift(self, moves: Sequence[Move], controls: Sequence[AnnealedControl]) -> None:
        """Adds the momentum of the slow directions to the steps that have been taken."""
        drift, pushed = self.progress.drift, []
        if drift.overshoots({move.group.key: move.gradient for move in moves}):
            drift = Momentum(age=drift.age)
        for move, control in zip(moves, controls, strict=True):
            # A straight line in the parameters soon leaves a ridge of correlations, and nothing
            # would hold back an entry that the minibatches miss.
            push = drift.push(move.group.key)
            if push is not None and not move.correlations and control.share == 1:
                move.take_with(push)
                pushed.append(move.group.key)
        self.progress.drift = drift.after(
            {move.group.key: move.way() for move in moves},
            pushed,
            min(move.rate for move in moves),
            min(control.share for control in controls),
        )

    def _count(self, least: int) -> int:
        if not (self.grouping.groups and self.progress.mapped) or self.progress.failed:
            return least
        free = int(_FREE / max(self.grouping.work, 1.0))
        count = min(free, _MOST_DRAWS * least)
        if self.progress.searching and self.regression is not None:
            wanted = 2 * Curvature.least_pairs(self.regression.q.dense)
            count = max(count, min(wanted, _SEARCH_EFFORT * free, _MOST_SEARCH_DRAWS * least))
        return max(count, least)

    def _regression(self, prototype: Prototype) -> RegressedSites | None:
        if not (self.grouping.regressed or self.grouping.points):
            return None
        return RegressedSites(self.grouping, prototype, self.progress.scales)

    def _atlas(self, regression: RegressedSites | None) -> Atlas:
        pairs = None if self.progress.searching else self.count // 2
        return (
            Atlas([], [])
            if regression is None
            else regression.atlas(self.metric, self.progress.secants, pairs)
        )

    def _all_regressed(self, move: Move) -> bool:
        return move.group.onto and move.group.sites <= self.grouping.regressed

    def _values(
        self, regression: RegressedSites | None, prototype: Prototype
    ) -> tuple[Substitutes, float]:
        """What stands in for the guide's draws, and the mean of their log density."""
        if regression is None:
            return Substitutes(subsamples=prototype.subsamples), 0.0
        q, noise = regression.q, self.design.noise
        return regression.values(q.draws(noise)), self.weight * float(q.log_prob(noise).mean())

    def _retrace(self) -> Prototype:
        return trace_guide(self.program, self.prototype.subsamples)

    def _losses(self, values: Substitutes, count: int) -> Tensor:
        now = RandomState(foreign=False)
        self._random.restore()
        try:
            return self.objective.losses(self.program, values, count)
        finally:
            now.restore()

    def _loss(self, regression: RegressedSites | None, prototype: Prototype) -> Tensor:
        values, log_q = self._values(regression, prototype)
        return (self._losses(values, self.count) + log_q) / self.weight

    def _scan(self, move: Move) -> float | None:
        """Sets the regressed means' step, and returns the fall in the loss if it brings one."""
        regression, chart, progress = self.regression, move.atlas.charts[0], self.progress
        assert regression is not None and isinstance(chart, MeansChart)
        q, shift = regression.q, move.tangent[: regression.q.size]
        moved = q.with_covariances(move.atlas.parts(move.atlas.retract(move.tangent))[1:])
        plain = (
            -chart.regressed_solve(progress.secants.latest[1]) if progress.secants.pairs else None
        )

        def losses_at(draws: Tensor) -> Tensor:
            return self._losses(regression.values(draws), len(draws)) / self.weight

        best = scan(q, moved, chart, shift, plain, self.design.noise, losses_at)
        shift.copy_(best.shift)
        if best.misled:
            progress.secants = replace(progress.secants, pairs=[])
        return best.gain

    def _try(self, moves: Sequence[Move], checks: bool) -> Tensor | None:
        """Takes the moves. Returns the loss after them if asked to, and NaN if they are invalid."""
        for move in moves:
            move.take()
        curved = [m for m in moves if m.may_miss()]
        try:
            for remaining in reversed(range(_CORRECTIONS + 1)):
                if not (curved or checks):
                    break
                prototype = self._retrace()
                regression = self._regression(prototype)
                regressed = self._atlas(regression)
                reached = [atlas_of(m.group, self.grouping, prototype, regressed) for m in curved]
                if not all(atlas.coordinates.isfinite().all() for atlas in reached):
                    return _NAN
                pairs = list(zip(curved, reached, strict=True))
                if not remaining and any(move.is_lost(atlas) for move, atlas in pairs):
                    return _NAN
                curved = [move for move, atlas in pairs if remaining and move.correct(atlas)]
                if checks and not curved:
                    return self._loss(regression, prototype)
        except INVALID:
            return _NAN
        return None if all(move.step.isfinite().all() for move in moves) else _NAN
