"""A network's parameters as flat blocks, each with the scales of its Gaussian."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..private import add_each, clamp_each, copy_each, flatten, unflatten
from .noise import standard_noise
from .precision import PrecisionRegression

__all__ = ["WeightBlock", "blocks_of", "widened"]

_SMALL = 2**14  # entries below which calling an operation costs more than its arithmetic
_FIRST_SCALE = 0.01  # of the largest scale: the first draws must not disturb the initialisation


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

    def gathered(self, tensors: dict[Tensor, Tensor]) -> Tensor:
        """Each parameter's tensor, flat, with zeros for those that have none. It may be a view."""
        pairs = zip(self.parameters, self.precisions, strict=True)
        return flatten([tensors[p] if p in tensors else torch.zeros_like(x) for p, x in pairs])

    def update(
        self, product: Tensor, sums: Sequence[float], group: dict[str, Any], adam: dict[Tensor, Any]
    ) -> None:
        """Updates the precisions, other than those of frozen parameters.

        Arguments:
            product: The mean loss's gradient times the draw less the mean. It is overwritten.
            sums: Its sum, and the sum of its squares.
            group: The parameter group.
            adam: Adam's state for each parameter that has one.
        """
        regression, prior = self.regression, group["prior_scale"] ** -2
        pairs = zip(self.parameters, self.precisions, strict=True)
        frozen = [(x, x.clone()) for p, x in pairs if not p.requires_grad]
        least = [_least_precision(p, prior) for p in self.parameters]
        units = group["num_data"] / group["temperature"]
        regression.observe(product, sums[0], sums[1], units, prior)
        clamp_each(self.precisions, least)
        if regression.is_due():
            live = [p for p in self.parameters if p.requires_grad and adam.get(p)]
            mean_square = self.gathered({p: adam[p]["exp_avg_sq"] for p in live})
            clamp_each(unflatten(product.zero_(), self.parameters), least)
            regression.pool(mean_square, prior, product)
            clamp_each(self.precisions, least)
        for precision, before in frozen:
            precision.copy_(before)


def blocks_of(parameters: Iterable[Tensor], group: int, prior_scale: float) -> list[WeightBlock]:
    """New blocks for some parameters of one group."""
    kinds: dict[Any, list[Tensor]] = {}
    for index, p in enumerate(parameters):
        kinds.setdefault((p.device, p.dtype) if p.numel() < _SMALL else index, []).append(p)
    blocks = []
    for members in kinds.values():
        least = [max(_least_precision(p, prior_scale**-2), 1.0) for p in members]
        parts = [torch.full_like(widened(p), x) for p, x in zip(members, least, strict=True)]
        regression = PrecisionRegression(flatten(parts) / _FIRST_SCALE**2)
        blocks.append(WeightBlock(members, group, regression))
    return blocks


def widened(x: Tensor) -> Tensor:
    """The tensor itself, or a float32 copy of a half-precision one."""
    return x if x.element_size() >= 4 else x.float()


def _least_precision(parameter: Tensor, prior: float) -> float:
    """A scale is at most 1/√fan-in, at which a unit's noise is about as large as one input."""
    return float(max(parameter.shape[1:].numel() if parameter.dim() > 1 else 0, prior))
