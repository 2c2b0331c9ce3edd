"""The Gaussian approximation to the effects at given scales, by Newton's method."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .cholesky import Cholesky, take
from .hessian import Derivatives
from .objective import Objective, Point
from .trace import UnsuitableError

__all__ = ["Conditional", "Solver"]

# Nats. The Hessian is taken so near the mode that the log determinant is good to a hundredth or so.
_AT_MODE, _NEAR_MODE = 1e-4, 5e-3
# Of L-BFGS. It keeps to one Hessian for as many steps, or until they cost as much as the next.
_MEMORY, _MOST_STEPS = 12, 100
_ROUNDS = 6  # Hessians from a nearby start, within which Newton's method converges if it will
_FIRST_ROUNDS = 30  # from a far one: below a log link, a step gains only one in the predictor
_DAMPINGS = (1e-4, 1e-2, 0.1, 0.5, 2.0, 10.0, 1e3)  # Marquardt's, as shares of the diagonal
_PAIRS, _SHARES = 2, (1.0, 0.3, 0.1)  # of offsets, and the shares of their full size to try
_AFAR = 1000.0  # nats for each effect below the mode, which is some fifty conditional sds
_NUMBERS_AT_ONCE = 8_000_000
_CALIBRATIONS, _MISJUDGED = 6, 100.0  # tries at the widths, and the factor that calls for another


class Conditional(NamedTuple):
    """N(effects, H⁻¹) for each value of the scales, with the effects in centred form.

    Attributes:
        values: The log marginal density of the scales, up to a constant. It is -inf where no
            maximum with a positive definite H was found.
        units: What the model's own effects are, for centred ones of one.
        widths: One over the root of H's diagonal.
    """

    scales: Tensor
    effects: Tensor
    values: Tensor
    units: Tensor
    widths: Tensor
    factor: Cholesky

    def pick(self, rows: Tensor | Sequence[int] | slice) -> "Conditional":
        """Some members of the batch."""
        factor = Cholesky(*(x[rows] for x in self.factor))
        return Conditional._make([*(x[rows] for x in self[:-1]), factor])


class Solver:
    """Finds conditionals, in batches that fit in the cache.

    Attributes:
        offsets: Those of the :class:`Objective`. Values are comparable while they stay the same.
    """

    def __init__(self, derivatives: Derivatives) -> None:
        self.derivatives, plan = derivatives, derivatives.plan
        self.offsets = torch.zeros(1, plan.size, dtype=torch.float64, device=plan.order.device)
        self._signs = self.offsets.new_empty(_PAIRS, plan.size).bernoulli_() * 2 - 1

    def first(self, scales: Tensor, effects: Tensor, widths: Tensor) -> Conditional:
        """From the model's own effects at any start. The ``widths`` may be off by any factor."""
        objective = Objective.at(self.derivatives, scales, self.offsets)
        point, widths = objective(effects / objective.units), widths / objective.units
        for _ in range(_CALIBRATIONS):
            stored = objective.precision(point, widths)
            diagonal = take(stored, self.derivatives.diagonal)
            ratio = (diagonal.abs().rsqrt() / widths).nan_to_num(0)
            widths = widths * ratio.clamp(_MISJUDGED**-2, _MISJUDGED)
            if ratio.min() > 1 / _MISJUDGED:
                break
        found = _newton(objective, point, widths, _FIRST_ROUNDS, stored)
        if not found.values.isfinite().all():
            raise UnsuitableError("Newton's method finds no mode of its effects")
        return found

    def from_afar(self, scales: Tensor, effects: Tensor, like: Conditional) -> Conditional:
        """From distant values of the model's own effects, brought nearer if they overflow."""
        objective = Objective.at(self.derivatives, scales, self.offsets)
        point = objective(effects / objective.units)
        for _ in range(_CALIBRATIONS):
            if not (lost := ~(point.values > like.values - _AFAR * effects.size(1))).any():
                break
            point = objective(point.effects.lerp(like.effects, 0.7 * lost[:, None].to(effects)))
        point = _ascend(objective, point, like.factor)
        return _newton(objective, point, like.widths.expand_as(effects), _FIRST_ROUNDS)

    def near(self, scales: Tensor, start: Conditional) -> Conditional:
        """From one other conditional, or from one for each, whose factor serves at first."""
        batch = max(1, _NUMBERS_AT_ONCE // (self.derivatives.numbers * len(self.offsets)))
        parts = []
        for rows in (slice(i, i + batch) for i in range(0, len(scales), batch)):
            own = start if len(start.values) == 1 else start.pick(rows)
            objective = Objective.at(self.derivatives, scales[rows], self.offsets)
            point = objective(own.effects.expand_as(objective.units))
            point = _ascend(objective, point, own.factor)
            parts.append(_newton(objective, point, own.widths.expand_as(point.effects), _ROUNDS))
        return parts[0] if len(parts) == 1 else _joined(parts)

    def renewed(self, centre: Conditional) -> Conditional:
        """If effects multiply each other, takes offsets from this conditional and solves again.

        They are shrunk for as long as that fails.
        """
        if not self.derivatives.roles.bilinear:
            return centre
        draws, before = centre.factor.unwhiten(self.derivatives.plan, self._signs), self.offsets
        for share in _SHARES:
            self.offsets = share * torch.cat([draws, -draws])
            if (found := self.near(centre.scales, centre)).values.isfinite().all():
                return found
        self.offsets = before
        return centre


def _joined(parts: Sequence[Conditional]) -> Conditional:
    factor = Cholesky(*map(torch.cat, zip(*(part.factor for part in parts), strict=True)))
    fields = map(torch.cat, zip(*(part[:-1] for part in parts), strict=True))
    return Conditional._make([*fields, factor])


def _newton(
    objective: Objective, start: Point, widths: Tensor, rounds: int, stored: Tensor | None = None
) -> Conditional:
    stored = objective.precision(start, widths) if stored is None else stored
    measured = take(stored, objective.derivatives.diagonal).abs().rsqrt()
    widths = measured.where(measured.isfinite() & (measured > 0), widths)
    factor, definite = _damped(objective.derivatives, stored)
    end = _ascend(objective, start, factor)
    rising = end.values - start.values > _NEAR_MODE + 1e-12 * start.values.abs()
    values = (objective.peak(end) - factor.log_det() / 2).where(definite & ~rising, -torch.inf)
    found = Conditional(
        objective.scales, end.effects.clone(), values, objective.units, widths, factor
    )
    if rounds == 1 or not rising.any():
        return found
    end = Point(*(x[rising] for x in end))
    again = _newton(objective.pick(rising), end, widths[rising], rounds - 1)
    found.effects[rising], values[rising], widths[rising] = (
        again.effects,
        again.values,
        again.widths,
    )
    for whole, part in zip(factor, again.factor, strict=True):
        whole[rising] = part
    return found


def _damped(derivatives: Derivatives, stored: Tensor) -> tuple[Cholesky, Tensor]:
    """Factors with the least damping that makes each matrix definite, and which needed none."""
    factor = Cholesky.of(derivatives.plan, stored.clone())
    definite = factor.log_det().isfinite()
    failed = ~definite
    for damping in _DAMPINGS if failed.any() else ():
        if not (failed := failed & stored.sum(1).isfinite()).any():
            break
        damped = stored[failed]
        diagonal = take(damped, derivatives.diagonal).abs().clamp(min=1e-12)
        damped[:, derivatives.diagonal] = diagonal * (1 + damping)
        for whole, part in zip(factor, Cholesky.of(derivatives.plan, damped), strict=True):
            whole[failed] = part
        failed = ~factor.log_det().isfinite()
    return factor, definite


def _ascend(objective: Objective, point: Point, factor: Cholesky) -> Point:
    """L-BFGS that starts from the factor, with one evaluation of the whole batch in each step.

    A step that does not pay is tried again shorter, at the peak of the parabola through it.
    """
    pairs: list[tuple[Tensor, Tensor, Tensor]] = []
    length, least = torch.ones_like(point.values), 2 * _AT_MODE + 1e-12 * point.values.abs()
    patience = max(_MEMORY, min(objective.derivatives.passes // 4, _MOST_STEPS))
    for step in range(patience + 3 * _MEMORY):
        direction = _direction(objective.derivatives, factor, pairs, point.gradient)
        slope = (direction * point.gradient).sum(1)
        active = slope > least
        if not active.any() or (step >= patience and (length[active] == 1).all()):
            break
        move = (length[:, None] * direction).where(active[:, None], 0)
        trial = objective(point.effects + move)
        gain, promised = trial.values - point.values, length * slope
        accepted = active & (gain > 1e-4 * promised)
        shorter = (promised / (2 * (promised - gain))).nan_to_num(0).clamp(0.01, 0.5)
        length = (length * shorter).where(~accepted, 1)
        if accepted.any():
            change = point.gradient - trial.gradient
            curvature = (move * change).sum(1)
            inverse = (1 / curvature).where(accepted & (curvature > 0), 0)
            pairs = [*pairs, (move, change, inverse[:, None])][-_MEMORY:]
            point = trial if accepted.all() else trial.where(accepted, point)
    return point


def _direction(
    derivatives: Derivatives,
    factor: Cholesky,
    pairs: list[tuple[Tensor, Tensor, Tensor]],
    gradient: Tensor,
) -> Tensor:
    """The two-loop recursion."""
    shares = []
    for move, change, inverse in reversed(pairs):
        shares.append(inverse * (move * gradient).sum(1, keepdim=True))
        gradient = gradient.addcmul(shares[-1], change, value=-1)
    direction = factor.solve(derivatives.plan, gradient)
    for (move, change, inverse), share in zip(pairs, reversed(shares), strict=True):
        direction.addcmul_(share - inverse * (change * direction).sum(1, keepdim=True), move)
    return direction
