"""The part of a guide that draws the summed-out sites, exactly, given the other sites."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor

from ..program.mapping import Mapper, validation
from ..program.model.runner import Runner
from ..program.model.sites import Site, Tensors

__all__ = ["LabelConditional", "conditionals", "particle_rows"]


class LabelConditional(dist.TorchDistribution):
    """A distribution over the values of a summed site, with a logit for each."""

    arg_constraints: dict[str, Any] = {}
    has_enumerate_support = True

    def __init__(self, site: Site, logits: Tensor) -> None:
        self.site, self.places = site, dist.Categorical(logits=logits, validate_args=False)
        super().__init__(self.places.batch_shape, site.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.site.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LabelConditional":
        return LabelConditional(self.site, self.places.logits.expand(*batch_shape, -1))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.site.options[self.places.sample(torch.Size(sample_shape))]

    def log_prob(self, value: Tensor) -> Tensor:
        return self.places.log_prob(self.site.place_of(value))

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return self.site.options[self.places.enumerate_support(expand)]


def conditionals(
    model: Runner, draws: Tensors, indices: Tensors, mapper: Mapper
) -> dict[str, Callable[[Tensors], LabelConditional]]:
    """For each summed site, its distribution as a function of those that came before it.

    The logits carry no gradient, and need none: averaged over exact draws of the labels, the
    gradient of the joint density is that of the summed one.

    Arguments:
        model: The model, at the arguments to condition on.
        draws: The other sites' draws, for the rows of the batches, inside any particle plates.
        indices: The batches.
        mapper: Maps the model over those plates.
    """
    frames = [frame for frame in get_plates() if frame.vectorized]
    outer = [1] * max((-frame.dim for frame in frames), default=0)
    for frame in frames:
        outer[frame.dim] = frame.size
    given: dict[str, list[str]] = {}

    def logits_at(draw: Tensors) -> Tensors:
        found = model.run(draw, indices, selected=True).conditionals()
        given.update({name: others for name, (others, _) in found.items()})
        return {name: logits for name, (_, logits) in found.items()}

    with validation(False), torch.no_grad():
        if frames:
            rows = {name: particle_rows(model.sites[name], x, outer) for name, x in draws.items()}
            tables = mapper(logits_at, rows, math.prod(outer))
            for name, table in tables.items():
                own = table.shape[1:]
                tables[name] = table.reshape(*outer[: len(outer) - len(own) + 2], *own)
        else:
            tables = logits_at(draws)
    summed = model.structure.summed

    def conditional(name: str, labels: Tensors) -> LabelConditional:
        row = tables[name].new_zeros((), dtype=torch.long)
        for other in given[name]:
            row = row * len(summed[other].options) + summed[other].place_of(labels[other])
        table, row = torch.broadcast_tensors(tables[name], row[..., None, None])
        return LabelConditional(summed[name], table.gather(-2, row[..., :1, :]).squeeze(-2))

    return {name: partial(conditional, name) for name in given}


def particle_rows(site: Site, draw: Tensor, outer: list[int]) -> Tensor:
    """A draw whose particle plates, left of the site's own, are flattened into dimension 0."""
    own = len(site.batch_shape) + len(site.event_shape) if site.direct else site.start.dim()
    shape = draw.shape[draw.dim() - own :]
    leading = outer[: len(outer) - len(site.batch_shape)]
    return draw.expand((*leading, *shape)).reshape(math.prod(outer), *shape)
