"""One natural step: the draws, the directions, and how far to go along them."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ...optim.curvature import Curvature
from ...optim.pullback import Atlas, flatten
from ..program.mapping import RandomState
from ..program.sketch import Sketch, sketch_guide
from ..program.stand_ins import Values
from ..program.tracing import Program
from .moves import Move, atlas_of
from .objective import INVALID, Gradient, Objective
from .plan import Plan
from .progress import Progress
from .regression import Regression

__all__ = ["Step"]

# Python's overhead on an operation is worth about this many numbers, so draws up to it are free.
_FREE = 4000
_SEARCH_EFFORT = 20  # how many times that a search may spend, to regress afresh at every step
_MOST_DRAWS, _MOST_SEARCH_DRAWS = 8, 32  # in units of num_particles

# Far from the answer, Newton's step can be wrong by any factor: on exp(x) it is always 1.
_LENGTHS = (1.0, 0.0, 1 / 32, 1 / 4, 1 / 2, 2.0, 4.0)
# It can also go any distance along a flat direction. So it is damped too: (radius, length).
_DAMPED = (
    (1 / 64, 1.0),
    (1.0, 1.0),
    (1.0, 4.0),
    (8.0, 1.0),
    (8.0, 4.0),
    (8.0, 12.0),
    (64.0, 1.0),
    (512.0, 1.0),
)
_NEARLY = 0.99  # the shortest step wins that has this share of the best gain
_BACKTRACK, _ATTEMPTS = 4.0, 12
_CORRECTIONS = 3  # Gauss-Newton steps, which converge quadratically
_NAN = torch.tensor([math.nan])


class Step:
    """One step of the parameters in a plan. It changes nothing until `take` is called.

    Arguments:
        objective: Gives losses and gradients.
        program: The model, the guide and this step's arguments.
        plan: The plan for the guide.
        sketch: A run of the guide with these arguments.
        progress: A draft of the run's state, which is updated.
        num_particles: The fewest draws.

    Attributes:
        weight: What multiplies a typical log density in the loss, which makes a nat worth that.
    """

    def __init__(
        self,
        objective: Objective,
        program: Program,
        plan: Plan,
        sketch: Sketch,
        progress: Progress,
        num_particles: int,
    ) -> None:
        self.objective, self.program, self.progress = objective, program, progress
        self.plan, self.sketch = plan, sketch
        self.regression = self._regression(sketch)
        self.count = self._count(num_particles)
        self.weight = 1.0
        if self.regression is not None:
            if progress.layout != self.regression.layout:
                progress.layout, progress.curvature = self.regression.layout, Curvature()
            self.design = self.regression.q.design(self.count)
            self.count, self.weight = len(self.design.noise), self.regression.weight
        self._random = RandomState(foreign=False)

    def gradient(self) -> Gradient:
        """Runs the particles. The loss in the result is the whole of it."""
        values, log_q = self._values(self.regression, self.sketch)
        gradient = self.objective.gradient(self.program, values, self.count)
        return gradient._replace(loss=gradient.loss + log_q)

    def sound_here(self) -> bool:
        """Whether the gradient is finite where the parameters are now, with the same noise."""
        now = RandomState(foreign=False)
        try:
            sketch = self._resketch()
            values, _ = self._values(self._regression(sketch), sketch)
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
            direct = self.weight * flatten([at_draws.mean(0), *pulls])
            progress.scales = regression.rescaled(progress.curvature, progress.searching)
        regressed, moves = self._atlas(regression), []
        for group in self.plan.groups:
            atlas = atlas_of(group, self.plan, self.sketch, regressed)
            leaves = [self.sketch.parameters[name] for name in group.parameters]
            moves.append(Move(group, atlas, leaves, direct if group.regresses else None))
        if regression is None and moves:
            self.weight = min(move.weight for move in moves)
        return moves

    def take(self, moves: Sequence[Move], loss: float) -> None:
        """Moves the parameters as far as is safe, and sets the rates of the next step."""
        progress, loss = self.progress, loss / self.weight
        controls = [progress.control(move.group.key, len(move.start)) for move in moves]
        scans = [progress.searching and move.group.regresses for move in moves]
        rates, clipped = [], False
        for move, control, scan in zip(moves, controls, scans, strict=True):
            share = 1.0
            if not progress.searching:
                move.aim(control.rate)
                share = control.allowed(move.length(), move.breadth())
            rates.append(1.0 if scan else share * control.rate)
            clipped |= share < 1
        gain = self._scan(moves[scans.index(True)]) if any(scans) else None

        known = gain is not None and len(moves) == 1 and self._all_regressed(moves[0])
        reach = 1.0 if known else progress.reach
        for attempt in range(_ATTEMPTS):
            checks = attempt > 0 or (not known and (progress.searching or clipped))
            losses = self._try(moves, [reach * rate for rate in rates], checks)
            if losses is None:
                after = None if gain is None else loss - gain
                break
            # Samplers that reject, and discrete ones, do not keep their noise as q moves.
            after, error = (
                float(losses.mean()),
                float(losses.std(correction=0)) / len(losses) ** 0.5,
            )
            if -math.inf < after <= loss + 1 + 2 * min(error, progress.error):
                progress.error = error
                break
            for move in moves:
                move.undo()
            reach /= _BACKTRACK
        else:
            progress.reach = 1.0
            progress.note_step(loss, None, clipped=True)
            return
        progress.reach = max(reach, 1e-3) if attempt else min(2 * reach, 1.0)

        for move, control, scan in zip(moves, controls, scans, strict=True):
            if scan:  # the search leaves an estimate that is worth about one step's draws
                progress.controls[move.group.key] = type(control)(control.size, rate=0.5)
            else:  # an outlier counts for no more than was taken of it
                share = move.rate / reach / control.rate
                direction = move.step * (share / move.rate)
                control.anneal(move.gradient * share, direction, move.pullback.touched)
        progress.previous = {move.group.key: move.start for move in moves}
        progress.note_step(loss, after, clipped)

    def _count(self, least: int) -> int:
        if self.regression is None or not self.progress.mapped or self.progress.failed:
            return least
        free = int(_FREE / max(self.plan.work, 1.0))
        count = min(free, _MOST_DRAWS * least)
        if self.progress.searching:
            wanted = 2 * Curvature.least_pairs(self.regression.q.dense)
            count = max(count, min(wanted, _SEARCH_EFFORT * free, _MOST_SEARCH_DRAWS * least))
        return max(count, least)

    def _regression(self, sketch: Sketch) -> Regression | None:
        if not (self.plan.regressed or self.plan.points):
            return None
        return Regression(self.plan, sketch, self.progress.scales)

    def _atlas(self, regression: Regression | None) -> Atlas:
        pairs = None if self.progress.searching else self.count // 2
        return Atlas([], []) if regression is None else regression.atlas(self.metric, pairs)

    def _all_regressed(self, move: Move) -> bool:
        return move.group.onto and move.group.sites <= self.plan.regressed

    def _values(self, regression: Regression | None, sketch: Sketch) -> tuple[Values, float]:
        """What stands in for the guide's draws, and the mean of their log density."""
        if regression is None:
            return Values(subsamples=sketch.subsamples), 0.0
        q, noise = regression.q, self.design.noise
        return regression.values(q.draws(noise)), self.weight * float(q.log_prob(noise).mean())

    def _resketch(self) -> Sketch:
        return sketch_guide(self.program, self.sketch.subsamples)

    def _losses(self, values: Values, count: int) -> Tensor:
        now = RandomState(foreign=False)
        self._random.restore()
        try:
            return self.objective.losses(self.program, values, count)
        finally:
            now.restore()

    def _loss(self, regression: Regression | None, sketch: Sketch) -> Tensor:
        values, log_q = self._values(regression, sketch)
        return (self._losses(values, self.count) + log_q) / self.weight

    def _scan(self, move: Move) -> float | None:
        """Sets the length of the regressed means' step, by trying many in one pass.

        Returns:
            The fall in the loss that the best brings, or None if it brings a rise.
        """
        assert self.regression is not None
        q, shift = self.regression.q, move.tangent[: self.regression.q.size]
        moved = q.with_spreads(move.atlas.parts(move.atlas.retract(move.tangent))[1:])
        radii, lengths = shift.new_tensor(_DAMPED).unbind(1)
        damped = move.atlas.charts[0].damped(shift, radii) * lengths[:, None]
        shifts = torch.cat([shift.new_tensor(_LENGTHS)[:, None] * shift, damped])
        noise = self.design.noise[: max(self.count // (2 * len(shifts)), 1)]
        noise = torch.cat([noise, -noise])
        candidates = moved.draws(noise) + shifts[:, None]
        draws = torch.cat([q.draws(noise), candidates.flatten(0, 1)])
        losses = self._losses(self.regression.values(draws), len(draws)).to(noise) / self.weight
        losses = losses.view(-1, len(noise)).mean(1)
        gains = losses[0] - losses[1:] + (q.log_prob(noise) - moved.log_prob(noise)).mean()
        gains = gains.nan_to_num(-math.inf, -math.inf, -math.inf)
        # Newton's own length is kept unless another is better by more than rounding or chance.
        margin = 0.1 + 10 * torch.finfo(q.loc.dtype).eps * losses[0].abs()
        top = gains.max()
        good = gains >= torch.minimum(top, _NEARLY * top)
        best = (
            0
            if gains[0] >= top - margin
            else int(shifts.norm(dim=1).where(good, math.inf).argmin())
        )
        shift.copy_(shifts[best])
        return float(gains[best]) if gains[best] > -1 else None

    def _try(self, moves: Sequence[Move], rates: Sequence[float], checks: bool) -> Tensor | None:
        """Takes the moves. Returns the loss after them if asked to, and NaN if they are invalid."""
        for move, rate in zip(moves, rates, strict=True):
            move.aim(rate)
        for move in moves:
            move.take()
        curved = [m for m in moves if m.may_miss()]
        try:
            for remaining in reversed(range(_CORRECTIONS + 1)):
                if not (curved or checks):
                    break
                sketch = self._resketch()
                regression = self._regression(sketch)
                regressed = self._atlas(regression)
                reached = [atlas_of(m.group, self.plan, sketch, regressed) for m in curved]
                if not all(atlas.coordinates.isfinite().all() for atlas in reached):
                    return _NAN
                pairs = zip(curved, reached, strict=True)
                curved = [move for move, atlas in pairs if remaining and move.correct(atlas)]
                if checks and not curved:
                    return self._loss(regression, sketch)
        except INVALID:
            return _NAN
        return None if all(move.step.isfinite().all() for move in moves) else _NAN
