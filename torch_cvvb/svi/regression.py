"""Makes the draws of a guide's fixed Gaussian sites and points, and regresses on them."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Normal

from ..natgrad.covariance_factors import Diagonal, GaussianChart
from ..natgrad.curvature import Curvature, Gaussians, MeansChart
from ..natgrad.lbfgs import Secants
from ..natgrad.pullback import Atlas, flatten
from ..program.guide.prototype import Prototype
from ..program.guide.substitution import Substitutes
from .families import chart_of, family_of
from .grouping import Grouping

__all__ = ["RegressedSites"]

_DENSE = 512  # up to this many coordinates, every pair is linked
_BORDER = 128  # past it, only those of the smallest sites, up to this many


class RegressedSites:
    """The regressed sites and points of one run of the guide, as one batch of `Gaussians`.

    Arguments:
        grouping: Says which they are.
        prototype: The run.
        scales: For each point, the scale on which the loss changes by about a nat.

    Attributes:
        q: The Gaussians.
        weight: What multiplies their log densities in the loss.
        layout: Each site's or point's name and shape, in q's order.
    """

    def __init__(
        self, grouping: Grouping, prototype: Prototype, scales: Mapping[str, Tensor]
    ) -> None:
        self._plan, self._prototype = grouping, prototype
        factors = {f.name: f for f in prototype.factors if f.name in grouping.regressed}
        self.weight = float(next((f.weight for f in factors.values()), 1.0))
        locs = {(name, False): f.base.loc for name, f in factors.items()}
        locs |= {(name, True): prototype.parameters[name] for name in grouping.points}

        room = _DENSE if sum(loc.numel() for loc in locs.values()) <= _DENSE else _BORDER
        # Normal sites that are alike become one member, since each costs the same operations.
        kinds: dict[tuple[bool, bool, str], list[str]] = {}
        for name, point in sorted(locs, key=lambda key: locs[key].numel()):
            room -= locs[name, point].numel()
            joins = point or family_of(factors[name].base) is Normal
            kinds.setdefault((room < 0, point, "" if joins else name), []).append(name)

        members = []
        self._locs: dict[tuple[str, bool], Tensor] = {}
        for (_, point, alone), names in (ordered := sorted(kinds.items())):
            self._locs |= {(name, point): locs[name, point] for name in names}
            if alone:
                member = chart_of(factors[alone].base, alone in grouping.relative)
                assert isinstance(member, GaussianChart)
            else:
                loc = flatten([locs[name, point] for name in names])
                parts = [
                    _scale_of(locs[n, True], scales.get(n)) if point else factors[n].base.scale
                    for n in names
                ]
                member = GaussianChart(loc[:, None], Diagonal.of(flatten(parts)))
            members.append(member)
        points = [point for (_, point, _), _ in ordered]
        self.q = Gaussians(members, points, dense=sum(not sparse for (sparse, _, _), _ in ordered))
        self.layout = [[name, *loc.shape] for (name, _), loc in self._locs.items()]

    def values(self, draws: Tensor) -> Substitutes:
        """Flat draws, as the values of the sites and points."""
        sites, points = dict[str, Tensor](), dict[str, Tensor]()
        for ((name, point), loc), x in zip(self._locs.items(), self._split(draws), strict=True):
            x = x.to(loc.dtype, memory_format=torch.contiguous_format, copy=True)
            (points if point else sites)[name] = x
        return Substitutes(sites, points, self._plan.points, self._prototype.subsamples)

    def gradients(self, values: Substitutes) -> Tensor:
        """From the gradient of the mean loss at the values, that of each particle's own, flat."""
        parts = [(values.parameters if point else values.draws)[n] for n, point in self._locs]
        joined = torch.cat([part.reshape(len(part), -1) for part in parts], 1).double()
        return joined * (len(joined) / self.weight)

    def atlas(self, curvature: Curvature, secants: Secants, pairs: int | None) -> Atlas:
        """The means, and then the covariances.

        Arguments:
            curvature: The means' metric.
            secants: What corrects it.
            pairs: The pairs of draws behind the covariances' gradient, if it has noise. A
                correlated covariance may move only about as far as the share of its directions that
                they cover, since the noise is all in those.
        """
        weights = [self.weight]
        for covariance in self.q.covariances:
            uncovered = covariance.size / (2 * pairs) if pairs and covariance.correlations else 0.0
            weights.append(self.weight * (1 + uncovered))
        return Atlas([MeansChart(self.q, curvature, secants), *self.q.covariances], weights)

    def rescaled(self, curvature: Curvature, searching: bool) -> dict[str, Tensor]:
        """The points' scales, which a search sets by the curvature that it has just found."""
        if not self._plan.points:
            return {}
        scale = self.q.scale
        if searching and curvature.stiffness is not None:
            scale = scale * curvature.stiffness.rsqrt()
        parts = zip(self._locs, self._split(scale[None]), strict=True)
        return {name: part[0] for (name, point), part in parts if point}

    def _split(self, rows: Tensor) -> list[Tensor]:
        parts = rows.split([loc.numel() for loc in self._locs.values()], 1)
        return [
            part.reshape(len(rows), *loc.shape)
            for part, loc in zip(parts, self._locs.values(), strict=True)
        ]


def _scale_of(point: Tensor, known: Tensor | None) -> Tensor:
    if known is not None and known.shape == point.shape:
        return known.to(point.device)
    return torch.ones_like(point, dtype=torch.float64)
