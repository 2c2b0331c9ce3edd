"""The score-function gradient of a cost, with a baseline and learned controls."""

import torch
from torch import Tensor

from ..weights import best_weights, control_weight
from .interactions import Interactions, others_mean
from .memory import Push, State
from .statistics import Statistics

__all__ = ["baselined", "score_gradient", "wants_gradients"]


def baselined(cost: Tensor, shared: State, local: State) -> Tensor:
    """A cost of shape ``(draws, entries)``, less a baseline that has not seen the draw.

    That is the mean of the other draws or, for a lone draw, a running mean: each entry's own, as
    far as that has been a better guess than the mean over all entries.

    Arguments:
        cost: The cost of each draw and entry.
        shared: The state that all entries share. It is updated, and its ``"squares"`` are the
            running mean squares of the cost before and after.
        local: The state of each entry. It is updated.
    """
    mean = cost.mean(0)
    known = "baseline" in shared
    pooled = shared["baseline"] if known else mean.new_zeros(())
    offset = local["baseline"] - pooled if "baseline" in local else torch.zeros_like(mean)
    agreement = shared.get("agreement", mean.new_zeros(2))
    weight = control_weight(*agreement)

    if known:
        now = torch.stack([(mean - pooled) @ offset, offset @ offset])
        shared["agreement"] = agreement.lerp(now, 0.1)
    shared["baseline"] = _running_mean(shared.get("baseline"), mean.mean())
    local["baseline"] = _running_mean(local.get("baseline"), mean)
    centred = cost - (others_mean(cost) if len(cost) > 1 else pooled + weight * offset)
    squares = torch.stack([cost, centred]).square().mean((1, 2))
    shared["squares"] = shared.get("squares", squares).lerp(squares, 0.1)
    return centred


def _running_mean(baseline: Tensor | None, cost: Tensor) -> Tensor:
    """A running mean. It restarts when it is ten times the cost, and so worse than no baseline."""
    if baseline is None:
        return cost
    return torch.where(baseline.abs() > 10 * cost.abs(), cost, baseline.lerp(cost, 0.15))


def wants_gradients(num_draws: int, units: int, size: int) -> bool:
    """Whether :func:`score_gradient` can use the cost's gradient at ``size`` indicators."""
    return num_draws > 1 and units > 1 and size <= Interactions.MAX_SIZE


def score_gradient(
    statistics: Statistics,
    cost: Tensor,
    factor: Tensor | float,
    gradients: Tensor | None,
    shared: State,
    local: State,
    *,
    aligned: bool = True,
) -> Push:
    """The gradient of E[cost] in the natural parameters, summed over the draws.

    With score s and Fisher matrix F, a surrogate a·s + ½ sᵀ H s gives the estimate

        s (cost - surrogate - baseline) + F a.

    The slope a is a weighted sum of the slope of log q, of each entry's running regression
    coefficients and, given ``gradients``, of the slope that the other draws met. None has seen the
    draw that it corrects, so the estimate is unbiased.

    Arguments:
        statistics: The draws.
        cost: Of shape ``(draws, entries)``.
        factor: What multiplies log q in the cost. It broadcasts against the score.
        gradients: The gradient of the rest of the cost with respect to each draw's indicators.
        shared: The state that all entries share. It is updated.
        local: The state of each entry. It is updated.
        aligned: Whether an entry may be the same one from call to call.
    """
    score, mean = statistics.score, statistics.mean
    count, _, units, size = score.shape
    cost = cost.to(score.dtype)
    spread = score - others_mean(score) if count > 1 else score
    own = statistics.within_units(factor * statistics.coordinates.detach().nan_to_num(0, 0, 0))

    # The coefficients are stored less the slope of log q, so that they keep up as q moves.
    regression = own + local.setdefault("slope", -own.mean(0)) if aligned else 0 * own
    slopes = [own, regression]
    interactions = None
    if mean is not None and wants_gradients(count, units, units * size):
        interactions = Interactions(shared, score)
        if gradients is not None:
            gradients = statistics.within_units(gradients.reshape(score.shape).nan_to_num(0, 0, 0))
            slopes += [others_mean(gradients), *interactions.curvature(mean)]

    # Each control as it enters the cost, (draws, entries), and the gradient of its mean. Draws from
    # one distribution need that only for their mean slope.
    values = [torch.linalg.vecdot(slope.flatten(2), spread.flatten(2)) for slope in slopes]
    if len(statistics.coordinates) == 1:
        slopes = [slope.mean(0, keepdim=True) if len(slope) > 1 else slope for slope in slopes]
    effects = statistics.fisher_times(torch.stack(torch.broadcast_tensors(*slopes)))
    if interactions is not None:
        values.append(interactions.value - others_mean(interactions.value))
        effects = torch.cat([effects, torch.zeros_like(effects[:1])])
    in_cost = torch.stack(values)

    shape = (len(values) + 1,) * 2
    if "moments" not in shared or shared["moments"].shape != shape:
        shared["moments"] = score.new_zeros(shape)
    weights = best_weights(shared["moments"])
    warm = count > 1 or "baseline" in shared
    if count > 1:
        plain = baselined(cost, shared, local)
        residual = plain - torch.tensordot(weights, in_cost, 1)
    else:  # the running baseline follows what the controls leave, which is steadier
        controls = torch.tensordot(weights, in_cost, 1)
        residual = baselined(cost - controls, shared, local)
        plain = residual + controls
    gradient = torch.tensordot(weights, effects, 1).addcmul(residual[..., None, None], score)

    if warm:
        # The regression's estimate of the gradient is taken off the plain one, to leave its noise.
        costs, means = torch.cat([plain[None], in_cost]), effects.mean(1).flatten(2)
        means = torch.cat([means[1:2], means]).transpose(0, 1)
        noise = means.baddbmm(
            costs.permute(2, 0, 1), score.flatten(2).transpose(0, 1), beta=-1, alpha=1 / count
        )
        rate = min(0.02 * cost.numel() ** 0.5, 0.3)  # a larger batch needs a shorter memory
        shared["moments"] = shared["moments"].lerp((noise @ noise.mT).sum(0), rate)
        if aligned:
            unexplained = plain - in_cost[1] - (0 if interactions is None else in_cost[-1])
            _regress(local, unexplained, spread, statistics.precondition(spread))
        if interactions is not None and gradients is not None:
            interactions.learn_gradients(gradients)
        elif interactions is not None:
            interactions.learn_values(residual - (1 - weights[-1]) * in_cost[-1])
    return Push(statistics.coordinates, gradient)


def _regress(local: State, residual: Tensor, regressor: Tensor, direction: Tensor) -> None:
    """A step of normalised least mean squares for each entry's coefficients."""
    count, _, units, size = regressor.shape
    rate = 0.25 * units * size / (units * size + count)
    length = residual * rate / ((regressor * direction).sum((-2, -1)) + 0.25)
    local["slope"] = local["slope"] + torch.einsum("de,deuk->euk", length, direction)
