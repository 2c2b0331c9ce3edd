"""Makes the draws of a guide's fixed Gaussian sites, and regresses on them."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Normal

from ..natgrad.covariance_factors import Diagonal, GaussianChart
from ..natgrad.curvature import Curvature, Gaussians, MeansChart
from ..natgrad.pullback import Atlas, flatten
from ..program.guide.prototype import Prototype
from .families import chart_of, family_of
from .grouping import Grouping

__all__ = ["RegressedSites"]

_DENSE = 512  # up to this many coordinates, every pair is linked
_BORDER = 128  # past it, only those of the smallest sites, up to this many


class RegressedSites:
    """The regressed sites of one run of the guide, as one batch of `Gaussians`.

    Attributes:
        q: The Gaussians.
        weight: What multiplies their log densities in the loss.
        layout: Each site's name and shape, in q's order.
    """

    def __init__(self, grouping: Grouping, prototype: Prototype) -> None:
        factors = {f.name: f for f in prototype.factors if f.name in grouping.regressed}
        self.weight = float(next(iter(factors.values())).weight)
        locs = {name: factor.base.loc for name, factor in factors.items()}

        room = _DENSE if sum(loc.numel() for loc in locs.values()) <= _DENSE else _BORDER
        # Normal sites that are alike become one member, since each costs the same operations.
        kinds: dict[tuple[bool, str], list[str]] = {}
        for name in sorted(locs, key=lambda name: locs[name].numel()):
            room -= locs[name].numel()
            alone = "" if family_of(factors[name].base) is Normal else name
            kinds.setdefault((room < 0, alone), []).append(name)

        members = []
        self._locs: dict[str, Tensor] = {}
        for (_, alone), names in sorted(kinds.items()):
            self._locs |= {name: locs[name] for name in names}
            if alone:
                member = chart_of(factors[alone].base, alone in grouping.relative)
                assert isinstance(member, GaussianChart)
            else:
                scale = flatten([factors[name].base.scale for name in names])
                loc = flatten([locs[name] for name in names])
                member = GaussianChart(loc[:, None], Diagonal.of(scale))
            members.append(member)
        self.q = Gaussians(members, dense=sum(not sparse for sparse, _ in kinds))
        self.layout = [[name, *loc.shape] for name, loc in self._locs.items()]

    def by_site(self, draws: Tensor) -> dict[str, Tensor]:
        """Flat draws, as the values of the sites."""
        parts = draws.split([loc.numel() for loc in self._locs.values()], 1)
        return {
            name: x.reshape(len(draws), *loc.shape).to(loc.dtype, copy=True).contiguous()
            for (name, loc), x in zip(self._locs.items(), parts, strict=True)
        }

    def gradients(self, by_site: Mapping[str, Tensor]) -> Tensor:
        """From the gradient of the mean loss at the draws, that of each particle's own, in nats."""
        parts = [by_site[name] for name in self._locs]
        joined = torch.cat([part.reshape(len(part), -1) for part in parts], 1).double()
        return joined * (len(joined) / self.weight)

    def atlas(self, curvature: Curvature, pairs: int | None) -> Atlas:
        """The means, and then the covariances.

        Arguments:
            curvature: The means' metric.
            pairs: The pairs of draws behind the covariances' gradient, if it has noise. A
                correlated covariance may move only about as far as the share of its directions
                that they cover, since the noise is all in those.
        """
        weights = [self.weight]
        for covariance in self.q.covariances:
            uncovered = covariance.size / (2 * pairs) if pairs and covariance.correlations else 0.0
            weights.append(self.weight * (1 + uncovered))
        return Atlas([MeansChart(self.q, curvature), *self.q.covariances], weights)

    def independent(self) -> Tensor:
        """Which entries of the atlas's coordinates are means, or scales with no correlations."""
        parts = [torch.ones_like(self.q.loc, dtype=torch.bool)]
        for each in self.q.covariances:
            parts.append(parts[0].new_full(each.coordinates.shape, isinstance(each, Diagonal)))
        return flatten(parts)
