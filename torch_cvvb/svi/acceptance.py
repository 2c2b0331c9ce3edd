"""The test that every natural step must pass: by the distributions it reaches, and by the loss."""

import math
from collections.abc import Sequence

import torch

from ..program.guide.prototype import Prototype
from .draws import StepDraws
from .moves import Move, assign
from .objective import INVALID

__all__ = ["arrive", "backtrack"]

_BACKTRACK, _ATTEMPTS = 4.0, 12
_SLACK = 1.0  # nats by which the loss may rise


def arrive(draws: StepDraws, moves: Sequence[Move]) -> tuple[bool, Prototype | None]:
    """Takes the moves, and mends them until every block of q is near its aim. See `Move.arrived`.

    Returns:
        Whether that came about, and the guide's last run if one was needed.
    """
    curved, prototype = [move for move in moves if move.may_miss()], None
    for move in moves:
        move.take()
    for _ in range(_ATTEMPTS):
        if not curved:
            return all(move.step.isfinite().all() for move in moves), prototype
        try:
            prototype = draws.retrace()
            reached = [(move, draws.atlas(move.group, prototype)) for move in curved]
            curved = [move for move, atlas in reached if not move.arrived(atlas)]
        except INVALID:
            break
    return False, None


def backtrack(
    draws: StepDraws, moves: Sequence[Move], loss: float, checks: bool
) -> tuple[float, float | None]:
    """Takes the moves, shortened until they arrive and do not raise the loss on the same noise.

    Arguments:
        draws: The step's draws.
        moves: The moves, already aimed.
        loss: The loss before them, in nats.
        checks: Whether they are long enough for the loss to be worth a pass.

    Returns:
        The share that was taken, which is 0 if none would do, and the loss if it was found.
    """
    state, reach = draws.state, draws.state.reach
    rounding = 10 * torch.finfo(moves[0].start.dtype).eps * abs(loss)
    for attempt in range(_ATTEMPTS):
        for move in moves if reach < 1 else ():
            move.shorten(1 / _BACKTRACK if attempt else reach)
        arrived, prototype = arrive(draws, moves)
        if arrived and not (checks or attempt):
            return reach, None
        after, error = _loss(draws, prototype) if arrived else (math.nan, 0.0)
        # Samplers that reject, and discrete ones, do not keep their noise as q moves.
        most, estimate = loss + _SLACK + rounding + 2 * min(error, state.error), after
        if most < after < math.inf and draws.objective.uses_svrg(draws.program):
            # The gradient has a control variate for the minibatch, which this loss lacks. So the
            # slope is taken from the one, and only the curvature from the other.
            slope = sum(float(move.gradient @ move.step) * move.weight for move in moves)
            estimate = (after + _loss_behind(draws, moves)) / 2 + slope / draws.weight
        if -math.inf < estimate <= most:
            state.error = error
            return reach, after
        for move in moves:
            move.undo()
        reach /= _BACKTRACK
    return 0.0, None


def _loss(draws: StepDraws, prototype: Prototype | None) -> tuple[float, float]:
    """The loss where the parameters are, and its standard error."""
    try:
        losses = draws.losses(prototype or draws.retrace())
    except INVALID:
        return math.nan, 0.0
    return float(losses.mean()), float(losses.std(correction=0)) / math.sqrt(len(losses))


def _loss_behind(draws: StepDraws, moves: Sequence[Move]) -> float:
    """The loss at the opposite of the steps that have been taken."""
    for move in moves:
        assign(move.leaves, move.start - move.step)
    loss, _ = _loss(draws, None)
    for move in moves:
        move.take()
    return loss
