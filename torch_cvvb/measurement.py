"""The mean, variance and cost of a stochastic gradient."""

import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

__all__ = ["GradientMeasurement", "measure_gradient"]


@dataclass(frozen=True)
class GradientMeasurement:
    """What `measure_gradient` found.

    Attributes:
        mean: The mean gradient, one tensor for each parameter, in order.
        standard_error: The standard error of each entry of ``mean``, for independent repeats.
        variance: The variance of one repeat's gradient, summed over all entries.
        seconds: The median wall time of one repeat, forward and backward.
    """

    mean: tuple[Tensor, ...]
    standard_error: tuple[Tensor, ...]
    variance: float
    seconds: float


def measure_gradient(
    closure: Callable[[], Any],
    parameters: Tensor | nn.Module | Iterable[Tensor],
    repeats: int = 100,
) -> GradientMeasurement:
    """Repeats a stochastic gradient at fixed parameters, and leaves their ``.grad`` as it was.

    Compare unbiased estimators by ``variance * seconds``. An estimator that learns from its past
    calls goes on learning here, so warm it up first.

    Arguments:
        closure: Draws afresh and returns a scalar loss. It may instead call ``backward`` itself,
            as Pyro's ``loss_and_grads`` does, which also reaches tensors that are not listed.
        parameters: A tensor, several, or a module. One that is frozen or unused gets zeros.
        repeats: How many times to call the closure.

    Example:
        >>> loc = torch.tensor(1.0, requires_grad=True)
        >>> found = measure_gradient(lambda: (loc + torch.randn(())) ** 2, [loc], repeats=1000)
        >>> round(found.mean[0].item()), round(found.variance)
        (2, 4)
    """
    if not isinstance(repeats, int) or repeats < 2:
        raise ValueError(f"repeats must be an integer of at least 2, not {repeats!r}.")
    tensors = _listed(parameters)
    # Welford's recursion, in double precision: a good estimator's variance is tiny beside its mean.
    means = [torch.zeros_like(x, dtype=torch.promote_types(x.dtype, torch.double)) for x in tensors]
    squares = [torch.zeros_like(x, dtype=torch.double) for x in tensors]
    reached, times = set(), []
    for count in range(1, repeats + 1):
        start = _clock(tensors)
        gradients = _gradients(closure, tensors)
        times.append(_clock(tensors) - start)
        for index, (gradient, mean, square) in enumerate(
            zip(gradients, means, squares, strict=True)
        ):
            if gradient is not None:
                reached.add(index)
            change = -mean if gradient is None else gradient.to_dense() - mean
            mean.add_(change, alpha=1 / count)
            square.add_(change.abs().square_(), alpha=1 - 1 / count)
    _check_reached(tensors, reached)
    errors = [(square / (repeats * (repeats - 1))).sqrt() for square in squares]
    return GradientMeasurement(
        mean=tuple(mean.to(x.dtype) for mean, x in zip(means, tensors, strict=True)),
        standard_error=tuple(e.to(x.real.dtype) for e, x in zip(errors, tensors, strict=True)),
        variance=sum(float(square.sum()) for square in squares) / (repeats - 1),
        seconds=statistics.median(times),
    )


def _listed(parameters: Tensor | nn.Module | Iterable[Tensor]) -> list[Tensor]:
    if isinstance(parameters, nn.Module):
        parameters = parameters.parameters()
    tensors = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    for index, x in enumerate(tensors):
        if not isinstance(x, Tensor):
            raise TypeError(f"parameters[{index}] must be a tensor, not a {type(x).__name__}.")
    if not any(x.requires_grad for x in tensors):
        raise ValueError("parameters must hold at least one tensor that requires a gradient.")
    return tensors


def _clock(tensors: list[Tensor]) -> float:
    for device in {x.device for x in tensors if not x.is_cpu}:
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def _gradients(closure: Callable[[], Any], tensors: list[Tensor]) -> list[Tensor | None]:
    """One call's gradient to each tensor, which is None where the loss does not depend on it."""
    kept = {x: x.grad for x in tensors if x.is_leaf}
    try:
        for x in kept:
            x.grad = None
        with torch.enable_grad():
            loss = closure()
        if any(x.grad is not None for x in kept):  # the closure has called backward
            return [x.grad if x.is_leaf else None for x in tensors]
    finally:
        for x, gradient in kept.items():
            x.grad = gradient
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise ValueError(
            f"closure must return a scalar tensor, not {found}. Sum a batch of losses, and of "
            "Pyro's ELBOs call differentiable_loss or loss_and_grads."
        )
    if not loss.requires_grad:
        return [None] * len(tensors)
    free = [x for x in tensors if x.requires_grad]
    # Part of the graph may have been built outside the closure, and serve every repeat.
    gradients = iter(torch.autograd.grad(loss, free, retain_graph=True, allow_unused=True))
    return [next(gradients) if x.requires_grad else None for x in tensors]


def _check_reached(tensors: list[Tensor], reached: set[int]) -> None:
    for index, x in enumerate(tensors):
        if index not in reached and not x.is_leaf:
            raise ValueError(
                f"parameters[{index}] is computed from other tensors, and no gradient reached it. "
                "Pass the leaf: for a constrained pyro.param, that is its .unconstrained()."
            )
    if not reached:
        raise ValueError("The closure's loss does not depend on any of the parameters.")
