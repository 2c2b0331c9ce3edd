"""Delivers a step's gradient, either into ``.grad`` or through a loss, and only if it is finite."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..estimators.base import FirstOrderOnly
from ..estimators.surrogate import Push, all_finite
from ..graphs import leaves_of
from ..private import has_backward_hooks
from .controls import Controls
from .runs import Run
from .sites import ControlledSite, merge_sites

__all__ = ["accumulate", "attach", "controlled", "gradients_at", "leaves_of", "with_gradients"]


def accumulate(
    runs: Sequence[Run], count: int, controls: Controls, revisits: bool, retain_graph: bool | None
) -> bool:
    """Adds the gradient to each parameter's ``.grad``, and says whether it was finite.

    The controls need the gradient at the draws. The first backward pass, which is that of the plain
    estimator, gives it for nothing; the second sends the controls back through the guide alone.
    Without ``revisits`` there is only one, and the controls learn from it afterwards.
    """
    asked = (parameter for run in runs for parameter in run.parameters.values())
    parameters = list({id(p): p for p in asked if p.is_leaf}.values())
    direct, sites = _direct(runs, count), merge_sites([run.sites for run in runs])
    sources = [source.tensor for site in sites for source in site.sources]
    earlier = [parameter.grad for parameter in parameters]
    for parameter in parameters:
        parameter.grad = None

    finite = False
    try:
        if not controls.wants_gradients:
            _backward(direct + _averaged(controls.pushes(sites, {}), count), retain_graph)
        elif not revisits:
            _in_one_pass(direct, sites, count, controls, retain_graph)
        else:
            # A hook on a parameter, which may clip, must see the whole gradient and not its parts.
            if sources and direct and not any(map(has_backward_hooks, parameters)):
                direct, at_sources = [], _backward(direct, True, sources)
            else:
                at_sources = gradients_at(direct, sources)
            pushes = controls.pushes(sites, _by_site(sites, at_sources, count))
            _backward(direct + _averaged(pushes, count), retain_graph)
        finite = all_finite([p.grad for p in parameters if p.grad is not None])
    finally:
        for parameter, before in zip(parameters, earlier, strict=True):
            if not finite:
                # Optimizers pass over a gradient of None, but momentum moves on one of zero.
                parameter.grad = before if before is not None and before.any() else None
            elif before is not None:
                parameter.grad = before if parameter.grad is None else before.add_(parameter.grad)
    return finite


def attach(
    runs: Sequence[Run], count: int, controls: Controls, revisits: bool, loss: Tensor, verify: bool
) -> tuple[Tensor, bool]:
    """Returns ``loss`` with the gradient as its own, or with zeros if that is not finite.

    It is checked at the parameters only with ``verify``, or if it is not finite at the draws.
    """
    pushes, pathwise = controlled(runs, count, controls, revisits)
    finite = not verify and all_finite([loss, *pathwise, *(push.gradient for push in pushes)])
    if not finite:  # an infinite loss can have a finite gradient, which Trace_ELBO would follow
        leaves = leaves_of([push.tensor for push in pushes])
        finite = revisits and all_finite([g for g in gradients_at(pushes, leaves) if g is not None])
        if not finite:
            pushes = [Push(leaf, torch.zeros_like(leaf)) for leaf in leaves]
    return with_gradients(loss, pushes, any(run.sites for run in runs)), finite


def controlled(
    runs: Sequence[Run], count: int, controls: Controls, revisits: bool = True
) -> tuple[list[Push], list[Tensor]]:
    """The whole gradient, not yet sent back, and the plain one at the reparameterised draws."""
    direct, sites = _direct(runs, count), merge_sites([run.sites for run in runs])
    if not controls.wants_gradients:
        return direct + _averaged(controls.pushes(sites, {}), count), []
    if not revisits:
        return direct + _from_earlier_steps(sites, count, controls), []
    sources = [source.tensor for site in sites for source in site.sources]
    gradients = _by_site(sites, gradients_at(direct, sources), count)
    pathwise = [gradient for i, gradient in gradients.items() if sites[i].cost is None]
    return direct + _averaged(controls.pushes(sites, gradients), count), pathwise


def with_gradients(loss: Tensor, pushes: Sequence[Push], estimated: bool) -> Tensor:
    """A loss whose backward pass sends the pushes. An ``estimated`` gradient has no derivative."""
    tensors, gradients = zip(*pushes, strict=True) if pushes else ((), ())
    return _WithGradients.apply(loss, gradients, estimated, *tensors)


def gradients_at(
    pushes: Sequence[Push], inputs: Sequence[Tensor], retain_graph: bool = True
) -> list[Tensor | None]:
    """What the pushes would send back to each input."""
    if not (pushes and inputs):
        return [None] * len(inputs)
    tensors, gradients = zip(*pushes, strict=True)
    return [*torch.autograd.grad(tensors, inputs, gradients, retain_graph, allow_unused=True)]


class _WithGradients(torch.autograd.Function):
    """A value whose gradients with respect to some tensors are given, or estimated."""

    @staticmethod
    def forward(
        ctx: Any, value: Tensor, gradients: Sequence[Tensor], estimated: bool, *tensors: Tensor
    ) -> Tensor:
        ctx.gradients, ctx.estimated, ctx.tensors = gradients, estimated, tensors
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [upstream.to(gradient) * gradient for gradient in ctx.gradients]
        if ctx.estimated and torch.is_grad_enabled():
            gradients = [FirstOrderOnly.apply(gradient, *ctx.tensors) for gradient in gradients]
        return None, None, None, *gradients


def _in_one_pass(
    direct: list[Push],
    sites: Sequence[ControlledSite],
    count: int,
    controls: Controls,
    retain: bool | None,
) -> None:
    pushes, pathwise = (
        _from_earlier_steps(sites, count, controls),
        [s for s in sites if s.cost is None],
    )
    sources = [source.tensor for site in pathwise for source in site.sources]
    gradients = _by_site(pathwise, _backward(direct + pushes, retain, sources), count)
    for i, site in enumerate(pathwise):  # the controls have passed the sources too
        gradients[i] -= count * sum(push.gradient for push in pushes if push.tensor is site.value)
    Controls.pushes(controls, pathwise, gradients)


def _from_earlier_steps(
    sites: Sequence[ControlledSite], count: int, controls: Controls
) -> list[Push]:
    """The controls as earlier steps left them, which need no gradient from this one."""
    pathwise = [site for site in sites if site.cost is None]
    unknown = {i: torch.zeros_like(site.value) for i, site in enumerate(pathwise)}
    earlier = Controls(controls.memory, controls.prefix, period=0)
    pushes = controls.pushes([site for site in sites if site.cost is not None], {})
    pushes += earlier.pushes(pathwise, unknown)
    controls.choices.update(earlier.choices)
    return _averaged(pushes, count)


def _direct(runs: Sequence[Run], count: int) -> list[Push]:
    parts = [run.direct for run in runs if run.direct is not None and run.direct.requires_grad]
    return [Push(part, torch.full_like(part, 1 / count)) for part in parts]


def _averaged(pushes: Sequence[Push], count: int) -> list[Push]:
    return [push.averaged(count) for push in pushes if push.tensor.requires_grad]


def _backward(
    pushes: Sequence[Push], retain_graph: bool | None, sources: Sequence[Tensor] = ()
) -> list[Tensor | None]:
    """Sends the pushes back, and returns what passed the sources."""
    for source in sources:
        source.retain_grad()
    if pushes:
        tensors, gradients = zip(*pushes, strict=True)
        torch.autograd.backward(tensors, gradients, retain_graph)
    return [source.grad for source in sources]


def _by_site(
    sites: Sequence[ControlledSite], gradients: Sequence[Tensor | None], count: int
) -> dict[int, Tensor]:
    """Turns the gradients of the mean loss at the sources into those of each particle's loss."""
    remaining, by_site = iter(gradients), {}
    for i, site in enumerate(sites):
        if parts := [source.particles_first(next(remaining)) for source in site.sources]:
            by_site[i] = (parts[0] if len(parts) == 1 else torch.cat(parts)) * count
    return by_site
