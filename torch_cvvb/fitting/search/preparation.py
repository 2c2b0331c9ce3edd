"""Finds a point at which the density is finite, and checks its gradient there."""

import torch
from torch import Tensor

from ...program.model.density import Density, finite_or_impossible
from ...program.model.faults import find_fault
from ...program.model.precision import in_both_precisions

__all__ = ["prepare"]

_STEPS = (0.3, 0.01)  # of the finite differences, in starting scales
_DIRECTIONS = 2


def prepare(target: Density) -> Density:
    """The target with starts at which it is finite, and not ``differentiable`` if that misleads.

    Raises:
        ValueError: If the density is finite nowhere that was tried.
    """
    if target.rows_finite:  # then a batch of tall data will do
        target.renew(target.scatter, rough=True, keep=True)
    differentiable = _probe(target)
    if differentiable is None:
        target = _relocated(target)
        differentiable = _probe(target)
    return target.variant({}, differentiable)


def _probe(target: Density) -> bool | None:
    """Whether the gradient agrees with finite differences, or None if the density is not finite."""
    names = [name for name, site in target.sites.items() if not site.discrete]
    ends = target.scatter(1 + _DIRECTIONS, 0.05)
    draws = {}
    for name, x in ends.items():
        if name in names:
            steps = torch.cat([20 * step * (x[1:] - x[:1]) for step in _STEPS])
            draws[name] = torch.cat([x[:1] + steps, x[:1] - steps])
        else:
            draws[name] = x[:1].expand(2 * _DIRECTIONS * len(_STEPS), *x.shape[1:])
    if not (names and target.differentiable):
        return target.differentiable if target.log_density(draws).isfinite().all() else None
    values, gradients, _ = target.gradient(draws, names)
    if not values.isfinite().all():
        return None
    predicted = sum(_trapezoid(draws[n], g) for n, g in zip(names, gradients, strict=True))
    actual = values.view(2, -1).diff(dim=0)[0]
    precision = max(torch.finfo(draws[name].dtype).eps for name in names)
    rounding = 16 * precision * (values.abs().max() + 1)
    excess = (actual - predicted).abs() - 0.02 * actual.abs() - rounding
    relative = ((actual - predicted).abs() / actual.abs()).view(len(_STEPS), -1)
    # Curvature errs less over a shorter step. A missing gradient does not.
    wrong = (excess.view(len(_STEPS), -1)[-1] > 0) & (relative[-1] > 0.5 * relative[0])
    if target.random or not wrong.all():
        return True
    # Rounding spoils finite differences too, and then the values are no better than the gradient.
    terms = in_both_precisions(target, draws) if target.shards is None else {}
    errors = sum((x.diff(dim=0).view(2, -1).diff(dim=0)[0] for x in terms.values()), 0 * actual)
    return bool((errors.abs() > 0.5 * excess)[-_DIRECTIONS:].all())


def _trapezoid(x: Tensor, gradient: Tensor) -> Tensor:
    (start, end), (first, second) = x.double().chunk(2), gradient.double().chunk(2)
    return (0.5 * (first + second) * (end - start)).reshape(len(start), -1).sum(1)


def _relocated(target: Density) -> Density:
    """Starts at the best of ever wider draws, around the priors' centres and around zero."""
    count = max(16, min(target.affordable(4), 256))
    zeros = {n: {"start": 0 * s.start} for n, s in target.sites.items() if not s.discrete}
    at_zero = target.variant(zeros)
    for width in (1e-6, 1.0, 10.0, 100.0, 1e3, 1e4, 1e6):
        around = target.scatter(count, width), at_zero.scatter(count // 2, width)
        draws = {name: torch.cat([part[name] for part in around]) for name in target.sites}
        values = finite_or_impossible(target.log_density(draws))
        if values.isfinite().any():
            return target.variant({n: {"start": x[values.argmax()]} for n, x in draws.items()})
    reason = find_fault(target, {n: x[0] for n, x in target.scatter(1, 0.0).items()}).finding
    if reason.endswith(("-inf", "]")) and any(site.discrete for site in target.sites.values()):
        return target  # other values of the discrete sites may be possible
    raise ValueError(
        f"fit found no starting point: wherever it tried, {reason}. Look for NaN or infinite "
        "values in that site's inputs, for parameters outside their range, such as a negative "
        "scale, and for observations that its distribution does not allow."
    )
