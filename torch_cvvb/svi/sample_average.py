"""The loss on noise that stays fixed, which makes it a smooth function with an exact gradient."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..natgrad.gaussian import matched_noise
from ..natgrad.pullback import flatten
from ..program.guide.prototype import Prototype
from ..program.guide.substitution import Substitutes
from ..program.guide.tracing import Program
from ..vmap.random_state import RandomState
from .moves import assign
from .objective import ProgramObjective
from .regression import RegressedSites

__all__ = ["SampleAverageLoss", "matched_sites"]


class SampleAverageLoss:
    """The mean loss of some particles, in nats, and its gradient.

    A *point* has the means of the regressed sites, the log scales of those of them that have no
    correlations, and then some parameters. The rest of q stays as it is, so that even samplers that
    reject repeat their draws. Gaussian noise is antithetic and has exact second moments.

    Arguments:
        objective: Runs the particles.
        program: The model, the guide and their arguments.
        prototype: A run of the guide, whose minibatch is kept.
        sites: The regressed sites, if they are to vary.
        leaves: The parameters that are to vary.
        count: The number of particles, which is even or 1.
        weight: What a nat is worth in the loss.
    """

    def __init__(
        self,
        objective: ProgramObjective,
        program: Program,
        prototype: Prototype,
        sites: RegressedSites | None,
        leaves: Sequence[Tensor],
        count: int,
        weight: float,
    ) -> None:
        self._objective, self._program, self._sites = objective, program, sites
        self._leaves, self._count, self._weight = leaves, count, weight
        self._subsamples = prototype.subsamples
        drawn = {name for name, *_ in sites.layout} if sites else set()
        others = {name: x for name, x in prototype.noise.items() if name not in drawn}
        like = sites.q.loc if sites else leaves[0].new_empty(0)
        first, self._noise = matched_sites(count, like, others)
        if sites:
            self._deviations, self._scale = sites.q.unwhiten(first), sites.q.scale
            members = (m.covariance for m in sites.q.members)
            flags = [torch.full_like(each.scale, not each.correlations) for each in members]
            self._scaled = flatten(flags).nonzero()[:, 0]
        self._random = RandomState()

    def __call__(self, point: Tensor) -> tuple[float, Tensor]:
        """The loss, which is infinite if the program refuses the point, and its gradient."""
        sites, draws, entropy = self._sites, {}, 0.0
        if sites:
            size, scaled = sites.q.size, self._scaled
            mean, log_scale, point = point.tensor_split([size, size + len(scaled)])
            deviations = self._deviations.clone()
            deviations[:, scaled] *= log_scale.exp() / self._scale[scaled]
            draws, entropy = sites.by_site(mean + deviations), float(log_scale.sum())

        values = Substitutes(draws, self._noise, self._subsamples)
        before = [leaf.detach().clone() for leaf in self._leaves]
        self._random.restore()
        try:
            assign(self._leaves, point) if before else None
            loss, at_draws, at_leaves = self._objective.probe(
                self._program, values, self._count, self._leaves
            )
        finally:
            assign(self._leaves, flatten(before)) if before else None
        parts = [x.double() / self._weight for x in at_leaves]
        if sites:
            gradients = sites.gradients(at_draws)
            parts = [gradients.mean(0), (gradients * deviations).mean(0)[scaled] - 1, *parts]
        if not math.isfinite(loss):
            return math.inf, flatten(parts) * math.nan
        return loss / self._weight - entropy, flatten(parts)


def matched_sites(
    count: int, first: Tensor, sites: Mapping[str, Tensor]
) -> tuple[Tensor, dict[str, Tensor]]:
    """Antithetic noise for a flat vector like ``first``, and for sites with draws like these.

    Its second moments are I over all the sites, within each, or else on the diagonal, as far as
    there are pairs enough.
    """
    sizes = [len(first), *(x.numel() for x in sites.values())]
    pairs, like = count // 2, first.new_empty(0, dtype=torch.float64)
    noise, blocks = (
        like.new_zeros(count, sum(sizes)),
        [sum(sizes)] if sum(sizes) <= pairs else sizes,
    )
    for part in noise.split(blocks, 1):
        if pairs and (size := part.size(1)):
            joint = size if size <= pairs else 1
            half = matched_noise(pairs, size // joint, joint, like)
            part[: 2 * pairs] = torch.cat([half, -half]).flatten(1)
    head, *parts = noise.split(sizes, 1)
    pieces = zip(sites.items(), parts, strict=True)
    return head, {name: part.reshape(count, *x.shape).to(x) for (name, x), part in pieces}
