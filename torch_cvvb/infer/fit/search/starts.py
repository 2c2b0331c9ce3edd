"""Finds a point at which the density is finite, and checks its gradient there."""

import torch
from torch import Tensor

from ...program.density import Density, finite_or_impossible

__all__ = ["prepare"]

_STEPS = (0.3, 0.01)  # of the finite differences, in starting scales
_DIRECTIONS = 2


def prepare(target: Density) -> None:
    """Moves the sites' starts if need be, and clears ``differentiable`` if the gradient is wrong.

    Raises:
        ValueError: If the density is finite nowhere that was tried.
    """
    if not _probe(target):
        _relocate(target)
        _probe(target)


def _probe(target: Density) -> bool:
    """Compares the gradient with finite differences. Returns whether the density was finite."""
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
        return bool(target.log_density(draws).isfinite().all())
    values, gradients, _ = target.gradient(draws, names)
    if not values.isfinite().all():
        return False
    predicted = sum(_trapezoid(draws[n], g) for n, g in zip(names, gradients, strict=True))
    actual = values.view(2, -1).diff(dim=0)[0]
    precision = max(torch.finfo(draws[name].dtype).eps for name in names)
    rounding = 16 * precision * (values.abs().max() + 1)
    excess = (actual - predicted).abs() - 0.02 * actual.abs() - rounding
    relative = ((actual - predicted).abs() / actual.abs()).view(len(_STEPS), -1)
    # Curvature errs less over a shorter step. A missing gradient does not.
    wrong = (excess.view(len(_STEPS), -1)[-1] > 0) & (relative[-1] > 0.5 * relative[0])
    target.differentiable = target.random or not wrong.all()
    return True


def _trapezoid(x: Tensor, gradient: Tensor) -> Tensor:
    (start, end), (first, second) = x.double().chunk(2), gradient.double().chunk(2)
    return (0.5 * (first + second) * (end - start)).reshape(len(start), -1).sum(1)


def _relocate(target: Density) -> None:
    """Starts at the best of ever wider draws."""
    count = max(16, min(target.affordable(4), 256))
    for width in (1e-6, 1.0, 10.0, 100.0, 1e3, 1e4, 1e6):
        draws = target.scatter(count, width)
        values = finite_or_impossible(target.log_density(draws))
        if values.isfinite().any():
            for name, site in target.sites.items():
                site.start = draws[name][values.argmax()]
            return
    reason = target.culprit({name: x[0] for name, x in target.scatter(1, 0.0).items()})
    if reason.endswith("-inf") and any(site.discrete for site in target.sites.values()):
        return  # other values of the discrete sites may be possible
    raise ValueError(
        f"fit found no starting point: wherever it tried, {reason}. Look for NaN or infinite "
        "values in that site's inputs, for parameters outside their range, such as a negative "
        "scale, and for observations that its distribution does not allow."
    )
