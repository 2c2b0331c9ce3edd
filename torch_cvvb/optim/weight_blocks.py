"""A network's parameters as flat blocks, each with the scales of its Gaussian."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..private import add_each, clamp_each, copy_each, flatten, unflatten
from .mean_step import move_means, widened
from .noise import standard_noise
from .precision import PrecisionRegression
from .scale_bounds import least_precision

__all__ = ["Evidence", "WeightBlock", "blocks_of"]

_SMALL = 2**14  # entries below which calling an operation costs more than its arithmetic
_FIRST_SCALE = 0.01  # of a network's bound: the first draws must not disturb the initialisation


class Evidence(NamedTuple):
    """What a step knows of one block, where g is the gradient and δ the draw less the mean."""

    gradients: list[Tensor | None]
    product: Tensor  # g δ, flat
    sums: tuple[Tensor, Tensor, Tensor]  # Σ g², Σ g δ and Σ (g δ)²


class WeightBlock:
    """One large tensor, or several small ones, which share their operations and one regression.

    Arguments:
        parameters: Of one parameter group, device and dtype.
        group: The index of that group.
        regression: Its precisions are at a temperature of 1.
    """

    def __init__(self, parameters: list[Tensor], group: int, regression: PrecisionRegression):
        self.parameters, self.group, self.regression = parameters, group, regression
        self.precisions = unflatten(regression.precision, parameters)
        self.matrices = sum(p.dim() > 1 for p in parameters)
        self._bounds: dict[tuple[float, bool], list[float]] = {}

    def __reduce__(self) -> tuple[Any, ...]:  # pickle would part the views from their base
        return WeightBlock, (self.parameters, self.group, self.regression)

    def values(self) -> Tensor:
        """A flat copy of the parameters."""
        flat = flatten(self.parameters)
        return flat.clone() if len(self.parameters) == 1 else flat

    def assign(self, values: Tensor) -> None:
        """The inverse of `values`."""
        copy_each(self.parameters, unflatten(values, self.parameters))

    def perturb(self, temperature: float, generator: torch.Generator | None) -> None:
        """Adds q's noise to the parameters, from a generator or from torch's global one."""
        scale = self.regression.precision.rsqrt()
        noise = torch.randn_like(scale) if generator is None else standard_noise(scale, generator)
        add_each(self.parameters, unflatten(noise.mul_(scale), self.parameters), temperature**0.5)

    def evidence(self, deviation: Tensor) -> Evidence:
        """Reads ``.grad``, and overwrites the deviation of the draws that it came from."""
        gradients = [
            None if (g := p.grad) is None or not p.requires_grad else _dense(g)
            for p in self.parameters
        ]
        flat = self._gathered(gradients)
        product = deviation.mul_(flat)
        return Evidence(gradients, product, (flat.dot(flat), product.sum(), product.dot(product)))

    def update(
        self,
        evidence: Evidence,
        group: dict[str, Any],
        adam: dict[Tensor, Any],
        temperature: float,
        layered: bool,
    ) -> None:
        """Updates the means and the precisions, other than those of frozen parameters.

        A missing gradient leaves its mean alone, as in Adam, and counts as zero for the precision.

        Arguments:
            evidence: It is overwritten.
            group: The parameter group.
            adam: Adam's state for each parameter.
            temperature: That of the draw.
            layered: Whether the scales have the bounds of a network.
        """
        members = zip(self.parameters, evidence.gradients, strict=True)
        if moved := [(p, g, adam[p]) for p, g in members if g is not None]:
            move_means(moved, group)
        elif not any(p.requires_grad and adam.get(p) for p in self.parameters):
            return
        pairs = zip(self.parameters, self.precisions, strict=True)
        frozen = [(x, x.clone()) for p, x in pairs if not p.requires_grad]
        regression, prior = self.regression, group["prior_scale"] ** -2
        (_, total, squares), units = evidence.sums, group["num_data"] / temperature
        regression.observe(evidence.product, total.item(), squares.item(), units, prior)
        least = self._least_precisions(group["prior_scale"], layered)
        clamp_each(self.precisions, least)
        if regression.is_due():
            states = [p.requires_grad and adam.get(p) for p in self.parameters]
            mean_square = self._gathered([s["exp_avg_sq"] if s else None for s in states])
            bound = evidence.product.zero_()
            clamp_each(unflatten(bound, self.parameters), least)
            regression.pool(mean_square, prior, bound)
            clamp_each(self.precisions, least)
        for precision, before in frozen:
            precision.copy_(before)

    def _gathered(self, tensors: list[Tensor | None]) -> Tensor:
        """One tensor for each parameter, flat, with zeros for None. It may be a view."""
        pairs = zip(tensors, self.precisions, strict=True)
        return flatten([torch.zeros_like(like) if x is None else x for x, like in pairs])

    def _least_precisions(self, prior_scale: float, layered: bool) -> list[float]:
        if (key := (prior_scale, layered)) not in self._bounds:
            self._bounds = {key: [least_precision(p, *key) for p in self.parameters]}
        return self._bounds[key]


def _dense(gradient: Tensor) -> Tensor:
    return widened(gradient.to_dense() if gradient.is_sparse else gradient)


def blocks_of(parameters: Iterable[Tensor], group: int, prior_scale: float) -> list[WeightBlock]:
    """New blocks for some parameters of one group."""
    kinds: dict[Any, list[Tensor]] = {}
    for index, p in enumerate(parameters):
        kinds.setdefault((p.device, p.dtype) if p.numel() < _SMALL else index, []).append(p)
    blocks = []
    for members in kinds.values():
        least = [
            torch.full_like(widened(p), least_precision(p, prior_scale, True)) for p in members
        ]
        regression = PrecisionRegression(flatten(least) / _FIRST_SCALE**2)
        blocks.append(WeightBlock(members, group, regression))
    return blocks
